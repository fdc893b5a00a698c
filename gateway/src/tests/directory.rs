//! Running a directory: files, things that expire, and what a host can reach.

use avouch_api::{ChangeOptions, DirectoryApply, DirectoryImport, Outcome};
use avouch_protocol::{
    Refusal, Span,
    inventory::{Inventory, Listed, LoginAccount},
    wire::Request,
};
use serde_json::{Value, json};

use super::{peer::ask, rig::Rig};

fn options(dry_run: bool) -> ChangeOptions {
    ChangeOptions { dry_run, ..ChangeOptions::default() }
}

pub(super) async fn import(rig: &Rig, csv: &str) -> Result<Value, String> {
    let outcome = rig.execute(DirectoryImport { csv: csv.into(), options: options(false) }).await;
    outcome.map(|mut it| it.rows.remove(0)).map_err(|error| format!("{error:#}"))
}

async fn apply(rig: &Rig, toml: &str, dry_run: bool) -> Result<Vec<String>, String> {
    let outcome = rig
        .execute(DirectoryApply { toml: toml.into(), options: options(dry_run), plan: None })
        .await;
    outcome.map(|it| it.layout.into_lines()).map_err(|error| format!("{error:#}"))
}

async fn text(rig: &Rig, words: &str) -> String {
    rig.admin(words).await["text"].as_str().unwrap().into()
}

#[tokio::test]
async fn a_table_is_found_however_a_spreadsheet_saved_it() {
    for csv in [
        "person,account,host\nzoë,z,ws1\n",
        "\u{feff}Staff, December;;\r\n\r\nHOST; Person ;Account;Notes\r\n;;\r\nWS1;zoë;z;a,b\r\n\r\n",
        "sep=\t\n\"account\"\t\"host\"\t\"person\"\n z \tws1\tzoë",
        "person, \"account\", \"host\"\rzoë, \"z\", \"ws1\",,\r",
    ] {
        let rig = Rig::new("").await;
        import(&rig, csv).await.unwrap();
        assert_eq!(rig.admin("user show zoë").await["links"], json!(["z@ws1"]), "{csv:?}");
    }
}

#[tokio::test]
async fn an_import_is_all_or_nothing_and_names_the_row_and_cause_of_each_error() {
    let rig = Rig::new("").await;
    let rows = [
        "Title",
        "",
        "person,account,host,due",
        "a,x,h",
        "",
        "b,x,h",
        ",y,h",
        "c,y,",
        "d,y,h h",
        "e,,,01/02/2027",
        "f,y,h,,z",
        "Exported on Monday",
    ];
    for ending in ["\n", "\r\n"] {
        let error = import(&rig, &rows.join(ending)).await.unwrap_err();
        let expected = [
            "row 6: x@h belongs to a",
            "row 7: it names no person",
            "row 8: it has an account and no host",
            "row 9: host \"h h\": expected",
            "row 10: due \"01/02/2027\": write the date as",
            "row 11: it has more cells than the header",
            "row 12: it has no ','",
        ];
        assert!(
            error.lines().count() == 8
                && error.lines().skip(1).zip(expected).all(|(line, it)| line.starts_with(it)),
            "{error}"
        );
    }
    assert!(import(&rig, "a,x,h").await.unwrap_err().contains("no row has the headers"));
    rig.execute(DirectoryImport { csv: rows[..4].join("\n"), options: options(true) })
        .await
        .unwrap();
    assert!(rig.gateway.store.directory().people.is_empty());
}

#[tokio::test]
async fn an_export_round_trips_and_importing_it_again_changes_nothing_and_unlocks_no_one() {
    let (rig, other) = (Rig::new("").await, Rig::new("").await);
    let (mut ws1, _) = rig.with_alice().await;
    rig.admin(
        "user add =a;user link =a -- -x@env=prod;user link =a +y@* --vouch --for 9d;user retire =a",
    )
    .await;
    rig.admin(
        "user add b,\"c --sponsor @me --contact b@site.test --due 2099-01-31 --full-name 'Bee",
    )
    .await;
    let exported = text(&rig, "directory export").await;
    import(&other, &exported).await.unwrap();
    assert_eq!(text(&other, "directory export").await, exported);

    ws1.vouch(ask("alice", "db1")).await.unwrap();
    rig.admin("user lock alice").await;
    let unchanged = json!({ "people": 0, "links": 0, "other_changes": 0, "dry_run": false });
    assert_eq!(import(&rig, &exported).await.unwrap(), unchanged);
}

#[tokio::test]
async fn apply_shows_the_difference_and_leaves_locks_and_what_expires() {
    let rig = Rig::new("").await;
    rig.with_alice().await;
    assert_eq!(apply(&rig, &text(&rig, "directory dump").await, false).await.unwrap(), [""; 0]);
    rig.admin("user add eve; user link eve eve@ws1; user lock eve").await;
    rig.admin(
        "user link alice guest@db1 --for 1h; rule add --from ws1 --to db1 --as root --for 1h",
    )
    .await;

    let file = "[people.alice]\nlinks = ['alice@ws1']\n[people.bob]\nvouch = ['bob@*']\ndue = 2099-01-31\n\
        [[rules]]\nfrom = 'ws1'\nto = '*'\nuser = 'bob'";
    let shown = apply(&rig, file, true).await.unwrap();
    let starts = [
        "+ user add bob",
        "- user unlink alice accounts=\"asmith@db1\"",
        "+ user link bob",
        "- rule remove",
        "+ rule add bob",
    ];
    assert!(
        shown.len() == 5 && shown.iter().zip(starts).all(|(line, it)| line.starts_with(it)),
        "{shown:?}"
    );
    assert_eq!(apply(&rig, file, false).await.unwrap(), shown);
    assert_eq!(apply(&rig, file, false).await.unwrap(), [""; 0]);
    assert_eq!(rig.admin("user show eve").await["links"], json!(["eve@ws1"]));

    let stale = DirectoryApply {
        toml: file.into(),
        options: options(false),
        plan: Some(avouch_protocol::Digest::random()),
    };
    assert!(rig.execute(stale).await.is_err());
    for (bad, error) in [
        ("", "no people"),
        ("[people.a]\nlinsk = []", "line 2: people.a.linsk"),
        ("[[rules]]\nfrom='*'\nto='*'\nuser='z'", "rules[0]: there is no person z"),
    ] {
        assert!(apply(&rig, bad, false).await.unwrap_err().contains(error), "{bad}");
    }
}

#[tokio::test]
async fn links_and_rules_stop_working_the_moment_that_they_expire() {
    let rig = Rig::new("").await;
    let (mut ws1, _) = rig.with_alice().await;
    rig.admin("rule add --from * --to * --as root --service demo --for 1h; user link alice guest@ws1 --for 8h").await;
    for (minutes, as_root, as_herself) in [
        (59, None, None),
        (1, Some(Refusal::NoRule), None),
        (7 * 60, Some(Refusal::NoLink), Some(Refusal::NoLink)),
    ] {
        rig.gateway.store.advance_clock(Span::minutes(minutes));
        assert_eq!(ws1.vouch(ask("guest", "root@db1")).await.err(), as_root);
        assert_eq!(ws1.vouch(ask("guest", "db1")).await.err(), as_herself);
    }
    let event = rig.admin("audit list --kind admin").await;
    assert_eq!([&event["action"], &event["actor"]], ["user unlink", "avouch"]);
}

#[tokio::test]
async fn someone_who_is_due_raises_one_alert_and_is_locked_when_overdue() {
    let rig = Rig::new("revalidation.lock_after = '14d'").await;
    rig.admin("user add a --due 30d --sponsor boss; user add b --due 30d").await;
    for (days, alerts) in [(29, 0), (2, 2), (1, 2)] {
        rig.pass(Span::days(days)).await;
        assert_eq!(rig.alerts().await.len(), alerts);
    }
    rig.admin("user revalidate b").await;
    rig.pass(Span::days(14)).await;
    assert_eq!(rig.alerts().await[2..], ["revalidation-overdue"]);
    assert_eq!(rig.admin("user show a").await["standing"], "locked");
    assert_eq!(rig.admin("user show b").await["standing"], "active");
}

#[tokio::test]
async fn reach_follows_hops_through_own_accounts_and_root_and_names_roles() {
    let rig = Rig::new("").await;
    for host in ["ws1", "bastion", "db1", "vault", "far"] {
        rig.host(host).await;
    }
    rig.admin("user add a; user link a a@ws1; user link a a@bastion; user link a r@*").await;
    rig.admin(
        "user add b; user link b b@db1; user link b b@vault; role add b officer --from vault",
    )
    .await;
    rig.admin(
        "rule add --from ws1 --to bastion; rule add --from bastion --to db1 --as root --user a",
    )
    .await;
    rig.admin("rule add --from db1 --to vault --user b; rule add --from far --to *").await;
    let places = async || {
        let Outcome { rows, .. } = rig.try_admin("host reach ws1").await.unwrap();
        let place = |it: &Value| {
            format!("{} {}@{} {}", it["hops"], it["account"], it["host"], it["role"])
                .replace('"', "")
        };
        rows.iter().map(place).collect::<Vec<_>>()
    };
    let all = [
        "1 a@bastion null",
        "1 r@bastion null",
        "2 root@db1 null",
        "3 b@vault null",
        "3 null@null officer",
    ];
    assert_eq!(places().await, all);
    rig.admin("user lock b").await;
    assert_eq!(places().await, all[..3]);
}

#[tokio::test]
async fn a_link_is_suggested_only_where_every_clue_agrees() {
    let rig = Rig::new("").await;
    let (mut ws1, mut db1) = rig.with_alice().await;
    rig.admin("user add bob").await;
    let here = [("al", "ALICE SMITH"), ("bob", ""), ("alice", "Bob"), ("asmith", ""), ("x", "")];
    rig.admin("user set bob --full-name Bob").await;
    for (host, accounts) in [(&mut ws1, &[("alice", "Alice Smith")][..]), (&mut db1, &here)] {
        let account = |(name, full_name): &(&str, &str)| LoginAccount {
            has_no_shell: false,
            name: name.parse().unwrap(),
            uid: 1000,
            full_name: full_name.parse().ok(),
            has_password: false,
        };
        let accounts = Some(Listed::of(accounts.iter().map(account).collect()));
        host.line
            .call(Request::Inventory(Inventory { accounts, ..Inventory::default() }))
            .await
            .unwrap();
    }
    let rows = rig.try_admin("host accounts db1").await.unwrap().rows;
    assert_eq!(
        Value::from_iter(rows.iter().map(|it| it["suggested"].clone())),
        json!(["alice", "bob", null, null, null])
    );
}
