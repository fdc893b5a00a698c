//! `avouch pki`, and the file in which an offline root key is kept: PKCS #8 in PEM.

use std::{
    io::Write,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context as _, Result, bail};
use avouch_gateway::admin::{Command::Pki, Outcome, PkiCommand};
use avouch_protocol::{
    SigningKey,
    files::{self, Access},
};
use data_encoding::BASE64;
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};

use crate::{Context, Officer};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show the authorities, and the hosts that hold a rotation up
    Status,
    /// Replace the issuing and SSH authorities, in stages that go on by themselves
    Rotate(Rotate),
    /// End a rotation's stage now, without the hosts that hold it up
    Advance,
    /// Move the root key out of the gateways and into a file
    Offline {
        /// A new file for the key
        file: PathBuf,
    },
}

#[derive(clap::Args)]
pub(crate) struct Rotate {
    /// Replace the root too
    #[arg(long)]
    root: bool,
    /// The root's key, if it is kept offline
    #[arg(long, value_name = "FILE")]
    root_key: Option<PathBuf>,
    /// Where to write the new root's key, which is then kept offline too
    #[arg(long, value_name = "FILE", requires_all = ["root", "root_key"])]
    new_root_key: Option<PathBuf>,
}

pub(crate) fn run(context: &mut Context, command: Command) -> Result<ExitCode> {
    let officer = &mut context.officer()?;
    let outcome = match command {
        Command::Status => officer.run(Pki(PkiCommand::Status))?,
        Command::Advance => officer.run(Pki(PkiCommand::Advance))?,
        Command::Rotate(options) => rotate(officer, options)?,
        Command::Offline { file } => take_offline(officer, &file)?,
    };
    context.output.show(&outcome)
}

fn rotate(
    officer: &mut Officer,
    Rotate { root, root_key, new_root_key }: Rotate,
) -> Result<Outcome> {
    let root_key = root_key.as_deref().map(read_key).transpose()?;
    let new_root = root.then(|| Arc::new(SigningKey::generate()));
    match (&new_root, &new_root_key) {
        // It is on disk before any certificate depends on it.
        (Some(key), Some(file)) => write_key(file, key)?,
        (Some(_), None) if root_key.is_some() => {
            bail!("give --new-root-key FILE for the new root's key")
        }
        _ => {}
    }
    officer.run(Pki(PkiCommand::Rotate { root_key, new_root }))
}

/// The gateways forget the key only once it has been read back from the file.
fn take_offline(officer: &mut Officer, file: &Path) -> Result<Outcome> {
    let mut exported = officer.run(Pki(PkiCommand::ExportRoot))?.rows.pop().unwrap_or_default();
    write_key(file, &serde_json::from_value(exported["key"].take())?)?;
    officer.run(Pki(PkiCommand::TakeRootOffline { kept: read_key(file)? }))
}

fn read_key(path: &Path) -> Result<Arc<SigningKey>> {
    let pem = files::read(path, Access::Private)?;
    let pem = pem.with_context(|| format!("{}: no such file", path.display()))?;
    let der = PrivatePkcs8KeyDer::from_pem_slice(&pem).ok();
    let key = der.and_then(|der| SigningKey::from_pkcs8(der.secret_pkcs8_der()));
    Ok(key.with_context(|| format!("{}: not a root key", path.display()))?.into())
}

fn write_key(path: &Path, key: &SigningKey) -> Result<()> {
    let lines: String = key.pkcs8().chunks(48).map(|line| BASE64.encode(line) + "\n").collect();
    let written = files::create_new(path, Access::Private).and_then(|mut file| {
        write!(file, "-----BEGIN PRIVATE KEY-----\n{lines}-----END PRIVATE KEY-----\n")?;
        file.sync_all()?;
        let folder = std::path::absolute(path)?.parent().map(std::fs::File::open).transpose()?;
        folder.map_or(Ok(()), |folder| folder.sync_all())
    });
    Ok(written.map_err(files::at(path))?)
}
