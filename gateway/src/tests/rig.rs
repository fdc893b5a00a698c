//! The gateway under test.

use avouch_store::new_database;
use std::{cell::RefCell, net::SocketAddr, path::Path, sync::Arc};

use avouch_api::{Command, Outcome};
use avouch_pki::Token;
use avouch_protocol::{Dirs, Refusal, Span};
use avouch_store::{Event, Kind};
use clap::{CommandFactory, FromArgMatches};
use serde_json::Value;
use tempfile::TempDir;
use tokio::task::{JoinSet, spawn_blocking};
use tokio_util::sync::CancellationToken;

use super::peer::Peer;
use crate::{
    admin::execute::execute,
    gateway::Gateway,
    lifecycle::{
        setup::{self, Reach},
        startup, upkeep,
    },
    officers::actor::Actor,
    serve::{agents::server::Server, web::start},
};

pub(crate) struct Rig {
    pub(crate) gateway: Arc<Gateway>,
    pub(crate) address: SocketAddr,
    pub(crate) dirs: Dirs,
    _chores: JoinSet<()>,
    _folder: TempDir,
}

fn reach(name: &str) -> Reach {
    Reach { names: vec![name.parse().unwrap()], port: 7443.try_into().unwrap() }
}

/// Every operation by its words, which the command line spreads over several places.
#[derive(clap::Parser)]
#[command(no_binary_name = true)]
enum Words {
    #[command(subcommand)]
    User(avouch_api::UserCommand),
    #[command(subcommand)]
    Group(avouch_api::GroupCommand),
    #[command(subcommand)]
    Host(avouch_api::HostCommand),
    #[command(subcommand)]
    Rule(avouch_api::RuleCommand),
    #[command(subcommand)]
    Request(avouch_api::RequestCommand),
    #[command(subcommand)]
    Role(avouch_api::RoleCommand),
    #[command(subcommand)]
    Token(avouch_api::TokenCommand),
    #[command(subcommand)]
    Emergency(avouch_api::EmergencyCommand),
    #[command(subcommand)]
    Password(avouch_api::PasswordCommand),
    #[command(subcommand)]
    Code(avouch_api::CodeCommand),
    #[command(subcommand)]
    Limit(avouch_api::LimitCommand),
    #[command(subcommand)]
    Alert(avouch_api::AlertCommand),
    #[command(subcommand)]
    Access(avouch_api::AccessCommand),
    #[command(subcommand)]
    Source(avouch_api::SourceCommand),
    #[command(subcommand)]
    Directory(avouch_api::DirectoryCommand),
    #[command(subcommand)]
    Audit(avouch_api::AuditCommand),
    #[command(subcommand)]
    Pki(avouch_api::PkiCommand),
    #[command(subcommand)]
    Gateway(avouch_api::GatewayCommand),
    #[command(flatten)]
    Lone(avouch_api::LoneCommand),
}

/// Building the parser takes longer than most commands do, so each thread keeps one.
pub(crate) fn parse(words: &str) -> Result<Command, clap::Error> {
    thread_local!(static PARSER: RefCell<clap::Command> = Words::command().into());
    let matches = PARSER
        .with_borrow_mut(|parser| parser.try_get_matches_from_mut(words.split_whitespace()))?;
    Ok(match Words::from_arg_matches(&matches)? {
        Words::User(command) => command.into(),
        Words::Group(command) => command.into(),
        Words::Host(command) => command.into(),
        Words::Rule(command) => command.into(),
        Words::Request(command) => command.into(),
        Words::Role(command) => command.into(),
        Words::Token(command) => command.into(),
        Words::Emergency(command) => command.into(),
        Words::Password(command) => command.into(),
        Words::Code(command) => command.into(),
        Words::Limit(command) => command.into(),
        Words::Alert(command) => command.into(),
        Words::Access(command) => command.into(),
        Words::Source(command) => command.into(),
        Words::Directory(command) => command.into(),
        Words::Audit(command) => command.into(),
        Words::Pki(command) => command.into(),
        Words::Gateway(command) => command.into(),
        Words::Lone(command) => command.into(),
    })
}

impl Rig {
    pub(crate) async fn new(settings: &str) -> Self {
        Self::start(settings, |dirs| drop(setup::init(dirs, reach("gw"), None).unwrap())).await
    }

    /// Two gateways on one PostgreSQL database.
    pub(crate) async fn cluster() -> [Self; 2] {
        let url = spawn_blocking(new_database).await.unwrap();
        let database = Some(url.clone());
        let init = |dirs: &Dirs| drop(setup::init(dirs, reach("gw1"), database).unwrap());
        let first = Self::start("", init).await;
        let key = first.dirs.gateway_state().join("master.key");
        let join = move |dirs: &Dirs| setup::join(dirs, reach("gw2"), url, &key).unwrap();
        [first, Self::start("", join).await]
    }

    /// Another gateway, from a backup of this one.
    pub(crate) async fn restore(&self, settings: &str, backup: &Path) -> Self {
        let key = self.dirs.gateway_state().join("master.key");
        let backup = backup.to_owned();
        let restore = move |dirs: &Dirs| {
            setup::restore(dirs, (&backup, &key), reach("gw"), None).unwrap();
        };
        Self::start(settings, restore).await
    }

    /// For a host whose connection has just been closed.
    pub(crate) async fn wait_until_gone(&self, host: &str) {
        for _ in 0..500 {
            if self.try_admin(&format!("host forget {host} --dry-run")).await.is_ok() {
                return;
            }
            tokio::time::sleep(Span::from_millis(20).duration()).await;
        }
        panic!("{host} is still connected");
    }

    pub(crate) async fn start(settings: &str, set_up: impl FnOnce(&Dirs) + Send + 'static) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let dirs = Dirs::under(folder.path());
        let settings =
            ["", "console.", "metrics."].map(|it| format!("{it}listen = '127.0.0.1:0'\n")).join("")
                + settings;
        let private = avouch_protocol::files::Access::Private;
        avouch_protocol::files::write(&dirs.gateway_settings(), settings.as_bytes(), private)
            .unwrap();
        let dirs = spawn_blocking(move || (set_up(&dirs), dirs).1).await.unwrap();
        let (gateway, draining) = (startup::open(&dirs).await.unwrap(), CancellationToken::new());
        let server = Server::bind(gateway.clone(), draining.clone()).unwrap();
        let address = server.address().unwrap();
        let mut chores = JoinSet::new();
        start(&gateway, &draining, &mut chores).await.unwrap();
        chores.spawn(server.run());
        chores.spawn(crate::keys::master_key::follow(gateway.clone()));
        Self { gateway, address, dirs, _chores: chores, _folder: folder }
    }

    /// Enrols ws1 and db1. alice has an account on each, and may use the service `demo` anywhere.
    pub(crate) async fn with_alice(&self) -> (Peer, Peer) {
        let hosts = (self.host("ws1").await, self.host("db1").await);
        self.admin("user add alice; user link alice alice@ws1; user link alice asmith@db1").await;
        self.admin("rule add --from * --to * --service demo").await;
        hosts
    }

    pub(crate) async fn try_admin(&self, words: &str) -> anyhow::Result<Outcome> {
        self.execute(parse(words)?).await
    }

    pub(crate) async fn execute(&self, command: impl Into<Command>) -> anyhow::Result<Outcome> {
        let root = Actor::of_this_process(&self.gateway.member.name);
        Ok(execute(&self.gateway, &root, command.into()).await?)
    }

    /// Runs commands that are separated by semicolons, and gives the last one's first row.
    pub(crate) async fn admin(&self, commands: &str) -> Value {
        let mut rows = Vec::new();
        for words in commands.split(';') {
            rows = self.try_admin(words).await.unwrap().rows;
        }
        rows.into_iter().next().unwrap_or_default()
    }

    pub(crate) async fn invite(&self, options: &str) -> Token {
        let row = self.admin(&format!("host invite {options}")).await;
        row["token"].as_str().unwrap().parse().unwrap()
    }

    pub(crate) async fn host(&self, options: &str) -> Peer {
        let identity = Peer::enroll(self, &self.invite(options).await, None).await.unwrap();
        Peer::greet(self, &identity).await.unwrap()
    }

    /// Lets time pass, and the gateway do its chores.
    pub(crate) async fn pass(&self, time: Span) {
        self.gateway.store.advance_clock(time);
        self.gateway.wait_cache.clear();
        upkeep::round(&self.gateway, true).await.unwrap();
    }

    pub(crate) async fn events(&self, kind: Kind) -> Vec<Event> {
        upkeep::record_counted_refusals(&self.gateway).await.unwrap();
        let stored = self.gateway.store.read(|it| it.events_after(0, 100_000)).await.unwrap();
        stored.iter().map(|it| it.event().unwrap()).filter(|it| it.kind == kind).collect()
    }

    pub(crate) async fn alerts(&self) -> Vec<String> {
        self.events(Kind::Alert).await.into_iter().filter_map(|alert| alert.reason).collect()
    }

    /// The result is this refusal, and so is the latest in the audit.
    pub(crate) async fn assert_refused<T>(&self, result: Result<T, Refusal>, reason: Refusal) {
        assert_eq!(result.err(), Some(reason));
        let latest = self.events(Kind::Refused).await.pop().and_then(|event| event.reason);
        assert_eq!(latest.as_deref(), Some(reason.code()));
    }
}
