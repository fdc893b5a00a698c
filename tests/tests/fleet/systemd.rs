//! Whose a process is, where systemd starts it: system services, user services and run0.

use avouch_tests::{Fleet, Gateway, Host, wait_until};

const SSH: &str = "ssh -o BatchMode=yes";

/// alice is asmith on db1, which runs systemd, and alice on the other two. All may go everywhere.
struct Site {
    gw: Gateway,
    ws1: Host,
    db1: Host,
    _others: (Fleet, Host, [avouch_tests::Agent; 2]),
}

impl Site {
    fn new() -> Self {
        let fleet = Fleet::new();
        let gw = fleet.gateway("gw");
        let (ws1, db2) = (fleet.host("ws1"), fleet.host("db2"));
        let db1 = fleet.systemd_host("db1");
        for host in [&ws1, &db2] {
            host.add_account("alice", 1000);
            host.start_sshd();
        }
        db1.add_account("asmith", 2000);
        let agents = [gw.enroll(&ws1), gw.enroll(&db2)];
        gw.enroll_under_systemd(&db1);
        gw.admin("user add alice");
        for account in ["alice@ws1", "asmith@db1", "alice@db2"] {
            gw.admin(&format!("user link alice {account}"));
        }
        gw.admin("rule add --from ws1 --to db1; avouch rule add --from db1 --to '*'");
        let two_hops = format!("{SSH} db1 {SSH} db2 true");
        wait_until("two hops work", || ws1.sh_as("alice", &two_hops).succeeded());
        Self { gw, ws1, db1, _others: (fleet, db2, agents) }
    }

    /// The states of the logins into asmith.
    fn logins(&self) -> Vec<String> {
        let rows = self.gw.try_admin("user logins --json").json_lines();
        let hers = rows.iter().filter(|row| row["account"] == "asmith");
        hers.map(|row| row["state"].as_str().unwrap().to_owned()).collect()
    }

    fn runs(&self, pattern: &str) -> bool {
        self.db1.sh(&format!("pgrep -xf '{pattern}'")).succeeded()
    }

    /// Lets this account alone use run0, without a password.
    fn allow_run0(&self, account: &str) {
        let test = format!("if (subject.user == '{account}') return polkit.Result.YES;");
        let rule = format!("polkit.addRule(function (action, subject) {{ {test} }});");
        self.db1.write("/etc/polkit-1/rules.d/10-test.rules", rule);
        self.db1.sh("systemctl restart polkit").ok();
    }
}

#[test]
fn a_system_service_gets_no_ticket_unless_its_link_is_unattended() {
    let Site { gw, db1, .. } = &Site::new();
    gw.admin("role add alice officer --from ws1");
    let as_service = |command: &str| {
        db1.sh(&format!("systemd-run --quiet --wait --pipe --uid asmith {command}"))
    };
    let take_token = format!("{SSH} ws1 avouch token add x --role officer --expires 366d");
    as_service(&take_token).fails_with("Permission denied");
    gw.wait_for_event(&[("origin", "asmith@db1"), ("reason", "unattended")]);

    gw.admin("user link alice asmith@db1 --unattended");
    wait_until("it gets a ticket", || as_service(&format!("{SSH} ws1 true")).succeeded());
    // The role does not name db1.
    as_service(&take_token).fails();
    assert_eq!(gw.admin("token list --json"), "");
}

#[test]
fn a_user_service_stays_its_logins_and_loses_its_tickets_with_that() {
    let site = Site::new();
    let Site { gw, ws1, db1, .. } = &site;
    db1.sh("mkdir -p /var/lib/systemd/linger; touch /var/lib/systemd/linger/asmith").ok();
    db1.write("/tmp/loop", format!("while sleep 0.3; do {SSH} db2 true; echo $? >~/status; done"));
    ws1.sh_as("alice", "ssh db1 systemd-run --user bash /tmp/loop").ok();
    let has_status = |status: u8| db1.sh(&format!("grep -x {status} ~asmith/status")).succeeded();
    wait_until("it gets tickets", || has_status(0));
    wait_until("it is listed", || site.logins() == ["left-behind"]);

    gw.admin("rule remove 1");
    wait_until("it gets none", || has_status(255));
    wait_until("it is listed so", || site.logins() == ["cut-off"]);
    db1.sh("systemctl restart avouch-agent").ok();
    db1.wait_for_agent();
    db1.sh("rm -f ~asmith/status").ok();
    wait_until("it still gets none", || has_status(255));
}

#[test]
fn mosh_is_listed_and_cannot_be_typed_into_once_its_origin_is_revoked() {
    let site = Site::new();
    let Site { gw, ws1, .. } = &site;
    // As the mosh client starts it.
    let server = "LC_ALL=C.UTF-8 mosh-server new -- sh -c 'sleep 700'";
    assert!(
        ws1.sh_as("alice", &format!("ssh -n -tt db1 \"{server}\"")).ok().contains("MOSH CONNECT")
    );
    ws1.sh_as("alice", "ssh db1 'tmux new -d sleep 701'").ok();
    wait_until("both are listed", || site.logins() == ["left-behind"; 2]);

    gw.admin("host revoke ws1");
    wait_until("mosh has ended", || !site.runs("mosh-server.*"));
    assert!(site.runs("sleep 701"));
}

#[test]
fn sudo_works_in_mosh() {
    let Site { gw, ws1, db1, .. } = &Site::new();
    gw.admin("rule add --from ws1 --to db1 --sudo");
    db1.sh("avouch agent install --sudo").ok();
    // mosh-server starts its command once a client has spoken.
    let server = "LC_ALL=C.UTF-8 mosh-server new -- sh -c 'until test -e go; do sleep 0.1; done; sudo -n id -un >said'";
    let said = ws1.sh_as("alice", &format!("ssh -n -tt db1 \"{server}\"")).ok();
    let connect = said.lines().find_map(|line| line.trim().strip_prefix("MOSH CONNECT ")).unwrap();
    let (port, key) = connect.split_once(' ').unwrap();
    wait_until("its ssh has closed", || gw.admin("user logins --json").contains("left-behind"));
    let client =
        format!("stty rows 24 cols 80; MOSH_KEY={key} TERM=xterm mosh-client 127.0.0.1 {port}");
    db1.spawn("mosh", &format!("touch ~asmith/go; sleep 600 | script -qc '{client}' /dev/null"));
    wait_until("it is root", || db1.sh("cat ~asmith/said").stdout == "root\n");
}

#[test]
fn a_lock_leaves_no_failed_unit_and_reports_one_that_comes_back() {
    let site = Site::new();
    let Site { gw, ws1, db1, .. } = &site;
    db1.sh("systemd-run --wait loginctl enable-linger asmith
        systemd-run --unit report --uid asmith -p Restart=always -p StartLimitIntervalSec=0 sleep 704")
        .ok();
    ws1.sh_as("alice", "ssh db1 systemd-run --user -p Restart=always sleep 703").ok();
    wait_until("it runs", || site.runs("(/usr/bin/)?sleep 703"));
    gw.admin("user lock alice --wait");
    wait_until("it has ended", || !site.runs("(/usr/bin/)?sleep 703"));
    gw.wait_for_event(&[("reason", "still-running"), ("account", "asmith")]);
    assert!(gw.admin("user show alice").contains("report.service on db1"));
    assert!(!db1.sh("systemctl --failed").ok().contains("user"));
}

#[test]
fn run0_is_as_sudo_to_the_origin_and_to_a_lock() {
    let site = Site::new();
    let Site { gw, ws1, db1, .. } = &site;
    db1.add_account("admin", 3000);
    site.allow_run0("admin");
    assert_eq!(db1.sh_as("admin", "run0 --pipe -u asmith id -un").ok(), "asmith");
    db1.sh_as("admin", &format!("run0 --pipe -u asmith {SSH} db2 true"))
        .fails_with("Permission denied");
    gw.wait_for_event(&[("kind", "refused"), ("reason", "switched-user")]);

    site.allow_run0("asmith");
    let _login = ws1.spawn_as("alice", "ssh", "exec ssh db1 run0 --pipe sleep 702");
    wait_until("it runs", || site.runs("(/usr/bin/)?sleep 702"));
    gw.admin("user lock alice --wait");
    wait_until("it has ended", || !site.runs("(/usr/bin/)?sleep 702"));
}
