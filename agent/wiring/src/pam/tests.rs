use proptest::{collection::vec, prelude::*, sample::select};

use super::{control::Code, *};

const REST: &str = "account required pam_unix.so\nsession required pam_unix.so\n";
const DEBIAN: &str =
    "[success=1 default=ignore] pam_unix.so; requisite pam_deny.so; required pam_permit.so";

fn config(sshd: &str, shared: &str) -> Config {
    let files = [("sshd", format!("{sshd}\n{REST}")), ("common-auth", auth(shared))];
    Config::new(files.map(|(name, text)| (Path::new(FOLDERS[0]).join(name), text)))
}

fn auth(lines: &str) -> String {
    lines.split(';').map(|line| format!("auth {}\n", line.trim())).collect()
}

fn text(config: &Config) -> String {
    config.files.values().map(|entries| file::text_of(entries)).collect()
}

fn wired(site: &Config, takes_passwords: bool) -> Result<Config> {
    let mut config = site.clone();
    Wanted { suffix: String::new(), takes_passwords, listed: Vec::new() }.add(&mut config);
    check(&config, takes_passwords).with_context(|| text(&config))?;
    if takes_passwords {
        check_logins_accept(&config)?;
    }
    Ok(config)
}

fn sites_lines(config: &Config) -> String {
    text(config).split_inclusive('\n').filter(|line| !line.contains(MODULE)).collect()
}

/// The modules of the site's that run after an Avouch password, if each of them succeeds.
fn after_acceptance(config: &Config) -> Vec<String> {
    let stack = config.stack("sshd", Phase::Auth);
    let mut at = (0..stack.0.len())
        .find(|at| stack.line(*at).is_some_and(|line| line.has("accept")))
        .unwrap();
    let mut modules = Vec::new();
    while at < stack.0.len() {
        let Some(line) = stack.line(at) else {
            at += 1;
            continue;
        };
        modules.extend((!line.is_ours).then(|| line.module.clone()));
        at = match line.control.on(Code::SUCCESS) {
            control::Action::Done => stack.end_of(at),
            control::Action::Jump(lines) => stack.landing(at, lines.into()).unwrap(),
            _ => at + 1,
        };
    }
    modules
}

#[test]
fn an_avouch_password_passes_over_the_password_check_and_nothing_else() {
    let then_code = "@include common-auth\nauth required pam_oath.so";
    let substack_then_code = "auth substack common-auth\nauth required pam_oath.so";
    for (sshd, shared, expected) in [
        (then_code, DEBIAN, "pam_permit.so pam_oath.so"),
        (then_code, "required pam_unix.so", "pam_oath.so"),
        (
            then_code,
            "required pam_unix.so; required pam_radius_auth.so",
            "pam_radius_auth.so pam_oath.so",
        ),
        (then_code, "sufficient pam_unix.so; required pam_deny.so", ""),
        (substack_then_code, "sufficient pam_unix.so; required pam_deny.so", "pam_oath.so"),
        (substack_then_code, DEBIAN, "pam_permit.so pam_oath.so"),
        ("auth sufficient pam_ldap.so\n@include common-auth", DEBIAN, ""),
        (&format!("auth sufficient pam_u2f.so\n{then_code}"), DEBIAN, "pam_permit.so pam_oath.so"),
        (
            then_code,
            &format!("[success=2 default=ignore] pam_radius_auth.so; {DEBIAN}"),
            "pam_permit.so pam_oath.so",
        ),
    ] {
        let with = wired(&config(sshd, shared), true).unwrap();
        assert_eq!(after_acceptance(&with).join(" "), expected, "{}", text(&with));
    }
}

/// A smart card, a RADIUS server or a module of a vendor's may be all the second factor that a site has.
#[test]
fn what_is_demanded_before_the_password_or_in_its_place_is_never_passed_over() {
    let card =
        "[success=2 ignore=ignore default=die] pam_sss.so allow_missing_name require_cert_auth";
    let only = |module| {
        format!(
            "[success=1 default=ignore] {module}; requisite pam_deny.so; required pam_permit.so"
        )
    };
    for shared in [
        format!("{card}; {DEBIAN}"),
        only("pam_radius_auth.so"),
        only("pam_vendor.so"),
        "required pam_tacplus.so".into(),
    ] {
        let refused = wired(&config("@include common-auth", &shared), true).err();
        assert!(refused.unwrap().to_string().contains("takes no Avouch password"), "{shared}");
    }
    for demand in ["pam_radius_auth.so", "pam_vendor.so", "pam_exec.so expose_authtok /bin/check"] {
        let sshd = format!("auth required {demand}\nauth substack common-auth");
        let with =
            wired(&config(&sshd, "sufficient pam_unix.so; required pam_deny.so"), true).unwrap();
        let stack = with.stack("sshd", Phase::Auth);
        let before =
            stack.0.iter().filter_map(|step| step.line()).take_while(|line| !line.has("accept"));
        assert!(before.into_iter().any(|line| demand.starts_with(&line.module)), "{}", text(&with));
    }
}

#[test]
fn the_accepting_line_is_void_once_an_edit_has_moved_its_goal() {
    let with = wired(&config("@include common-auth", "required pam_unix.so"), true).unwrap();
    assert!(accept::is_right(&with, "sshd"));
    let checker = with.stack("sshd", Phase::Auth).0.pop().unwrap().place;
    let sshd = with.find("sshd").unwrap();
    let after_include = stack::Place { entry: with.files[&sshd].len(), file: sshd };
    for place in [checker, after_include] {
        let edited = with.with_line(Phase::Auth, &place, "required pam_oath.so");
        assert!(!accept::is_right(&edited, "sshd"), "{}", text(&edited));
    }
}

#[test]
fn lines_that_are_passed_counted_or_outdated_are_named() {
    let turn = format!("[{}] pam_avouch.so turn", lines::GUARD);
    for (lines, complaint) in [
        (
            format!("sufficient pam_ldap.so; {turn}; {DEBIAN}"),
            "could check passwords with no limit",
        ),
        (format!("[success=2] pam_rootok.so; {turn}; {DEBIAN}"), "pam_rootok.so`) jumps over"),
        (
            format!("{turn}; {DEBIAN}; [default=done] pam_permit.so # avouch: added"),
            "earlier release",
        ),
        (format!("[success=2 default=die] pam_avouch.so turn; {DEBIAN}"), "earlier release"),
    ] {
        let said = check(&config("@include common-auth", &lines), false).unwrap_err();
        assert!(said.to_string().contains(complaint), "{said}");
    }
}

#[test]
fn a_jump_that_counts_a_line_of_ours_lands_where_it_did_once_that_is_gone() {
    let lines = "[success=3 default=ignore] pam_unix.so; optional pam_avouch.so failed;
        requisite pam_deny.so; optional pam_avouch.so passed; required pam_permit.so";
    let site = config("@include common-auth", DEBIAN);
    assert_eq!(text(&config("@include common-auth", lines).without_ours()), text(&site));
}

fn line() -> impl Strategy<Value = String> {
    let controls = "required,requisite,sufficient,optional,[success=1 default=ignore],\
        [success=2 default=bad],[success=ok default=1],[default=die]";
    let modules = ["unix", "sss", "env", "permit", "deny", "vendor", "oath"];
    (select(controls.split(',').collect::<Vec<_>>()), select(modules.to_vec()))
        .prop_map(|(control, module)| format!("{control} pam_{module}.so"))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        failure_persistence: None,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_stack_is_wired_by_added_lines_that_neither_jump_nor_grant(
        own in vec(line(), 1..3),
        shared in vec(line(), 1..6),
        include in select(vec!["include", "substack"]),
    ) {
        let sshd = format!("{}auth {include} common-auth", auth(&own.join(";")));
        let site = config(&sshd, &shared.join(";"));
        let with = wired(&site, false).unwrap();
        prop_assert_eq!(sites_lines(&with), text(&site));
        prop_assert_eq!(text(&with.without_ours()), text(&site));
        for place in with.ours() {
            let control = &with.files[&place.file][place.entry].line().unwrap().control;
            prop_assert_eq!(control, &control::Control::parse(lines::GUARD));
        }
        if let Ok(with) = wired(&site, true) {
            prop_assert_eq!(sites_lines(&with), text(&site));
        }
    }
}
