//! What every command is given.

use std::process::ExitCode;

use anyhow::{Context as _, Result};
use avouch_api::{Command, Operation, Outcome};
use avouch_gateway::Client;
use avouch_protocol::Dirs;
use tokio::runtime::Runtime;

use crate::{help, laptop, output::Output, terminal};

/// What every command is given.
pub(crate) struct Context {
    pub(crate) dirs: Dirs,
    pub(crate) output: Output,
}

impl Context {
    pub(crate) fn officer(&self) -> Result<AdminConnection> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let client = match laptop::sign_in(&self.dirs)? {
            Some(sign_in) => Client::by_way_of(move |json| sign_in.command(json)),
            None => runtime.block_on(Client::connect(&self.dirs))?,
        };
        Ok(AdminConnection { client, runtime })
    }

    /// Has a gateway carry the command out, and prints its answer.
    pub(crate) fn admin(&mut self, command: impl Into<Command>) -> Result<ExitCode> {
        let command = command.into();
        if let Err(why) = command.check() {
            help::wrong_usage(command.declaration().path, why);
        }
        let outcome = self.officer()?.run(command)?;
        self.output.show(&outcome)
    }
}

/// A way to a gateway.
pub(crate) struct AdminConnection {
    client: Client,
    runtime: Runtime,
}

impl AdminConnection {
    pub(crate) fn run(&mut self, command: impl Into<Command>) -> Result<Outcome> {
        let command = command.into();
        let is_a_wait = matches!(command, Command::AuditAfter(_));
        let work = || self.runtime.block_on(self.client.run(command));
        if is_a_wait { work() } else { terminal::patiently(work) }
    }

    /// The rows of an operation that only reads.
    pub(crate) fn rows<Op: Operation>(&mut self, operation: Op) -> Result<Vec<Op::Row>> {
        Ok(self.run(operation)?.typed()?.rows)
    }

    /// The row of an operation that always answers with one.
    pub(crate) fn row<Op: Operation>(&mut self, operation: Op) -> Result<Op::Row> {
        self.rows(operation)?.pop().context("the gateway's answer is empty")
    }
}
