//! Forwarded logins with stock OpenSSH.

use avouch_tests::{Standard, standard};

#[test]
fn ssh_lands_in_the_linked_account() {
    let Standard { gw, ws1, .. } = standard();

    assert_eq!(ws1.sh_as("alice", "ssh db1 id -un").ok(), "asmith");

    gw.wait_for_event(&[("kind", "vouch"), ("person", "alice"), ("origin", "alice@ws1")]);
    gw.wait_for_event(&[
        ("kind", "login"),
        ("person", "alice"),
        ("origin", "alice@ws1"),
        ("account", "asmith"),
        ("host", "db1"),
    ]);
}
