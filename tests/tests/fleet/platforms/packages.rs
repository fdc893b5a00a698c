//! The Debian packages, by the README's own set-up commands.

use std::{
    env::consts::ARCH,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
};

use avouch_tests::{Fleet, Host, bin_dir, portable_bin_dir, wait_until};

const WIRING: &str = "find /etc/ssh /etc/pam.d /usr/share/pam-configs /usr/lib/*/security -type f | sort | xargs md5sum";

/// Stands in for systemd: it starts a unit's command as the unit's user, and waits to be told that
/// the daemon is ready.
const SYSTEMCTL: &str = include_str!("../programs/systemctl.py");

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

/// A release of today's programs.
pub(super) fn packages() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let out = Path::new(env!("CARGO_TARGET_TMPDIR")).join("packages");
        drop(fs::remove_dir_all(&out));
        let (mut release, machine) =
            (Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/release")), ARCH);
        release.env(format!("BUILT_{machine}"), portable_bin_dir()).env("PROFILE", "dev");
        run(release.arg(machine).env("OUT", &out));
        out
    });
    &FOLDER
}

pub(super) fn clean_host(fleet: &Fleet, name: &str, packages: &Path) -> Host {
    let host = fleet.host(name);
    host.sh("rm /usr/bin/avouch{,-hook} /usr/lib/*/security/pam_avouch.so; mkdir -p /run/systemd/system")
        .ok();
    host.write("/usr/bin/systemctl", SYSTEMCTL);
    copy_packages(&host, packages);
    host
}

fn copy_packages(host: &Host, packages: &Path) {
    host.sh("rm -f *.deb").ok();
    let files = fs::read_dir(packages).unwrap().map(Result::unwrap);
    for file in files.filter(|it| it.path().extension() == Some("deb".as_ref())) {
        host.write(
            &format!("/root/{}", file.file_name().display()),
            fs::read(file.path()).unwrap(),
        );
    }
}

#[test]
fn the_set_up_guide_works_with_the_packages_and_a_purge_leaves_ssh_and_pam_as_they_were() {
    run(Command::new("sh")
        .args(["-c", "lintian --allow-root --fail-on error *.deb"])
        .current_dir(packages()));

    let fleet = Fleet::new();
    let [gw, ws1, db1] = ["gw", "ws1", "db1"].map(|name| clean_host(&fleet, name, packages()));
    ws1.add_account("alice", 1000);
    db1.add_account("asmith", 2000);
    db1.start_sshd();
    let before = db1.sh(WIRING).ok();

    let guide = include_str!("../../../../README.md").split_once("## Set up a fleet").unwrap().1;
    let (mut token, mut printed) = (String::new(), String::new());
    for line in guide.split("```").nth(1).unwrap().lines().skip(1).filter(|line| line.contains(' '))
    {
        let (prompt, command) = line.split_once(' ').unwrap();
        let command = command.replace("TOKEN", &token);
        printed = match prompt {
            "all#" => [&gw, &ws1, &db1].map(|host| host.sh(&command).ok()).concat(),
            "gw#" => gw.sh(&command).ok(),
            "ws1#" => ws1.sh(&command).ok(),
            "db1#" => db1.sh(&format!("{command}; {command}")).ok(),
            _ => {
                wait_until("ssh gets in", || ws1.sh_as("alice", &command).succeeded());
                ws1.sh_as("alice", &command).ok()
            }
        };
        token = if printed.starts_with("avi1.") { printed.clone() } else { token };
    }
    assert_eq!(printed, "asmith");
    db1.sh("sshd -T | grep '/usr/bin/avouch-hook agent keys'").ok();
    assert_eq!(gw.sh("ps -C avouch -o user=").ok(), "avouch");
    gw.sh("avouch gateway backup /var/backups/avouch-monday; avouch doctor").ok();
    let verified = db1.sh("systemd-analyze verify --man=no /lib/systemd/system/avouch-*.service");
    assert!(!verified.ok().contains("avouch") && !verified.stderr.contains("avouch"), "{verified}");
    db1.sh("zcat /usr/share/man/man1/avouch-user-link.1.gz | grep -q Examples").ok();
    db1.sh(". /usr/share/bash-completion/completions/avouch; complete -p avouch").ok();

    let upgrade = "for file in *.deb; do dpkg-deb -R $file tree; sed -i 's/^Version: .*/&+1/; s/(= [^)]*/&+1/' tree/DEBIAN/control
        dpkg-deb -Znone -b tree $file; rm -r tree; done; dpkg -i *.deb; dpkg -V avouch libpam-avouch";
    db1.sh(upgrade).ok();
    wait_until("the new agent is well", || db1.sh("avouch doctor").succeeded());
    assert_eq!(ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");

    db1.sh("dpkg --purge avouch libpam-avouch").ok();
    assert_eq!(db1.sh(WIRING).ok(), before);
    assert!(!db1.exists("/var/lib/avouch"));
    assert!(
        gw.sh("dpkg --purge avouch libpam-avouch; ls /var/lib/avouch/gateway")
            .ok()
            .contains("master.key")
    );
}

/// Each line has the times at which a login began and ended, and how it went.
const LOGINS: &str = "until test -e stop; do
    began=$(date +%s%N); went=$(ssh -o BatchMode=yes TARGET echo in 2>&1 | tr '\\n' ' ')
    echo $began $(date +%s%N) $went
done";

#[test]
fn the_first_releases_packages_are_upgraded_under_logins_one_machine_at_a_time() {
    for order in [[0, 1, 2], [2, 1, 0]] {
        let (fleet, old) = (Fleet::new(), bin_dir().join("../releases/1/packages"));
        let hosts = ["gw", "ws1", "db1"].map(|name| clean_host(&fleet, name, &old));
        let [gw, ws1, db1] = &hosts;
        hosts.iter().for_each(|host| drop(host.sh("dpkg -i *.deb").ok()));
        gw.sh("avouch gateway init --name gw; systemctl enable --now avouch-gateway
            avouch user add alice; avouch rule add --from '*' --to '*'")
            .ok();
        let ends = [(ws1, "alice", "db1"), (db1, "asmith", "ws1")];
        for (host, account, _) in ends {
            host.add_account(account, 1000);
            host.start_sshd();
            let script = format!(
                "avouch user link alice {account}@{0} >&2; avouch host invite {0}",
                host.name()
            );
            host.sh(&format!("avouch agent enroll --install {}", gw.sh(&script).ok())).ok();
        }
        let is_in_step = || [ws1, db1].iter().all(|it| it.sh("avouch agent status").succeeded());
        wait_until("the fleet is ready", || is_in_step() && is_in_step());
        let logins = ends.map(|(host, account, to)| {
            host.spawn_as(account, "logins", &LOGINS.replace("TARGET", to))
        });
        let wait_for_logins = || {
            for each in &logins {
                let count = || each.log().lines().filter(|it| it.ends_with(" in")).count();
                let before = count();
                wait_until("more logins get in", || count() >= before + 3);
            }
        };
        wait_for_logins();
        let open = ws1.spawn_as("alice", "open", "exec ssh db1 'echo in; sleep 600'");
        open.wait_for_log("in");

        let mut restarts = Vec::new();
        for host in order.map(|it| &hosts[it]) {
            copy_packages(host, packages());
            let upgrade = host.sh("dpkg -i *.deb");
            assert!(!upgrade.ok().contains("Warning") && upgrade.stderr.is_empty(), "{upgrade}");
            wait_until("the agents are back", is_in_step);
            let times = host.sh("cat /run/restarted; date +%s%N").ok();
            let times: Vec<u128> = times.lines().map(|it| it.parse().unwrap()).collect();
            restarts.push(times[0]..times[1]);
            wait_for_logins();
        }

        for ((host, account, _), each) in ends.into_iter().zip(&logins) {
            host.sh_as(account, "touch stop").ok();
            each.wait();
            for lost in each.log().lines().filter(|it| !it.ends_with(" in")) {
                let times: Vec<u128> =
                    lost.split(' ').take(2).map(|it| it.parse().unwrap()).collect();
                let is_excused = restarts.iter().any(|it| it.start < times[1] && times[0] < it.end);
                assert!(is_excused, "{lost}, with restarts at {restarts:?}");
            }
            host.sh("avouch doctor; ! test -e /etc/ssh/ssh_config.d/00-avouch.conf").ok();
        }
        assert!(open.is_running());
        let kinds = gw.sh("avouch audit verify >&2; avouch audit export").json_lines();
        let count = |kind: &str| kinds.iter().filter(|it| it["kind"] == kind).count();
        let advice = kinds.iter().filter(|event| event["reason"] == "upgrade").count();
        assert_eq!((count("enroll"), count("alert"), advice), (2, 1, 1));
    }
}
