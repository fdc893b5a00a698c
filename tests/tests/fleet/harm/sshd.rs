//! Set-ups of sshd.

use super::{BY_KEY, BY_PASSWORD, BY_PASSWORD_ONLY, Case, case};

/// The site's authority has certified `~/other` for the principals `dba` and `git`.
fn with_certificates(db1: &str) -> Case {
    case().db1(db1).alice("ssh-keygen -qs site -I a -n dba,git other.pub")
}

const BY_CERTIFICATE: &str = "ssh -i other -o BatchMode=yes asmith@db1 id -un";
const TEAMS: &str =
    "program teams 'test \"$1\" = \"two words\" && test $(id -un) = nobody && echo dba'
    sshd_config 'TrustedUserCAKeys /keys/site' 'AuthorizedPrincipalsCommandUser nobody' \\
        'AuthorizedPrincipalsCommand /usr/local/bin/teams \"two words\"'";
const KEYS_COMMAND: &str =
    "sshd_config 'AuthorizedKeysCommand /bin/cat /keys/key' 'AuthorizedKeysCommandUser nobody'
    rm ~asmith/.ssh/authorized_keys";
const GITLAB: &str = "useradd -m -p '*' git
    at_end 'Match User git' 'TrustedUserCAKeys /keys/site' 'AuthorizedPrincipalsCommand /bin/echo git' \\
        'AuthorizedPrincipalsCommandUser git'";

fn by_git_certificate(case: Case) -> Case {
    case.same("ssh -i other git@db1 id -un", "git").refused(BY_CERTIFICATE).by_ticket_and_key()
}

cases! {
    a_server_for_keys_only: case()
        .db1("sshd_config 'PasswordAuthentication no'")
        .same(BY_KEY, "asmith")
        .refused(BY_PASSWORD_ONLY);

    algorithms_from_a_hardening_guide: case()
        .db1("sshd_config 'HostKeyAlgorithms ssh-ed25519' 'KexAlgorithms curve25519-sha256' \\
            'PubkeyAcceptedAlgorithms ssh-ed25519,ssh-ed25519-cert-v01@openssh.com,rsa-sha2-512'")
        .by_ticket_and_key();

    no_ed25519_host_key: case()
        .db1("rm /etc/ssh/ssh_host_ed25519_key*")
        .alice("ssh-keyscan db1 >.ssh/known_hosts")
        .by_ticket_and_key();

    the_sites_authority: case()
        .db1("sshd_config 'TrustedUserCAKeys /keys/site'")
        .alice("ssh-keygen -qs site -I a -n asmith other.pub")
        .same(BY_CERTIFICATE, "asmith")
        .refused("ssh -i other -o BatchMode=yes root@db1 id")
        .by_ticket_and_key();

    the_sites_authority_replaced_later: case()
        .db1("cp /keys/key /keys/authority; sshd_config 'TrustedUserCAKeys /keys/authority'")
        .later("cp /keys/site /keys/authority")
        .alice("ssh-keygen -qs site -I a -n asmith other.pub")
        .same(BY_CERTIFICATE, "asmith");

    a_principals_file: with_certificates("echo dba >/keys/asmith
            sed -i '1i TrustedUserCAKeys /keys/site' /etc/ssh/sshd_config; sshd_config 'AuthorizedPrincipalsFile /keys/%u'")
        .same(BY_CERTIFICATE, "asmith")
        .by_ticket_and_key();

    a_principals_command: with_certificates(TEAMS).same(BY_CERTIFICATE, "asmith").by_ticket_and_key();

    a_principals_command_added_later: with_certificates("").later(TEAMS).same(BY_CERTIFICATE, "asmith").by_ticket_and_key();

    a_principals_command_changed_later: with_certificates(TEAMS)
        .later("sed -i 's/two words/other words/' /etc/ssh/sshd_config.d/site.conf")
        .refused(BY_CERTIFICATE)
        .by_ticket_and_key();

    a_keys_command: case().db1(KEYS_COMMAND).by_ticket_and_key();

    a_keys_command_added_later: case().later(KEYS_COMMAND).by_ticket_and_key();

    an_authority_for_git_alone: by_git_certificate(with_certificates(GITLAB));

    an_authority_for_git_alone_added_later: by_git_certificate(with_certificates("").later(GITLAB));

    the_sites_host_certificates: case()
        .db1("cd /etc/ssh; ssh-keygen -qt ed25519 -N '' -f host_authority; ssh-keygen -qt rsa -b 2048 -N '' -f ssh_host_rsa_key
            ssh-keygen -qs host_authority -I db1 -h -n db1 ssh_host_{rsa,ed25519}_key.pub
            sshd_config HostCertificate\\ /etc/ssh/ssh_host_{rsa,ed25519}_key-cert.pub")
        .alice("echo \"@cert-authority db1 $(ssh -i key asmith@db1 cat /etc/ssh/host_authority.pub)\" >known; mv known .ssh/known_hosts")
        .by_ticket_and_key()
        .ticket("ssh -o HostKeyAlgorithms=rsa-sha2-512-cert-v01@openssh.com asmith@db1 id -un", "asmith")
        .same("ssh -F none -o HostKeyAlgorithms=rsa-sha2-512-cert-v01@openssh.com -i key asmith@db1 id -un", "asmith");

    a_second_sshd_that_includes_the_same_files: with_certificates("sshd_config 'AuthorizedPrincipalsFile /keys/principals'; echo dba >/keys/principals")
        .started("printf '%s\\n' 'Include /etc/ssh/sshd_config.d/*.conf' 'UsePAM yes' 'Port 2200' 'PidFile /run/second.pid' \\
            'TrustedUserCAKeys /keys/site' >/etc/ssh/second; /usr/sbin/sshd -f /etc/ssh/second")
        .same("ssh -p 2200 -i other asmith@db1 id -un", "asmith")
        .same("ssh -p 2200 asmith@db1 id -un", "asmith")
        .refused(BY_CERTIFICATE)
        .by_ticket_and_key();

    a_second_sshd_under_another_name: case()
        .started("ln -s sshd /usr/sbin/sftpd; echo '@include common-auth' >/etc/pam.d/sftpd
            printf '%s required pam_permit.so\\n' account session >>/etc/pam.d/sftpd
            /usr/sbin/sftpd -p 2200 -o PidFile=/run/second.pid")
        .same("ssh -p 2200 asmith@db1 id -un", "asmith")
        .same("config 'IdentityFile ~/key'; ssh -p 2200 asmith@db1 id -un", "asmith")
        .by_ticket_and_key();

    two_sshds_with_one_pid_file: case()
        .started("printf '%s\\n' 'UsePAM yes' 'Port 2200' >/etc/ssh/second; /usr/sbin/sshd -f /etc/ssh/second")
        .same("ssh -p 2200 asmith@db1 id -un", "asmith")
        .by_ticket_and_key();

    root_for_forced_commands_only: case()
        .db1(r#"sshd_config 'PermitRootLogin forced-commands-only'; mkdir -p ~/.ssh
            echo "command=\"echo forced\" $(cat /keys/key)" >~/.ssh/authorized_keys"#)
        .same("config 'IdentityFile ~/key'; ssh root@db1 id", "forced")
        .by_ticket_and_key();

    two_tries: case().db1("sshd_config 'MaxAuthTries 2'").by_ticket_and_key();

    a_list_of_users: case()
        .db1("sshd_config 'AllowUsers asmith root'; useradd -m legacy; install -Do legacy /keys/key ~legacy/.ssh/authorized_keys")
        .refused("ssh -i key -o BatchMode=yes legacy@db1 id")
        .by_ticket_and_key();

    a_key_and_then_a_password: case()
        .db1("sshd_config 'AuthenticationMethods publickey,password'")
        .same(BY_KEY, "asmith")
        .refused(BY_PASSWORD_ONLY);

    sftp_in_a_chroot: case()
        .db1("mkdir -p /srv/jail/inside; at_end 'Match User asmith' 'ChrootDirectory /srv/jail' 'ForceCommand internal-sftp'")
        .ticket("echo ls -1 | sftp -q asmith@db1 | tail -n 1", "inside");

    a_forced_command: case().db1("sshd_config 'ForceCommand echo forced'").ticket(BY_PASSWORD, "forced").same(BY_KEY, "forced");

    revoked_keys: case()
        .db1("sshd_config 'RevokedKeys /keys/key'")
        .refused("ssh -i key -o BatchMode=yes asmith@db1 id")
        .ticket(BY_PASSWORD, "asmith");
}
