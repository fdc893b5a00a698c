//! The shipped binary as a gateway on loopback, with its usual settings and its store on disk.

use std::{
    fs,
    net::{SocketAddr, TcpListener, UdpSocket},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU16, Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use avouch_protocol::Dirs;
use avouch_tests::bin_dir;
use tempfile::TempDir;

use crate::distance::{self, RoundTrip};

/// With PostgreSQL's defaults but for its cache. It has files of its log to reuse, as a server has
/// that is not new; making one holds a commit up. It stops when its standard input closes.
const POSTGRES: &str = r#"bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
"$bin/initdb" --auth trust --username bench data >log
"$bin/pg_ctl" -D data -o "-k $PWD -h '' -c shared_buffers=512MB -c min_wal_size=512MB" -l log start >/dev/null
{ yes "SELECT pg_logical_emit_message(false, '', ''), pg_switch_wal();" | head -n 32; echo CHECKPOINT; } |
    "$bin/psql" -q -h "$PWD" -U bench postgres >/dev/null
echo ready
cat
"$bin/pg_ctl" -D data -m immediate stop >/dev/null"#;

pub(crate) struct Gateway {
    pub(crate) address: SocketAddr,
    pub(crate) process: Daemon,
    _postgres: Option<Postgres>,
    database: Option<String>,
    pub(crate) folder: TempDir,
}

pub(crate) struct Daemon(Child);

struct Postgres(Child, TempDir);

impl Gateway {
    pub(crate) async fn start(on_postgres: bool) -> Result<Self> {
        Self::start_with(on_postgres, "").await
    }

    pub(crate) async fn start_with(on_postgres: bool, more_settings: &str) -> Result<Self> {
        let postgres = on_postgres.then(Postgres::start).transpose()?;
        let url = postgres
            .as_ref()
            .map(|it| format!("postgres://bench@/postgres?host={}", it.1.path().display()));
        Self::set_up("init --name 127.0.0.1", more_settings, url, postgres).await
    }

    /// With another build of `avouch`.
    pub(crate) async fn start_as(program: &Path) -> Result<Self> {
        let folder = tempfile::tempdir_in(bin_dir())?;
        std::os::unix::fs::symlink(program, folder.path().join("avouch"))?;
        Self::set_up_in(folder, ("init --name 127.0.0.1", ""), None, None).await
    }

    pub(crate) async fn start_at_a_distance(trip: RoundTrip) -> Result<Self> {
        let postgres = Postgres::start()?;
        let relay = distance::to_database(postgres.1.path().join(".s.PGSQL.5432"), trip)?;
        let url = format!("postgres://bench@{relay}/postgres?sslmode=disable");
        Self::set_up("init --name 127.0.0.1", "", Some(url), Some(postgres)).await
    }

    /// Another gateway of this one's cluster.
    pub(crate) async fn join(&self, name: &str) -> Result<Self> {
        let key = Dirs::under(self.folder.path()).gateway_state().join("master.key");
        Self::set_up(
            &format!("join --name {name} --key-file {}", key.display()),
            "",
            self.database.clone(),
            None,
        )
        .await
    }

    async fn set_up(
        command: &str,
        more_settings: &str,
        database: Option<String>,
        postgres: Option<Postgres>,
    ) -> Result<Self> {
        Self::set_up_in(
            tempfile::tempdir_in(bin_dir())?,
            (command, more_settings),
            database,
            postgres,
        )
        .await
    }

    async fn set_up_in(
        folder: TempDir,
        (command, more_settings): (&str, &str),
        database: Option<String>,
        postgres: Option<Postgres>,
    ) -> Result<Self> {
        let address = free_address()?;
        let settings = format!(
            "listen = '{address}'\nconsole.listen = '127.0.0.1:0'\nmetrics.listen = '127.0.0.1:0'\n{more_settings}"
        );
        fs::write(folder.path().join("gateway.toml"), settings)?;
        let url = database.as_ref().map(|url| format!("--database {url}")).unwrap_or_default();
        run(&folder, &format!("gateway {command} --port {} {url}", address.port()))?;
        let process = Self::serve(&folder).await?;
        Ok(Self { address, process, _postgres: postgres, database, folder })
    }

    async fn serve(folder: &TempDir) -> Result<Daemon> {
        let (daemon, socket) =
            (Daemon::start(folder, "gateway")?, Dirs::under(folder.path()).admin_socket());
        for _ in 0..3000 {
            if std::os::unix::net::UnixStream::connect(&socket).is_ok() {
                return Ok(daemon);
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        anyhow::bail!("the gateway did not start")
    }

    /// Kills it, runs `meanwhile`, and starts it again.
    pub(crate) async fn restart(
        &mut self,
        meanwhile: impl FnOnce(&Dirs) -> Result<()>,
    ) -> Result<()> {
        self.process.0.kill()?;
        self.process.0.wait()?;
        meanwhile(&Dirs::under(self.folder.path()))?;
        self.process = Self::serve(&self.folder).await?;
        Ok(())
    }

    pub(crate) fn admin(&self, words: &str) -> Result<String> {
        run(&self.folder, words)
    }

    /// Runs a command that reads a file, which it gives as the last word.
    pub(crate) fn admin_with(&self, words: &str, text: String) -> Result<String> {
        let file = self.folder.path().join("input");
        fs::write(&file, text)?;
        self.admin(&format!("{words} {}", file.display()))
    }
}

/// For another process to listen on. It is below the ports that the kernel gives to clients, so none
/// of ours takes it first.
pub(crate) fn free_address() -> Result<SocketAddr> {
    static NEXT: AtomicU16 = AtomicU16::new(20_000);
    (0..1000)
        .map(|_| SocketAddr::from(([127, 0, 0, 1], NEXT.fetch_add(1, Relaxed))))
        .find(|it| TcpListener::bind(it).is_ok() && UdpSocket::bind(it).is_ok())
        .context("no port is free")
}

fn avouch(folder: &Path) -> Command {
    let other = Some(folder.join("avouch")).filter(|it| it.exists());
    let mut command = Command::new(other.unwrap_or_else(|| bin_dir().join("avouch")));
    command.arg("--dir").arg(folder).env_remove("AVOUCH_DATABASE").stdin(Stdio::null());
    command
}

pub(crate) fn run(folder: impl AsRef<Path>, words: &str) -> Result<String> {
    let output = avouch(folder.as_ref()).args(words.split_whitespace()).output()?;
    ensure!(output.status.success(), "{words:.40}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?.trim().into())
}

impl Daemon {
    pub(crate) fn start(folder: &TempDir, name: &str) -> Result<Self> {
        Ok(Self(avouch(folder.path()).args([name, "run"]).env("AVOUCH_LOG", "error").spawn()?))
    }

    pub(crate) fn pid(&self) -> u32 {
        self.0.id()
    }

    pub(crate) fn resident_mib(&self) -> Result<f64> {
        self.mib("VmRSS:")
    }

    #[cfg(test)]
    pub(crate) fn peak_mib(&self) -> Result<f64> {
        self.mib("VmHWM:")
    }

    /// Without the binary's own pages, which processes share and the kernel can drop.
    pub(crate) fn private_mib(&self) -> Result<f64> {
        self.mib("RssAnon:")
    }

    fn mib(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let kib = status.lines().find_map(|line| {
            line.strip_prefix(field)?.trim().strip_suffix(" kB")?.parse::<f64>().ok()
        });
        Ok(kib.context("the process has no such field")? / 1024.0)
    }

    pub(crate) fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.pid()))?.count())
    }

    pub(crate) fn cpu_seconds(&self) -> Result<f64> {
        cpu_seconds_of(self.0.id())
    }
}

/// In user and system mode, at the kernel's 100 ticks a second.
pub(crate) fn cpu_seconds_of(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    Ok(stat.split(' ').skip(13).take(2).flat_map(str::parse::<f64>).sum::<f64>() / 100.0)
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

impl Postgres {
    /// It cannot run as root, nor reach a folder that is under root's home.
    fn start() -> Result<Self> {
        const NOBODY: u32 = 65_534;
        let folder = tempfile::tempdir_in("/var/tmp")?;
        std::os::unix::fs::chown(&folder, Some(NOBODY), None)?;
        let mut command = Command::new("sh");
        command.args(["-ec", POSTGRES]).env_clear().current_dir(&folder).uid(NOBODY).gid(NOBODY);
        let mut server = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        std::io::Read::read_exact(server.stdout.as_mut().context("no pipe")?, &mut [0; 6])?;
        Ok(Self(server, folder))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        let _ = self.0.wait();
    }
}
