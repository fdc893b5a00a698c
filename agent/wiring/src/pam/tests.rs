use proptest::{collection::vec, prelude::*, sample::select};

use super::*;

const REST: &str = "account required pam_unix.so\nsession required pam_unix.so\n";

fn config(sshd: &str, shared: &str) -> Config {
    let files = [("sshd", format!("{sshd}\n{REST}")), ("common-auth", shared.to_owned())];
    Config::new(files.map(|(name, text)| (Path::new(FOLDERS[0]).join(name), text)))
}

fn text(config: &Config) -> String {
    config.files.values().map(|entries| file::text_of(entries)).collect()
}

/// As the next run would read it.
fn reread(config: &Config) -> Config {
    Config::new(config.files.iter().map(|(path, entries)| (path.clone(), file::text_of(entries))))
}

fn wired(site: &Config) -> Result<Config> {
    let mut config = site.clone();
    Wanted { suffix: String::new(), passwords: false }.complete(&mut config);
    let config = reread(&config);
    proof::harmless(site, &config, Change::Adding)
        .and_then(|()| check_wired(&config, false))
        .with_context(|| text(&config))?;
    Ok(config)
}

fn auth(lines: &str) -> String {
    lines.split(';').map(|line| format!("auth {}\n", line.trim())).collect()
}

#[test]
fn the_usual_kinds_of_stack_are_wired_and_unwired_to_the_byte() {
    let stacks = [
        "[success=1 default=ignore] pam_unix.so; requisite pam_deny.so; required pam_permit.so",
        "required pam_unix.so",
        "requisite pam_unix.so; required pam_oath.so",
        "required pam_unix.so; required pam_radius_auth.so",
        "sufficient pam_rootok.so; sufficient pam_ldap.so; required pam_unix.so",
        "sufficient pam_vendor.so; sufficient pam_unix.so; required pam_deny.so",
        "[success=1 default=ignore] pam_unix.so; requisite pam_sss.so; required pam_permit.so",
        "required pam_faillock.so preauth; [success=1 default=bad] pam_unix.so;
         [default=die] pam_faillock.so authfail; sufficient pam_faillock.so authsucc; required pam_deny.so",
        "sufficient pam_unix.so; requisite pam_succeed_if.so uid >= 1000;
         sufficient pam_krb5.so use_first_pass; required pam_deny.so",
        "required pam_env.so; [default=1 ignore=ignore success=ok] pam_usertype.so isregular;
         [default=1 ignore=ignore success=ok] pam_localuser.so; sufficient pam_unix.so nullok;
         [default=1 ignore=ignore success=ok] pam_usertype.so isregular;
         sufficient pam_sss.so forward_pass; required pam_faillock.so authfail; required pam_deny.so",
        "required pam_faillock.so preauth; [success=2 default=ignore] pam_systemd_home.so;
         [success=1 default=bad] pam_unix.so; [default=die] pam_faillock.so authfail; optional pam_permit.so",
    ];
    for shared in stacks.map(auth) {
        for sshd in [
            "@include common-auth",
            "auth substack common-auth\nauth required pam_oath.so",
            "auth sufficient pam_ldap.so\nauth include common-auth",
            "auth [success=1 default=ignore] pam_access.so\nauth substack common-auth\nauth required pam_u2f.so",
        ] {
            let site = config(sshd, &shared);
            let with = wired(&site).unwrap_or_else(|error| panic!("{error:#}"));
            assert_eq!(with.first_line(|line| line.is_ours && line.module != MODULE), None);
            assert_eq!(text(&with.without_ours()), text(&site));
        }
    }
}

#[test]
fn lines_that_skip_miss_or_could_admit_are_named() {
    let turn = |success| {
        format!(
            "[success={success} ignore=ignore module_unknown=ignore default=die] pam_avouch.so turn"
        )
    };
    let debian =
        "[success=1 default=ignore] pam_unix.so; requisite pam_deny.so; required pam_permit.so";
    for (lines, complaint) in [
        (
            format!("{}; {debian}; required pam_oath.so", turn("done")),
            "line 1 (`auth [success=done",
        ),
        (
            format!("sufficient pam_ldap.so; {}; {debian}", turn("2")),
            "pam_ldap.so`) checks passwords",
        ),
        (
            format!("{}; {debian}; [default=done] pam_permit.so # avouch: added", turn("2")),
            "can let anyone in",
        ),
        (format!("required pam_avouch.so turn; {debian}"), "does not go on as"),
    ] {
        let said = check_wired(&config("@include common-auth", &auth(&lines)), false).unwrap_err();
        assert!(said.to_string().contains(complaint), "{said}");
    }
}

fn line() -> impl Strategy<Value = String> {
    let controls = "required,requisite,sufficient,optional,[success=1 default=ignore],\
        [success=2 default=bad],[success=ok default=1],[default=die]";
    let modules = ["unix", "sss", "env", "permit", "deny", "vendor"];
    (select(controls.split(',').collect::<Vec<_>>()), select(modules.to_vec()))
        .prop_map(|(control, module)| format!("auth {control} pam_{module}.so\n"))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_stack_is_refused_or_else_unwired_to_the_byte(lines in vec(line(), 1..6)) {
        let site = config("@include common-auth", &lines.concat());
        let unwired = wired(&site).map_or(site.clone(), |with| with.without_ours());
        prop_assert_eq!(text(&unwired), text(&site));
    }
}
