//! The Debian packages, by the README's own set-up commands.

use std::{fs, path::Path, process::Command};

use avouch_tests::{Fleet, Host, bin_dir, wait_until};

const WIRING: &str = "find /etc/ssh /etc/pam.d /usr/share/pam-configs /usr/lib/*/security -type f | sort | xargs md5sum";

/// Stands in for systemd: it starts a unit's command as the unit's user, and waits to be told that
/// the daemon is ready.
const SYSTEMCTL: &str = include_str!("programs/systemctl.py");

#[track_caller]
fn run(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

fn clean_host(fleet: &Fleet, name: &str, packages: &Path) -> Host {
    let host = fleet.host(name);
    host.sh("rm /usr/bin/avouch /usr/lib/*/security/pam_avouch.so; mkdir -p /run/systemd/system")
        .ok();
    host.write("/usr/bin/systemctl", SYSTEMCTL);
    for file in fs::read_dir(packages).unwrap().map(Result::unwrap) {
        host.write(
            &format!("/root/{}", file.file_name().display()),
            fs::read(file.path()).unwrap(),
        );
    }
    host
}

#[test]
fn the_set_up_guide_works_with_the_packages_and_a_purge_leaves_ssh_and_pam_as_they_were() {
    let out = tempfile::tempdir().unwrap();
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/debian/build");
    run(Command::new(build).env("BUILT", bin_dir()).env("OUT", out.path()));
    run(Command::new("sh")
        .args(["-c", "lintian --allow-root --fail-on error *.deb"])
        .current_dir(&out));

    let fleet = Fleet::new();
    let [gw, ws1, db1] = ["gw", "ws1", "db1"].map(|name| clean_host(&fleet, name, out.path()));
    ws1.add_account("alice", 1000);
    db1.add_account("asmith", 2000);
    db1.start_sshd();
    let before = db1.sh(WIRING).ok();

    let guide = include_str!("../../../README.md").split_once("## Set up a fleet").unwrap().1;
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
