//! `avouch emergency`, which reads the key that it is to send.

use std::{path::Path, process::ExitCode};

use anyhow::{Result, ensure};
use avouch_api::EmergencyCommand;

use crate::{context::Context, text_file};

pub(crate) fn run(context: &mut Context, mut command: EmergencyCommand) -> Result<ExitCode> {
    if let EmergencyCommand::EmergencyIssue(issue) = &mut command {
        let text = text_file::read(Path::new(&issue.key), None)?;
        ensure!(
            !text.contains("PRIVATE KEY"),
            "{} is a private key; give its .pub file",
            issue.key
        );
        issue.key = text;
    }
    context.admin(command)
}
