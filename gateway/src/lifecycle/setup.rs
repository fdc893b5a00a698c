//! Starts, joins, moves, saves and restores a gateway. Every function here blocks, and gives root
//! up for the gateway's own account once it has opened the files that the caller named.

use std::{
    fs::{self, File},
    io,
    num::NonZeroU16,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use avouch_pki::Keyring;
use avouch_policy::{ForwardedLogin, Member, Ticket};
use avouch_protocol::{
    Dirs, HostName, Secret, Span, Timestamp,
    files::{self, Access},
    wire::DEFAULT_PORT,
};
use avouch_store::{Event, Location, Opener, Store, StoreError, Transaction};
use serde_json::{Value, json};

use crate::{
    cluster::{problems::Restored, recovery},
    guesses::turns::OpenTurn,
    hosts::inventory::Tracked,
    lifecycle::folder::{Node, StateFolder, key_credentials},
    officers::actor::Actor,
};

pub use crate::lifecycle::folder::read_master_key;

/// How agents are to reach a gateway.
#[derive(clap::Args)]
pub struct Reach {
    /// A DNS name or IPv4 address at which hosts reach this gateway; the first one identifies it
    #[arg(long = "name", value_name = "NAME", required = true, num_args = 1..)]
    pub names: Vec<HostName>,
    /// The UDP and TCP port for agents
    #[arg(long, default_value_t = NonZeroU16::MIN.saturating_add(DEFAULT_PORT - 1))]
    pub port: NonZeroU16,
}

impl Reach {
    fn member(self) -> Result<Member> {
        let mut names = self.names.into_iter();
        let name = names.next().context("a gateway needs a name")?;
        Ok(Member { name, aliases: names.collect(), port: self.port.get() })
    }
}

/// Starts a new fleet, in PostgreSQL if `database` is given. Returns where its master key is.
pub fn init(dirs: &Dirs, reach: Reach, database: Option<String>) -> Result<PathBuf> {
    let (folder, node) = (StateFolder::of(dirs), Node::new(reach.member()?, database)?);
    folder.become_owner()?;
    folder.expect_no_node()?;
    let _claim = folder.claim()?;
    // An earlier try may have left a key, and even a store that only this key opens.
    let key_file = key_credentials().map_or(folder.master_key(), |it| it.join("master.key"));
    let master = if key_file.exists() { read_master_key(&key_file)? } else { Secret::random() };
    let location = empty_store(&folder, &node)?;
    folder.keep_master_key(&master)?;
    Store::create(&location, &master, &Keyring::generate(Timestamp::now())?)?;
    enter(&folder, &node, &fresh(&folder, master)?, "gateway init", |_| Ok(()))?;
    Ok(key_file)
}

/// Adds this machine to the gateways that share `database`.
pub fn join(dirs: &Dirs, reach: Reach, database: String, key_file: &Path) -> Result<()> {
    let (folder, node) = (StateFolder::of(dirs), Node::new(reach.member()?, Some(database))?);
    let master = become_owner_with_key(&folder, key_file)?;
    let _claim = folder.claim()?;
    enter(
        &folder,
        &node,
        &Opener { may_migrate: false, ..fresh(&folder, master)? },
        "gateway join",
        |_| Ok(()),
    )
}

/// Moves a stopped SQLite gateway to an empty PostgreSQL database. Returns the number of events,
/// and where the old store now is.
pub fn migrate(dirs: &Dirs, database: String) -> Result<(u64, PathBuf)> {
    let folder = StateFolder::of(dirs);
    folder.become_owner()?;
    let old = folder.node()?;
    ensure!(old.database.is_none(), "this gateway already uses PostgreSQL");
    let _claim = folder.claim().context("stop the gateway first")?;
    let (opener, node) = (folder.opener()?, Node::new(old.member, Some(database))?);
    Store::check(&folder.location(None), &opener)?;
    let head = Store::copy(&folder.location(None), &folder.location(node.database.as_deref()))?;
    enter(&folder, &node, &opener, "gateway migrate", |_| Ok(()))?;
    let kept = folder.sqlite().with_extension("sqlite.migrated");
    fs::rename(folder.sqlite(), &kept).map_err(files::at(&kept))?;
    files::remove(&folder.sqlite().with_extension("reserve"))?;
    Ok((head.last + 1 - head.first, kept))
}

/// Gives this gateway another way to its PostgreSQL database, once that way has been seen to work.
pub fn set_database(dirs: &Dirs, database: String) -> Result<()> {
    let folder = StateFolder::of(dirs);
    folder.become_owner()?;
    let old = folder.node()?;
    ensure!(old.database.is_some(), "this gateway uses SQLite; see `avouch gateway migrate`");
    let node = Node::new(old.member, Some(database))?;
    let store = Store::open(folder.location(node.database.as_deref()), &folder.opener()?)?;
    let event = Actor::of_this_process(&node.member.name).did("gateway set-database");
    let store = store.despite_halt();
    let recorded = store.write(|transaction| Ok::<_, StoreError>(transaction.record(event)));
    tokio::runtime::Builder::new_current_thread().build()?.block_on(recorded)?;
    folder.write_node(&node)
}

/// Writes one moment of the store to `out`, while gateways run. Returns the number of events.
pub fn backup(dirs: &Dirs, out: &mut File) -> Result<u64> {
    let folder = StateFolder::of(dirs);
    folder.become_owner()?;
    let from = folder.location(folder.node()?.database.as_deref());
    Store::check(&from, &folder.opener()?)?;
    // SQLite writes only to a file that it can open by name.
    let drafts = folder.for_backups();
    let (_claim, draft) = (drafts.claim()?, drafts.sqlite());
    remove_sqlite(&draft)?;
    files::create_new(&draft, Access::Private).map_err(files::at(&draft))?;
    let copied = Store::copy(&from, &Location::Sqlite(draft.clone())).map_err(anyhow::Error::from);
    let head = copied.and_then(|head| {
        io::copy(&mut File::open(&draft)?, out).context("cannot write the backup")?;
        Ok(head)
    });
    remove_sqlite(&draft)?;
    head.map(|head| head.last + 1 - head.first)
}

/// Makes this machine the only gateway of the fleet in `backup`. Returns the number of events, and
/// what the operator must know.
pub fn restore(
    dirs: &Dirs,
    (backup, key_file): (&Path, &Path),
    reach: Reach,
    database: Option<String>,
) -> Result<(u64, String)> {
    let (folder, node) = (StateFolder::of(dirs), Node::new(reach.member()?, database)?);
    let mut source = File::open(backup).map_err(files::at(backup))?;
    let master = become_owner_with_key(&folder, key_file)?;
    let _claim = folder.claim()?;
    // Opening a store may migrate it, so the backup itself is only ever read.
    let draft = folder.sqlite().with_extension("restoring");
    remove_sqlite(&draft)?;
    io::copy(&mut source, &mut files::create_new(&draft, Access::Private)?)?;
    let from = Location::Sqlite(draft.clone());
    let opener = fresh(&folder, master)?;
    let checked = Store::check(&from, &opener).with_context(|| backup.display().to_string());
    let head = checked.and_then(|()| Ok(Store::copy(&from, &empty_store(&folder, &node)?)?));
    remove_sqlite(&draft)?;
    let head = head?;
    let message = enter(&folder, &node, &opener, "gateway restore", forget_the_moment)?;
    Ok((head.last + 1 - head.first, message))
}

/// For a machine that is no gateway yet. The key may be root's, or the gateway's account's.
fn become_owner_with_key(folder: &StateFolder, key_file: &Path) -> Result<Secret> {
    let as_caller = read_master_key(key_file);
    folder.become_owner()?;
    folder.expect_no_node()?;
    as_caller.or_else(|error| read_master_key(key_file).map_err(|_| error))
}

/// What an earlier fleet's gateway saw in this folder says nothing of this one.
fn fresh(folder: &StateFolder, master: Secret) -> Result<Opener> {
    files::remove(&folder.witness())?;
    Ok(Opener { witness: Some(folder.witness()), ..master.into() })
}

/// A ticket or an invitation in a backup may have been used since, and a certificate revoked.
fn forget_the_moment(transaction: &mut Transaction<'_>) -> Result<String, StoreError> {
    forget_unfinished(transaction)?;
    let message = format!(
        "A backup was restored, and all changes after {} are lost. Hosts give back the locks and \
         revocations that they hold; make the other changes again. {}",
        transaction.last_changed().readable(),
        recovery::void_what_was_issued(transaction)?
    );
    let alert = transaction.record(Event::alert("store-restored", message.clone()));
    transaction.put(
        "",
        &Restored { alert, message: message.clone() },
        transaction.now + Span::days(30),
    );
    recovery::skip_uids(transaction)?;
    let directory = transaction.directory();
    // Hosts have seen later states, and that is known. A backup of a halted fleet stays halted.
    if !directory.is_halted {
        transaction.resume()?;
        transaction.put("", &recovery::JustRestored, Timestamp::MAX);
    }
    directory.gateways.values().try_for_each(|member| transaction.unset(member.clone()))?;
    Ok(message)
}

fn empty_store(folder: &StateFolder, node: &Node) -> Result<Location> {
    if node.database.is_none() && !folder.sqlite().exists() {
        files::create_new(&folder.sqlite(), Access::Private)
            .map_err(files::at(&folder.sqlite()))?;
    }
    let location = folder.location(node.database.as_deref());
    match Store::expect_empty(&location) {
        Err(StoreError::NotEmpty) if node.database.is_none() => {
            bail!("{} holds a fleet; move it away first", folder.sqlite().display())
        }
        checked => Ok(checked.map(|()| location)?),
    }
}

/// Lists this gateway in the store, and only then writes the files that make it one.
fn enter<T: Send + 'static>(
    folder: &StateFolder,
    node: &Node,
    opener: &Opener,
    action: &'static str,
    prepare: fn(&mut Transaction<'_>) -> Result<T, StoreError>,
) -> Result<T> {
    let store = Store::open(folder.location(node.database.as_deref()), opener)?;
    folder.keep_master_key(&opener.masters[0])?;
    let (member, actor) = (node.member.clone(), Actor::of_this_process(&node.member.name));
    let store = store.despite_halt();
    let listed = store.write(move |transaction| {
        let before: Option<Value> =
            transaction.directory().gateways.get(&member.name).map(|it| json!(it));
        let prepared = prepare(transaction)?;
        transaction.record(Event { before, after: Some(json!(member)), ..actor.did(action) });
        transaction.set(member).map(|()| prepared)
    });
    let prepared = tokio::runtime::Builder::new_current_thread().build()?.block_on(listed)?;
    folder.write_node(node).map(|()| prepared)
}

fn remove_sqlite(path: &Path) -> Result<()> {
    for suffix in ["", "-wal", "-shm"] {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        files::remove(Path::new(&name))?;
    }
    Ok(())
}

/// Drops every ticket, open turn and live login. Hosts list the logins that they still have.
pub(crate) fn forget_unfinished(transaction: &mut Transaction<'_>) -> Result<(), StoreError> {
    transaction.delete_all::<ForwardedLogin>()?;
    transaction.delete_all::<Tracked>()?;
    transaction.delete_all::<Ticket>()?;
    transaction.delete_all::<OpenTurn>()
}
