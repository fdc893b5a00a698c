//! Each profile against the values that its source gives.

use super::*;
use crate::password;

fn policy(profile: Profile) -> Policy {
    let (accounts, full_name) = (vec!["ehagens".into(), "al".into()], "Erin M. Hagens-Öst".into());
    Policy { profile, minimum: None, dictionary: false, is_officer: false, accounts, full_name }
}

fn accepts(policy: &Policy, text: &str) -> bool {
    policy.judge(&password(text)).reasons.is_empty()
}

#[test]
fn swamid_counts_bits_by_place_and_demands_three_kinds() {
    let (plain, checked) =
        (policy(Profile::Swamid), Policy { dictionary: true, ..policy(Profile::Swamid) });
    let bits = |policy: &Policy, length: usize| {
        policy.judge(&password(&"Xq7vk2mwz9rjp4hd8bnc5tg"[..length])).bits.unwrap()
    };
    assert_eq!(
        [7, 8, 10, 20, 22].map(|length| bits(&plain, length)),
        [22.0, 24.0, 27.0, 42.0, 44.0]
    );
    assert_eq!([8, 10, 20].map(|length| bits(&checked, length)), [30.0, 32.0, 42.0]);
    assert_eq!(
        ["Åäöåäöå1", "xq7vk2mw", "XQ7VK2MW", "Xqvvkkmw", "Xq7vk2m"].map(|it| accepts(&plain, it)),
        [true, false, false, false, false]
    );
    assert!(accepts(&plain, "Password1") && !accepts(&checked, "Password1"));
    assert!(plain.describe(Language::Sv).contains("minst 8 tecken"));
}

#[test]
fn active_directory_wants_three_classes_and_no_part_of_the_name() {
    let policy = policy(Profile::ActiveDirectory);
    for text in ["Palm tree1", "Ωμέγα777", "パスワードab1", "M.M.m.m."] {
        assert!(accepts(&policy, text), "{text}");
    }
    for text in ["x1EHAGENS", "Xy1erin!", "Xy1!öSTx", "onlylower1", "lower€1234", "Ab1"] {
        assert!(!accepts(&policy, text), "{text}");
    }
}

#[test]
fn domino_is_within_one_of_each_published_example() {
    let examples = "3 password,3 dog,3 fish,4 atof,5 d0gs,5 scAle,6 dogcat,6 lightferret,6 b 4D,7 cat7dog,8 pqlrtmxr,\
        8 wefourkings,10 pAssw0rd,10 pwd46dwp,11 the way we were,12 PwD46dWp,12 GoneWithTheWind,13 4891spyONu,\
        14 thedogisontheporch,15 stRem2pO(),16 thecowjumpedoverthemoon,2 aaaaaaaaaaaa";
    let policy = policy(Profile::Domino);
    let miss = |example: &'static str| {
        let (expected, text) = example.split_once(' ').unwrap();
        let quality = policy.judge(&password(text)).quality.unwrap();
        (quality.abs_diff(expected.parse().unwrap()) > 1).then_some((example, quality))
    };
    assert_eq!(examples.split(',').filter_map(miss).collect::<Vec<_>>(), []);
    assert!(
        accepts(&policy, "pqlrtmxr")
            && !accepts(&Policy { is_officer: true, ..policy }, "pqlrtmxr")
    );
}

#[test]
fn nist_blocks_what_is_common_and_has_no_rule_of_composition() {
    let policy = policy(Profile::Nist);
    for text in [
        "password",
        "P@ssw0rd1",
        "12345678",
        "aaaaaaaaaaaaaaaaaaaa",
        "qwertyuiop",
        "ehagens12",
        "short",
        "",
    ] {
        assert!(!accepts(&policy, text), "{text}");
    }
    assert!(accepts(&policy, "correct horse battery staple") && accepts(&policy, "xqvkmwzrjp"));
}
