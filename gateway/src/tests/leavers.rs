//! A lock shuts every account that its person holds or has held.

use std::collections::{BTreeMap, BTreeSet};

use avouch_protocol::{
    Account, Refusal, ServiceName, Source, Span, frame,
    inventory::{Inventory, Listed, LoginAccount},
    report::Entry,
    view::{FleetView, HostView},
    wire::{HeldViews, Reply, Request},
};
use proptest::prelude::*;
use serde_json::json;

use super::{
    live,
    peer::{Peer, account, ask},
    rig::Rig,
};

const LOCK: &str = "user lock alice --timeout 0s";

/// Whether the gateway lets a login by key in. The list that the host keeps must agree.
async fn admits(rig: &Rig, host: &mut Peer, account: Account) -> bool {
    let is_listed = views(rig, host).1.locked.iter().any(|lock| lock.covers(&account));
    let source = Source::Network { address: [192, 0, 2, 1].into() };
    let entry = Entry { account, service: ServiceName::ssh(), source };
    let is_admitted = host.line.call(Request::Admit(entry)).await.is_ok();
    assert_eq!(is_admitted, !is_listed);
    is_admitted
}

fn views(rig: &Rig, host: &Peer) -> (FleetView, HostView) {
    let (gateway, directory) = (&rig.gateway, rig.gateway.store.directory());
    let host = directory.host(&host.identity.credentials.name).unwrap();
    match gateway.views.news(gateway, &directory, host, HeldViews::default()) {
        Reply::View { fleet: Some(fleet), host: Some(host), .. } => {
            (frame::decode(&fleet).unwrap(), frame::decode(&host).unwrap())
        }
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn an_account_stays_shut_however_its_link_went_until_it_is_opened_on_purpose() {
    for (link, going) in [
        ("x@db1", "user unlink alice x@db1"),
        ("x@db1 --for 1h", "user list"),
        ("x@*", "user unlink alice x@*"),
        ("x@env=prod", "host label db1 env=test"),
        ("x@env=prod", "user unlink alice x@env=prod; host label db1 --remove env"),
        ("x@env=prod", "user list"),
    ] {
        for opening in ["user release x@db1", "user release x@*", "user unlock alice"] {
            let rig = Rig::new("").await;
            let mut db1 = rig.host("db1 --label env=prod").await;
            rig.admin(&format!("user add alice; user add bob; user link alice {link}; {going}"))
                .await;
            rig.pass(Span::days(1)).await;
            assert!(admits(&rig, &mut db1, account("x")).await);
            rig.admin(LOCK).await;
            assert!(!admits(&rig, &mut db1, account("x")).await, "{link}; {going}");
            assert_eq!(rig.admin("user show alice").await["accounts_shut"], json!(["x@db1"]));
            rig.admin("user link bob x@db1").await;
            assert!(!admits(&rig, &mut db1, account("x")).await, "{link}; {going}; a new link");
            rig.admin(opening).await;

            assert!(admits(&rig, &mut db1, account("x")).await, "{link}; {going}; {opening}");
        }
    }
}

#[tokio::test]
async fn an_account_that_was_never_hers_or_has_a_new_uid_or_uid_0_is_not_shut() {
    let rig = Rig::new("").await;
    let (mut db1, mut db2) = (rig.host("db1 --label env=prod").await, rig.host("db2").await);
    rig.admin("user add alice; user link alice x@env=prod; user link alice root@db1").await;
    rig.admin("user link alice unused@db1").await;
    assert!(admits(&rig, &mut db1, account("x")).await);
    rig.admin("user unlink alice x@env=prod; host label db2 env=prod").await;
    rig.pass(Span::seconds(1)).await;
    let mut db3 = rig.host("db3 --label env=prod").await;
    assert_eq!(rig.admin(LOCK).await["shared_accounts"], json!(["root@db1"]));
    for uid in [1000, 1001] {
        let (name, full_name) = ("unused".parse().unwrap(), None);
        let accounts = Some(Listed::of(vec![LoginAccount {
            has_no_shell: false,
            name,
            uid,
            full_name,
            has_password: false,
        }]));
        db1.line
            .call(Request::Inventory(Inventory { accounts, ..Inventory::default() }))
            .await
            .unwrap();
    }
    for name in ["x", "unused"] {
        assert!(!admits(&rig, &mut db1, account(name)).await);
        assert!(admits(&rig, &mut db1, Account { uid: 1001, ..account(name) }).await);
    }
    assert!(admits(&rig, &mut db1, account("root")).await);
    assert!(
        admits(&rig, &mut db2, account("x")).await && admits(&rig, &mut db3, account("x")).await
    );
}

#[tokio::test]
async fn no_one_else_enters_or_leaves_by_a_shut_account() {
    let rig = Rig::new("").await;
    let (mut ws1, mut db1) = rig.with_alice().await;
    rig.admin("user add bob; user link bob bob@ws1; user unlink alice asmith@db1").await;
    rig.admin("rule add --from ws1 --to db1 --as asmith --service demo").await;
    rig.admin(LOCK).await;
    let ticket = ws1.vouch(ask("bob", "asmith@db1")).await.unwrap();
    rig.assert_refused(db1.redeem(&ticket, "asmith").await, Refusal::AccountShut).await;
    let lines =
        rig.try_admin("explain bob@ws1 db1 --service demo").await.unwrap().layout.into_lines();
    assert!(lines.contains(&"asmith@db1 is shut by the lock on alice.".into()), "{lines:?}");
    assert!(!views(&rig, &db1).1.locked[0].ends_processes);
    assert!(rig.try_admin("user release bob@ws1").await.is_err());
}

#[tokio::test]
async fn those_who_are_due_are_listed_with_the_longest_overdue_first() {
    let rig = Rig::new("").await;
    rig.admin("user add a --due 20d; user add b --due 1d; user add c --due 90d; user add d").await;
    rig.pass(Span::days(2)).await;
    let rows = rig.try_admin("user due").await.unwrap().rows;
    let listed: Vec<_> = rows.iter().map(|it| json!([it["person"], it["overdue"]])).collect();
    assert_eq!(listed, [json!(["b", true]), json!(["a", false])]);
}

const PEOPLE: [&str; 2] = ["p", "q"];
const NAMES: [&str; 2] = ["x", "y"];
const HOSTS: [&str; 2] = ["h1", "h2"];

#[derive(Debug, Clone)]
enum Step {
    Admin(String),
    Wait,
    LogIn(usize, usize, &'static str, &'static str),
}

fn step() -> impl Strategy<Value = Step> {
    let pick = |words: &[&'static str]| proptest::sample::select(words.to_vec());
    let hosts = || pick(&["h1", "h2", "env=a", "*"]);
    let admin =
        (0..14, pick(&PEOPLE), pick(&NAMES), hosts(), pick(&HOSTS), pick(&["", "--for 1h"]));
    let admin = admin.prop_map(|(kind, person, name, hosts, host, time)| {
        Step::Admin(match kind {
            0..4 => format!("user link {person} {name}@{hosts} --vouch {time}"),
            4..6 => format!("user unlink {person} {name}@{hosts}"),
            6 => format!("user lock {person} --timeout 0s"),
            7 => format!("user unlock {person}"),
            8 if time.is_empty() && name == "x" => format!("user retire {person} --timeout 0s"),
            8 | 9 => format!("user release {name}@{hosts}"),
            10 => format!("host label {host} env=a"),
            11 => format!("host label {host} env=b"),
            12 => format!("rule add --from * --to {hosts} --as {name} --service demo {time}"),
            _ => format!("rule remove {}", 2 + name.len()),
        })
    });
    let log_in = (0..2usize, pick(&NAMES), pick(&NAMES));
    let log_in = log_in.prop_map(|(from, caller, into)| Step::LogIn(from, 1 - from, caller, into));
    prop_oneof![8 => admin, 1 => Just(Step::Wait), 3 => log_in]
}

/// Who has held each account since an officer last gave it to someone else or released it. It is
/// worked out from the commands, and from whom the links give each account to after every one.
type Model = BTreeMap<(&'static str, &'static str), BTreeSet<String>>;

fn update(model: &mut Model, rig: &Rig, done: &str) {
    let (directory, words) = (rig.gateway.store.directory(), Vec::from_iter(done.split(' ')));
    let handed_over = match words[..] {
        ["user", "link", _, accounts, ..] | ["user", "release", accounts] => {
            accounts.split_once('@')
        }
        _ => None,
    };
    for (name, host_name) in NAMES.into_iter().flat_map(|name| HOSTS.map(|host| (name, host))) {
        let host = directory.host(&host_name.parse().unwrap()).unwrap();
        let holders = model.entry((name, host_name)).or_default();
        let link = directory.deciding_link(&name.parse().unwrap(), host);
        if handed_over.is_some_and(|it| it.0 == name && host.is_among(&it.1.parse().unwrap())) {
            holders.clear();
        }
        if link.is_some_and(|link| !link.accounts.hosts.is_pattern()) {
            holders.clear();
        }
        holders.extend(link.map(|link| link.person.to_string()));
    }
}

async fn no_way_in_after(steps: Vec<Step>) {
    let rig = Rig::new("").await;
    let mut hosts = [rig.host("h1 --label env=a").await, rig.host("h2").await];
    rig.admin("user add p; user add q; rule add --from * --to * --service demo").await;
    let (mut model, mut logins) = (Model::new(), Vec::new());
    for step in steps {
        match step {
            Step::Wait => rig.pass(Span::minutes(61)).await,
            Step::Admin(words) if rig.try_admin(&words).await.is_ok() => {
                update(&mut model, &rig, &words)
            }
            Step::Admin(_) => {}
            Step::LogIn(from, to, caller, into) => {
                let asked = ask(caller, &format!("{into}@{}", HOSTS[to]));
                if let Ok(ticket) = hosts[from].vouch(asked).await
                    && let Ok(login) = hosts[to].redeem(&ticket, into).await
                {
                    assert!(!rig.gateway.store.directory().is_shut_out(&login.person));
                    logins.push((to, login.event, login.person));
                    let here: Vec<_> =
                        logins.iter().filter(|it| it.0 == to).map(|it| it.1).collect();
                    live::list(&mut hosts[to], &here).await;
                }
            }
        }
        update(&mut model, &rig, "");
        let directory = rig.gateway.store.directory();
        for (&(name, host), holders) in &model {
            if holders.iter().any(|person| directory.is_shut_out(&person.parse().unwrap())) {
                let peer = &mut hosts[usize::from(host == "h2")];
                assert!(!admits(&rig, peer, account(name)).await, "{name}@{host} is open");
                assert!(peer.vouch(ask(name, host)).await.is_err(), "{name}@{host} vouches");
            }
        }
        for (_, event, person) in logins.iter().filter(|it| directory.is_shut_out(&it.2)) {
            assert!(directory.is_ending(*event) && views(&rig, &hosts[0]).0.ended.contains(person));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn after_any_commands_and_any_time_a_locked_person_has_no_way_in(
        steps in proptest::collection::vec(step(), 5..40),
    ) {
        tokio::runtime::Runtime::new().unwrap().block_on(no_way_in_after(steps));
    }
}

#[tokio::test]
async fn a_shut_account_stays_shut_on_the_next_host_of_the_name() {
    for link in
        ["user link alice alice@db1", "group add ops; group join ops alice; group link ops db1"]
    {
        let rig = Rig::new("").await;
        let mut db1 = rig.host("db1").await;
        rig.admin(&format!("user add alice; {link}; {LOCK}")).await;
        assert!(!admits(&rig, &mut db1, account("alice")).await);
        drop(db1);
        rig.wait_until_gone("db1").await;
        rig.admin("host forget db1").await;
        rig.pass(Span::minutes(1)).await;
        let mut db1 = rig.host("db1").await;
        assert!(!admits(&rig, &mut db1, account("alice")).await, "{link}");
        rig.admin("user release alice@db1").await;
        assert!(admits(&rig, &mut db1, account("alice")).await, "{link}");
    }
}

#[tokio::test]
async fn leaving_a_group_does_not_make_the_gateway_forget_an_earlier_link() {
    let rig = Rig::new("").await;
    let mut db1 = rig.host("db1").await;
    rig.admin("user add alice; user link alice alice@db1; user unlink alice alice@db1").await;
    rig.admin("rule add --from db1 --to db1 --as alice; group add ops; group link ops db1").await;
    rig.admin(&format!("{LOCK}; group join ops alice; group leave ops alice")).await;
    assert!(!admits(&rig, &mut db1, account("alice")).await);
}
