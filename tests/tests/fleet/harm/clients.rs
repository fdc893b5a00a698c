//! Set-ups of the ssh client.

use super::{BY_KEY, BY_PASSWORD, Case, case};

const RESTRICTED: &str =
    r#"echo "restrict,command=\"echo forced\" $(cat /keys/other)" >>~asmith/.ssh/authorized_keys"#;
const OWN_AGENT: &str = "export SSH_AUTH_SOCK=~/own.sock;";
const START_AGENT: &str = "ssh-agent -a ~/own.sock >/dev/null; export SSH_AUTH_SOCK=~/own.sock;";

/// Relays to `~/own.sock`, but like a locked password manager only after 5 s.
const SLOW_AGENT: &str = include_str!("../programs/slow_agent.py");

fn with_config(lines: &str) -> String {
    format!("config {lines}; {BY_PASSWORD}")
}

fn with_own_agent(script: &str) -> String {
    format!("{OWN_AGENT} {script}")
}

fn odd_shells() -> Case {
    case()
        .ticket(&format!("SHELL= {BY_PASSWORD}"), "asmith")
        .ticket(&format!("SHELL=bash {BY_PASSWORD}"), "asmith")
        .ticket(
            &format!("env -i SSH_ASKPASS=$SSH_ASKPASS SSH_ASKPASS_REQUIRE=force {BY_PASSWORD}"),
            "asmith",
        )
        .same(&format!("SHELL=/usr/sbin/nologin {BY_KEY}"), "asmith")
}

fn other_groups() -> Case {
    case()
        .ws1("groupadd docker; usermod -aG docker alice")
        .db1("useradd -m legacy; install -Do legacy /keys/key ~legacy/.ssh/authorized_keys")
        .alice(&format!("{START_AGENT} ssh-add -q key"))
        .by_ticket_and_key()
        .ticket(&format!("sg docker '{BY_PASSWORD}'"), "asmith")
        .ticket(&format!("SHELL=/usr/bin/fish {BY_PASSWORD}"), "asmith")
        .ticket(&format!("SHELL=/usr/bin/tcsh {BY_PASSWORD}"), "asmith")
        .same(&with_own_agent("sg docker 'ssh legacy@db1 id -un'"), "legacy")
        .same(&with_own_agent("ssh legacy@db1 id -un"), "legacy")
}

fn connections() -> Case {
    case()
        .ticket("ssh asmith@DB1 id -un", "asmith")
        .ticket("ssh ssh://asmith@db1:22 id -un", "asmith")
        .ticket("ssh -J asmith@192.0.2.3 asmith@db1 id -un", "asmith")
        .ticket(
            &with_config("'ProxyCommand ssh -o ProxyCommand=none -W %h:%p asmith@db1'"),
            "asmith",
        )
        .ticket(&with_config("'ControlMaster auto' 'ControlPath ~/master'"), "asmith")
        .ticket(&with_config("'PubkeyAuthentication unbound'"), "asmith")
        .same(&with_config("'PreferredAuthentications password'"), "asmith")
        .same(&with_config("'PubkeyAcceptedAlgorithms ssh-ed25519'"), "asmith")
        .same("ssh -F /dev/null asmith@db1 id -un", "asmith")
        .login("ssh asmith@db1 exit 7", None, true)
}

fn forwarded_agent() -> Case {
    case()
        .db1("useradd -m legacy; install -Do legacy /keys/key ~legacy/.ssh/authorized_keys")
        .alice("mkdir -m 0700 .ssh/agent; eval $(ssh-agent -a ~/.ssh/agent/s.8sBqTdz1Xk.agent.pWJhZq0NvB) >/dev/null; ssh-add -q key")
        .same("SSH_AUTH_SOCK=$(echo ~/.ssh/agent/*) ssh legacy@db1 id -un", "legacy")
        .ticket("SSH_AUTH_SOCK=$(echo ~/.ssh/agent/*) ssh -A asmith@db1 'ssh-add -l | wc -l'", "1")
}

/// `bastion` is outside the fleet, and only alice's own agent has the key that opens it.
fn bastions(case: Case) -> Case {
    case.db1("useradd -m legacy; install -Do legacy /keys/key ~legacy/.ssh/authorized_keys
            ssh-keygen -qt ed25519 -N '' -f /etc/ssh/bastion_key")
        .started("/usr/sbin/sshd -f /dev/null -p 2200 -h /etc/ssh/bastion_key -o UsePAM=yes -o PidFile=/run/bastion.pid")
        .alice(&format!("{START_AGENT} ssh-add -q key; ssh-keyscan -p 2200 bastion >>.ssh/known_hosts"))
        .same(&with_own_agent("ssh -o BatchMode=yes -J legacy@bastion:2200 legacy@db1 id -un"), "legacy")
        .same(&with_own_agent("ssh -o BatchMode=yes -J legacy@192.0.2.3 legacy@db1 id -un"), "legacy")
        .ticket(&with_own_agent("ssh -J legacy@bastion:2200 asmith@db1 id -un"), "asmith")
}

const BASTION: &str = "echo 192.0.2.3 bastion >>/etc/hosts";

cases! {
    bastions_with_the_newest_ssh: bastions(case().with_newest_ssh().ws1(&format!("{BASTION}; usermod -aG users alice")));

    // With a dead agent, the link of an account in one group is turned only by a direct ssh.
    bastions_from_an_account_in_one_group_with_the_newest_ssh: bastions(
        case().with_newest_ssh().ws1(BASTION).same(&with_own_agent("ssh legacy@db1 id -un"), "legacy"),
    );

    stock: case().by_every_method();

    a_key_that_is_named_for_the_host_keeps_its_limits: case()
        .db1(RESTRICTED)
        .alice(&format!("{START_AGENT} ssh-add -q other; mkdir dotfiles; printf 'Host db1\\nIdentityFile ~/other\\n' >dotfiles/ssh"))
        .same("ssh -i other asmith@db1 id", "forced")
        .same("ssh asmith@db1 -Tiother id", "forced")
        .same("ssh -o 'identityfile = other' asmith@db1 id", "forced")
        .same(&with_own_agent("ssh -i other.pub asmith@db1 id"), "forced")
        .same(&with_config("'Host db?' 'IdentityFile ~/other'"), "forced")
        .same(&with_config("'Match host db1' 'IdentityFile ~/other'"), "forced")
        .same(&with_config("'Match exec true' 'IdentityFile ~/other'"), "forced")
        .same(&with_config("'Include ~/dotfiles/*'"), "forced")
        .same(&format!("ln -s ~/dotfiles/ssh .ssh/config; {BY_PASSWORD}"), "forced")
        .same("config 'Host backup' 'HostName db1' 'IdentityFile ~/other'; ssh asmith@backup id", "forced")
        .ticket(&with_config("'Host *' 'IdentityFile ~/key'"), "asmith")
        .ticket(&with_config("'Host elsewhere' 'IdentityFile ~/other'"), "asmith");

    rsync_with_a_backup_key_stays_in_its_folder: case()
        .db1(r#"install -d -o asmith /backup; touch ~asmith/kept
            echo "restrict,command=\"rrsync /backup\" $(cat /keys/other)" >>~asmith/.ssh/authorized_keys"#)
        .alice("mkdir src; touch src/file")
        .same("rsync -r -e 'ssh -i other' --delete src/ asmith@db1:; ssh -i key asmith@db1 'ls; ls /backup'", "kept\nfile");

    a_key_that_the_site_names_for_the_host_keeps_its_limits: case()
        .db1(RESTRICTED)
        .ws1("printf 'Host db1\\nIdentityFile ~/other\\n' >/etc/ssh/ssh_config.d/backup.conf")
        .same(BY_PASSWORD, "forced");

    a_certificate_or_a_token_that_is_named_for_the_host_is_used: case()
        .db1("sshd_config 'TrustedUserCAKeys /keys/site'")
        .alice(&format!("{START_AGENT} ssh-add -q other
            ssh-keygen -qs site -I a -n asmith -O force-command='echo forced' other.pub; mv other-cert.pub named"))
        .same(&with_own_agent(&with_config("'Host db1' 'CertificateFile ~/named'")), "forced")
        .same("ssh -I /usr/lib/softhsm/libsofthsm2.so asmith@db1 id -un", "asmith")
        .ticket(&with_config("'PKCS11Provider /usr/lib/softhsm/libsofthsm2.so'"), "asmith");

    a_user_namespace: case()
        .ws1("rm -f /etc/ssh/ssh_config.d/*")
        .same("unshare -Ur ssh -G example.org | grep ^hostname", "hostname example.org")
        .same("SHELL= unshare -Ur ssh -o UserKnownHostsFile=.ssh/known_hosts -i key asmith@db1 id -un", "asmith");

    a_shell_that_runs_nothing: odd_shells();

    a_shell_that_runs_nothing_with_the_newest_ssh: odd_shells().with_newest_ssh();

    another_group: other_groups();

    another_group_with_the_newest_ssh: other_groups().with_newest_ssh();

    other_shells: ["fish", "tcsh", "zsh"].iter().fold(case(), |case, shell| {
        case.ticket(&format!("SHELL=/usr/bin/{shell} {shell} -c '{BY_PASSWORD}'"), "asmith")
    });

    a_go_client_that_knows_the_plain_key: case().same(
        "RCLONE_SFTP_KNOWN_HOSTS_FILE=~/plain rclone -q --config '' --sftp-host db1 --sftp-user asmith --sftp-key-file key lsf :sftp:/keys",
        "key\nother\nsite",
    ).alice("ssh-keyscan db1 >plain");

    an_own_agent_that_is_slow: case()
        .ws1(&format!("cat >/usr/local/bin/slow_agent.py <<'END'\n{SLOW_AGENT}END"))
        .db1("useradd -m legacy; install -Do legacy /keys/key ~legacy/.ssh/authorized_keys")
        .alice(&format!("{START_AGENT} ssh-add -q key; setsid python3 /usr/local/bin/slow_agent.py </dev/null &>/dev/null &
            until test -S slow.sock; do sleep 0.1; done"))
        .same("SSH_AUTH_SOCK=~/slow.sock ssh legacy@db1 id -un", "legacy");

    an_own_agent_with_six_keys_and_the_last_one_right: case()
        .db1("useradd -m legacy; install -Do legacy /keys/key ~legacy/.ssh/authorized_keys")
        .alice(&format!("{START_AGENT} for n in 1 2 3 4 5; do ssh-keygen -qt ed25519 -N '' -f k$n; done; ssh-add -q k? key"))
        .ticket(&with_own_agent(BY_PASSWORD), "asmith")
        .same(&with_own_agent("ssh legacy@db1 id -un"), "legacy");

    a_key_that_is_constrained_to_the_host: case()
        .db1("useradd -m legacy; install -Do legacy /keys/key ~legacy/.ssh/authorized_keys")
        .alice(&format!("{START_AGENT} ssh-keyscan db1 >plain; ssh-add -q -H plain -h db1 key"))
        .same(&with_own_agent("ssh legacy@db1 id -un"), "legacy");

    an_own_agent_under_the_home_folder_and_forwarded: forwarded_agent();

    an_own_agent_under_the_home_folder_and_forwarded_with_the_newest_ssh: forwarded_agent().with_newest_ssh();

    a_password_managers_settings: case()
        .alice(&format!("{START_AGENT} ssh-add -q key"))
        .same(&with_config("'IdentityAgent ~/own.sock'"), "asmith")
        .same(&with_config("'IdentityAgent none'"), "asmith")
        .same(&with_config("'IdentitiesOnly yes'"), "asmith")
        .same(&format!("SOCK=~/own.sock; export SOCK; {}", with_config("'IdentityAgent $SOCK'")), "asmith");

    a_site_that_names_its_own_agent: case()
        .ws1("echo '    IdentityAgent ~/own.sock' >>/etc/ssh/ssh_config")
        .alice(&format!("{START_AGENT} ssh-add -q key"))
        .same(BY_PASSWORD, "asmith");

    keys_are_added_to_the_own_agent: case().alice(START_AGENT).same(
        &with_own_agent("ssh-add -qD; ssh -o AddKeysToAgent=yes -i key asmith@db1 true; ssh-add -l | wc -w"),
        "4",
    );

    another_port_and_an_old_line_in_known_hosts: case()
        .db1("sshd_config 'Port 2222' 'Port 2223' 'Port 22'; ssh-keygen -qt rsa -b 2048 -N '' -f /etc/ssh/ssh_host_rsa_key")
        .alice("{ ssh-keyscan -t ecdsa -p 2222 db1; ssh-keyscan -t rsa -p 2223 db1; } >.ssh/known_hosts")
        .ticket("ssh -p 2222 asmith@db1 id -un", "asmith")
        .ticket("ssh -p 2223 asmith@db1 id -un", "asmith");

    known_hosts_of_the_sites_own: case()
        .ws1("mv ~alice/.ssh/known_hosts /etc/ssh/site_hosts; echo 'GlobalKnownHostsFile /etc/ssh/site_hosts' >/etc/ssh/ssh_config.d/site.conf")
        .by_ticket_and_key();

    a_known_hosts_command_of_the_sites_own: case()
        .ws1("mv ~alice/.ssh/known_hosts /etc/ssh/site_hosts; echo 'KnownHostsCommand /bin/cat /etc/ssh/site_hosts' >/etc/ssh/ssh_config.d/site.conf")
        .by_ticket_and_key();

    ways_of_checking_the_host: [
        "'KnownHostsCommand /bin/cat /home/alice/.ssh/known_hosts' 'UserKnownHostsFile none'",
        "'StrictHostKeyChecking yes' 'CheckHostIP yes'",
        "'StrictHostKeyChecking no' 'UserKnownHostsFile /dev/null'",
        "'HostKeyAlias db1' 'HashKnownHosts yes'",
        "'HostKeyAlgorithms ssh-ed25519' 'CASignatureAlgorithms ssh-ed25519'",
        "'CanonicalizeHostname yes' 'UpdateHostKeys yes'",
    ].iter().fold(case(), |case, lines| case.ticket(&with_config(lines), "asmith"))
        .refused(&with_config("'RevokedHostKeys /home/alice/revoked'"))
        .alice("cut -d ' ' -f 2- .ssh/known_hosts >revoked");

    ways_of_connecting: connections();

    ways_of_connecting_with_the_newest_ssh: connections().with_newest_ssh();

    a_container_on_another_port_of_the_host: case()
        .db1("ssh-keygen -qt ed25519 -N '' -f /etc/ssh/container_key")
        .started("/usr/sbin/sshd -f /dev/null -p 2200 -h /etc/ssh/container_key -o PidFile=/run/container.pid")
        .alice("ssh-keyscan -p 2200 db1 >.ssh/known_hosts")
        .same("ssh -p 2200 asmith@db1 id -un", "asmith");

    a_site_file_that_ends_in_a_block_and_includes_nothing: case()
        .ws1("printf 'Host elsewhere\\n    Port 2\\nMatch user nobody\\n    Port 3' >/etc/ssh/ssh_config")
        .by_ticket_and_key();
}
