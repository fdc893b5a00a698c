//! The files in one gateway's state folder.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use avouch_policy::Member;
use avouch_protocol::{
    Dirs, Fixed, Secret,
    files::{self, Access},
};
use avouch_store::{Location, Opener, with_absolute_paths};
use nix::unistd::{geteuid, setgid, setgroups, setuid};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

const FORMAT: u32 = 1;

pub(crate) struct StateFolder(pub(crate) PathBuf);

/// `gateway.json`: which gateway this is, and where its store is. Written last by every set-up.
#[derive(Serialize, Deserialize)]
pub(crate) struct Node {
    format: u32,
    #[serde(flatten)]
    pub member: Member,
    /// PostgreSQL's URL. Without one, the store is the SQLite file in the folder.
    pub database: Option<String>,
}

impl Node {
    pub(crate) fn new(member: Member, database: Option<String>) -> Result<Self> {
        let database = database.as_deref().map(with_absolute_paths).transpose()?;
        Ok(Self { format: FORMAT, member, database })
    }
}

impl StateFolder {
    pub(crate) fn of(dirs: &Dirs) -> Self {
        Self(dirs.gateway_state())
    }

    /// Makes the folder if need be, and keeps other set-ups and daemons out of it.
    pub(crate) fn claim(&self) -> Result<std::fs::File> {
        files::ensure_folder(&self.0, Access::Private)?;
        Ok(files::claim(&self.0)?)
    }

    /// What systemd does for a gateway that it starts, for one that root starts by hand.
    pub(crate) fn lend_socket_folder(&self, socket: &Path) -> Result<()> {
        let owner = self.0.metadata().ok().filter(|it| it.uid() != 0 && geteuid().is_root());
        if let Some((owner, folder)) = owner.zip(socket.parent().filter(|it| !it.exists())) {
            files::ensure_folder(folder, Access::Public)?;
            std::os::unix::fs::chown(folder, Some(owner.uid()), Some(owner.gid()))?;
        }
        Ok(())
    }

    /// Root works on a gateway's files as the account that owns them: whatever it made there would
    /// be closed to the gateway, and the gateway could lead it astray with links.
    pub(crate) fn become_owner(&self) -> Result<()> {
        let owner = self.0.metadata().ok().filter(|it| it.uid() != 0 && geteuid().is_root());
        let Some((uid, gid)) = owner.map(|it| (it.uid().into(), it.gid().into())) else {
            return Ok(());
        };
        let changed = setgroups(&[]).and_then(|()| setgid(gid)).and_then(|()| setuid(uid));
        changed.with_context(|| format!("cannot become the owner of {}", self.0.display()))
    }

    /// Where a backup is put together.
    pub(crate) fn for_backups(&self) -> Self {
        Self(self.0.join("backup"))
    }

    pub(crate) fn master_key(&self) -> PathBuf {
        self.0.join("master.key")
    }

    pub(crate) fn next_key(&self) -> PathBuf {
        self.0.join("master.key.new")
    }

    pub(crate) fn former_key(&self) -> PathBuf {
        self.0.join("master.key.old")
    }

    pub(crate) fn witness(&self) -> PathBuf {
        self.0.join("revision")
    }

    /// The keys come from systemd's credentials if it gives any, and otherwise from the folder.
    pub(crate) fn opener(&self) -> Result<Opener> {
        let [key, next] = match key_credentials() {
            Some(folder) => ["master.key", "master.key.new"].map(|name| folder.join(name)),
            None => [self.master_key(), self.next_key()],
        };
        let next = next.exists().then(|| read_master_key(&next)).transpose()?;
        let masters = [read_master_key(&key)?].into_iter().chain(next).collect();
        Ok(Opener { masters, witness: Some(self.witness()), may_migrate: true })
    }

    pub(crate) fn sqlite(&self) -> PathBuf {
        self.0.join("store.sqlite")
    }

    fn node_file(&self) -> PathBuf {
        self.0.join("gateway.json")
    }

    pub(crate) fn location(&self, database: Option<&str>) -> Location {
        database
            .map_or_else(|| Location::Sqlite(self.sqlite()), |url| Location::Postgres(url.into()))
    }

    /// False too for a caller who may not look.
    pub(crate) fn has_node(&self) -> bool {
        self.node_file().exists()
    }

    pub(crate) fn expect_no_node(&self) -> Result<()> {
        let folder = self.0.display();
        ensure!(!self.has_node(), "{folder} already holds a gateway; run `avouch gateway run`");
        Ok(())
    }

    pub(crate) fn node(&self) -> Result<Node> {
        let path = self.node_file();
        let bytes = files::read(&path, Access::Private).map_err(|error| match error.kind() {
            std::io::ErrorKind::PermissionDenied if !path.exists() => {
                anyhow::anyhow!("only root or the gateway's own account may do this ({error})")
            }
            _ => error.into(),
        })?;
        let bytes = Zeroizing::new(bytes.with_context(|| {
            let folder = self.0.display();
            format!(
                "there is no gateway in {folder}; run this on one or on an enrolled host, or start \
                 one with `avouch gateway init`"
            )
        })?);
        // The parser's own error may quote the database's password.
        let damaged = || format!("{} is damaged", path.display());
        let fields: serde_json::Value =
            serde_json::from_slice(&bytes).ok().with_context(damaged)?;
        let format = fields["format"].as_u64().with_context(damaged)?;
        ensure!(
            format <= FORMAT.into(),
            "{} has format {format}, and this avouch knows only {FORMAT}; upgrade it",
            path.display()
        );
        serde_json::from_value(fields).ok().with_context(damaged)
    }

    pub(crate) fn write_node(&self, node: &Node) -> Result<()> {
        let text = Zeroizing::new(serde_json::to_string_pretty(node)? + "\n");
        Ok(files::write(&self.node_file(), text.as_bytes(), Access::Private)?)
    }

    /// Whatever is in the file may be the only key to some backup, so it is never replaced.
    pub(crate) fn keep_master_key(&self, master: &Secret) -> Result<()> {
        let path = self.master_key();
        if path.exists() {
            let is_same = read_master_key(&path)?.expose() == master.expose();
            ensure!(is_same, "{} is another fleet's key; move it away first", path.display());
        }
        if key_credentials().is_some() { Ok(()) } else { write_master_key(&path, master) }
    }
}

/// The folder in which systemd has put `master.key`, if it has.
pub(crate) fn key_credentials() -> Option<PathBuf> {
    let folder = PathBuf::from(std::env::var_os("CREDENTIALS_DIRECTORY")?);
    folder.join("master.key").exists().then_some(folder)
}

pub(crate) fn write_master_key(path: &Path, master: &Secret) -> Result<()> {
    let text = Zeroizing::new(format!("{}\n", Fixed(*master.expose())));
    Ok(files::write(path, text.as_bytes(), Access::Private)?)
}

pub fn read_master_key(path: &Path) -> Result<Secret> {
    // systemd opens a credential to the service by an ACL, which shows as the group's right to read.
    let is_credential = key_credentials().is_some_and(|folder| path.starts_with(folder));
    let bytes = files::read(path, if is_credential { Access::Public } else { Access::Private })?;
    let bytes = Zeroizing::new(bytes.with_context(|| format!("{}: no such file", path.display()))?);
    let key = str::from_utf8(&bytes).ok().and_then(|text| text.trim().parse::<Fixed<32>>().ok());
    let key = key.and_then(|key| Secret::from_slice(&key.0));
    key.with_context(|| format!("{}: not a gateway's master.key", path.display()))
}
