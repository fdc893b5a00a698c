//! Logins while a gateway takes in a large directory, from a real slapd or from a file.

use std::{
    fmt::Write as _,
    fs,
    net::{SocketAddr, TcpStream},
    process::{Child, Command},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tokio::time::sleep;

use crate::{
    figures::{Samples, print},
    floors::DiskProbe,
    gateway::{Gateway, free_address, run},
    load::{Load, Work},
};

const PEOPLE: usize = 100_000;
const GROUPS: usize = 5_000;
const BASE: &str = "dc=corp,dc=test";

const SLAPD_SETTINGS: &str = "include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
modulepath /usr/lib/ldap
moduleload back_mdb
sizelimit unlimited
database mdb
maxsize 4000000000
dbnosync
suffix dc=corp,dc=test
directory /mnt
";

/// slapd is that of the test hosts' system, with a folder of ours at its `/mnt`.
const SLAPD: &str = r#"mount --bind "$1" "$AVOUCH_TEST_BASE/mnt"
chroot "$AVOUCH_TEST_BASE" slapadd -q -f /mnt/slapd.conf -l /mnt/entries
exec chroot "$AVOUCH_TEST_BASE" slapd -d 0 -f /mnt/slapd.conf -h "ldap://$2""#;

struct Slapd {
    process: Child,
    _folder: TempDir,
}

pub(crate) async fn under_logins() -> Result<()> {
    for (on_postgres, store) in [(false, "SQLite"), (true, "PostgreSQL")] {
        // The gateway's own first try finds no server yet, and its next is a day away.
        let address = free_address()?;
        let settings = format!("[ldap]\nurl = 'ldap://{address}'\nbase = '{BASE}'\nevery = '1d'");
        let load = Load::on(Gateway::start_with(on_postgres, &settings).await?, 1000).await?;
        let _slapd = Slapd::start(address).await?;
        let quiet = logins_until(&load, sleep(Duration::from_secs(5))).await?;
        report(&format!("{store}, no sync"), &quiet);
        for name in ["the first sync", "a sync with no change"] {
            time_beside_logins(&load, &format!("{store}, {name}"), "sync".into()).await?;
        }
        let members = load.gateway.admin("group show g7 --json")?;
        ensure!(members.contains("person7\""), "the sync left a group out");
        print("  gateway, resident", format!("{:.0} MiB", load.gateway.process.resident_mib()?));
    }
    Ok(())
}

pub(crate) async fn import_under_logins() -> Result<()> {
    for (on_postgres, store) in [(false, "SQLite"), (true, "PostgreSQL")] {
        let load = Load::new(on_postgres, 1000).await?;
        let (folder, rows) = (
            load.gateway.folder.path().to_owned(),
            (0..PEOPLE).map(|n| format!("n{n},a{n},h{}\n", n % 100)),
        );
        fs::write(
            folder.join("rows"),
            format!("person,account,host\n{}", rows.collect::<String>()),
        )?;
        report(
            &format!("{store}, no import"),
            &logins_until(&load, sleep(Duration::from_secs(12))).await?,
        );
        let command = format!("user import {}/rows", folder.display());
        time_beside_logins(&load, &format!("{store}, an import of 100,000 rows"), command).await?;
    }
    Ok(())
}

/// Times an officer's command, the logins meanwhile, and the disk that they wait for.
pub(crate) async fn time_beside_logins(load: &Load, name: &str, command: String) -> Result<()> {
    let folder = load.gateway.folder.path().to_owned();
    let (disk, start, mut result) = (DiskProbe::start(&folder)?, Instant::now(), None);
    let running = tokio::task::spawn_blocking(move || run(&folder, &command));
    let times = logins_until(load, async { result = Some(running.await) }).await?;
    result.context("no result")???;
    print(name, format!("{:.1} s", start.elapsed().as_secs_f64()));
    report("  logins meanwhile", &times);
    report("  syncs of one page meanwhile", &disk.finish()?);
    Ok(())
}

/// One whole login every 10 ms.
pub(crate) async fn logins_until(load: &Load, end: impl Future<Output = ()>) -> Result<Samples> {
    let mut times = Samples::default();
    let logins = async {
        loop {
            let began = Instant::now();
            load.once(Work::Login).await?;
            times.push_millis(began.elapsed());
            sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::select! {
        failed = logins => return failed,
        () = end => {}
    }
    Ok(times)
}

pub(crate) fn report(name: &str, times: &Samples) {
    times.print_times(name);
    print("  the longest", format!("{:.1} ms", times.percentile(100)));
}

/// Each person is in two groups, and each tenth group is in the next.
fn entries() -> Result<String> {
    let mut text =
        format!("dn: {BASE}\nobjectClass: dcObject\nobjectClass: organization\no: c\ndc: corp\n");
    for n in 0..PEOPLE {
        writeln!(text, "\ndn: uid=person{n},{BASE}\nobjectClass: inetOrgPerson\nuid: person{n}")?;
        writeln!(text, "cn: Person {n}\nsn: {n}\nmail: person{n}@corp.test")?;
    }
    for n in 0..GROUPS {
        writeln!(text, "\ndn: cn=g{n},{BASE}\nobjectClass: groupOfNames\ncn: g{n}")?;
        for person in [n, (n + GROUPS / 2) % GROUPS]
            .map(|it| (it..PEOPLE).step_by(GROUPS))
            .into_iter()
            .flatten()
        {
            writeln!(text, "member: uid=person{person},{BASE}")?;
        }
        if n % 10 == 1 {
            writeln!(text, "member: cn=g{},{BASE}", n - 1)?;
        }
    }
    Ok(text)
}

impl Slapd {
    async fn start(address: SocketAddr) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("slapd.conf"), SLAPD_SETTINGS)?;
        fs::write(folder.path().join("entries"), entries()?)?;
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-ec", SLAPD, "sh"]);
        let process = command.arg(folder.path()).arg(address.to_string()).spawn()?;
        let mut slapd = Self { process, _folder: folder };
        while TcpStream::connect(address).is_err() {
            ensure!(slapd.process.try_wait()?.is_none(), "slapd did not start");
            sleep(Duration::from_millis(100)).await;
        }
        Ok(slapd)
    }
}

impl Drop for Slapd {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
