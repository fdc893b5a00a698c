//! `avouch pki`, and the file in which an offline root key is kept: PKCS #8 in PEM.

use std::{
    fs::File,
    io::{Read, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context as _, Result, bail};
use avouch_api::{
    PkiAdvance, PkiExportRoot, PkiRotate, PkiRotateWithRoot, PkiStatus, PkiTakeRootOffline,
};
use avouch_protocol::{
    SigningKey,
    files::{self, Access},
};
use data_encoding::BASE64;
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};

use crate::context::Context;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    Status(PkiStatus),
    /// Replace the issuing and SSH authorities, in stages that go on by themselves
    Rotate(Rotate),
    Advance(PkiAdvance),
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

/// Files are opened first: with no gateway running, the way to the store gives root up.
pub(crate) fn run(context: &mut Context, command: Command) -> Result<ExitCode> {
    match command {
        Command::Status(status) => context.admin(status),
        Command::Advance(advance) => context.admin(advance),
        Command::Rotate(options) => rotate(context, options),
        Command::Offline { file } => take_offline(context, &file),
    }
}

fn rotate(
    context: &mut Context,
    Rotate { root, root_key, new_root_key }: Rotate,
) -> Result<ExitCode> {
    if !root && root_key.is_none() {
        return context.admin(PkiRotate {});
    }
    let root_key = root_key.as_deref().map(read_key).transpose()?;
    let file = new_root_key.as_deref().map(NewKeyFile::create).transpose()?;
    let mut officer = context.officer()?;
    let new_root = root.then(|| Arc::new(SigningKey::generate()));
    let new_root = match (new_root, file) {
        // It is on disk before any certificate depends on it.
        (Some(key), Some(file)) => Some(file.keep(&key)?),
        (Some(_), None) if root_key.is_some() => {
            bail!("give --new-root-key FILE for the new root's key")
        }
        (key, _) => key,
    };
    context.output.show(&officer.run(PkiRotateWithRoot { root_key, new_root })?)
}

/// The gateways forget the key only once it has been read back from the file.
fn take_offline(context: &mut Context, file: &Path) -> Result<ExitCode> {
    let file = NewKeyFile::create(file)?;
    let mut officer = context.officer()?;
    let kept = file.keep(&officer.row(PkiExportRoot {})?.key)?;
    context.output.show(&officer.run(PkiTakeRootOffline { kept })?)
}

fn read_key(path: &Path) -> Result<Arc<SigningKey>> {
    let pem = files::read(path, Access::Private)?;
    parse_key(&pem.with_context(|| format!("{}: no such file", path.display()))?, path)
}

fn parse_key(pem: &[u8], path: &Path) -> Result<Arc<SigningKey>> {
    let der = PrivatePkcs8KeyDer::from_pem_slice(pem).ok();
    let key = der.and_then(|der| SigningKey::from_pkcs8(der.secret_pkcs8_der()));
    Ok(key.with_context(|| format!("{}: not a root key", path.display()))?.into())
}

struct NewKeyFile<'a> {
    path: &'a Path,
    writer: File,
    reader: File,
}

impl<'a> NewKeyFile<'a> {
    fn create(path: &'a Path) -> Result<Self> {
        let writer = files::create_new(path, Access::Private).map_err(files::at(path))?;
        files::sync_name(path).map_err(files::at(path))?;
        // Some file systems ignore modes, and `--root-key` would refuse the file later.
        Ok(Self { path, writer, reader: files::open(path, Access::Private)? })
    }

    /// Returns the key as it reads back.
    fn keep(mut self, key: &SigningKey) -> Result<Arc<SigningKey>> {
        let lines: String = key.pkcs8().chunks(48).map(|line| BASE64.encode(line) + "\n").collect();
        let mut pem = Vec::new();
        write!(self.writer, "-----BEGIN PRIVATE KEY-----\n{lines}-----END PRIVATE KEY-----\n")
            .and_then(|()| self.writer.sync_all())
            .and_then(|()| self.reader.read_to_end(&mut pem))
            .map_err(files::at(self.path))?;
        parse_key(&pem, self.path)
    }
}

/// An empty file would be in the way of the next try.
impl Drop for NewKeyFile<'_> {
    fn drop(&mut self) {
        if self.writer.metadata().is_ok_and(|file| file.len() == 0) {
            let _ = files::remove(self.path);
        }
    }
}
