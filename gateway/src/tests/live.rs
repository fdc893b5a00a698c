//! A forwarded login lasts only while its decision would still be yes.

use avouch_protocol::{
    Id, Refusal, ServiceName, Source, Span, Timestamp,
    assertion::Ask,
    inventory::{Inventory, Listed, LiveLogin},
    report::{Entry, Report},
    wire::Request,
};

use super::{
    peer::{Peer, account, ask},
    rig::Rig,
};

/// Logs `caller` in to `ACCOUNT@HOST`, from within the login `via`.
pub(crate) async fn log_in(
    (from, to): (&mut Peer, &mut Peer),
    (caller, target): (&str, &str),
    via: Option<u64>,
) -> Result<u64, Refusal> {
    let ticket = from.vouch(Ask { via, ..ask(caller, target) }).await?;
    Ok(to.redeem(&ticket, target.split('@').next().unwrap()).await?.event)
}

/// Logs alice in to asmith, as sshd would, so that sudo can be granted.
pub(crate) async fn log_in_by_ssh(from: &mut Peer, to: &mut Peer) -> u64 {
    let target = format!("asmith@{}", to.identity.credentials.name);
    let ticket =
        from.vouch(Ask { service: ServiceName::ssh(), ..ask("alice", &target) }).await.unwrap();
    to.redeem_as(&ticket, account("asmith"), "ssh", Id::random()).await.unwrap().event
}

/// The host says that it has these logins, and no others.
pub(crate) async fn list(host: &mut Peer, events: &[u64]) {
    let login = |event: &u64| LiveLogin {
        state: Default::default(),
        used_sudo: false,
        since: Timestamp::now(),
        person: None,
        account: "x".parse().unwrap(),
        service: ServiceName::ssh(),
        port: "192.0.2.1".parse().unwrap(),
        origin: None,
        event: Some(*event),
        session: None,
    };
    let logins = Some(Listed::of(events.iter().map(login).collect()));
    host.line.call(Request::Inventory(Inventory { logins, ..Inventory::default() })).await.unwrap();
}

pub(crate) fn ending(rig: &Rig) -> Vec<(u64, Refusal)> {
    let directory = rig.gateway.store.directory();
    let all = directory.hosts.values().flat_map(|host| directory.endings_on(&host.id));
    let mut all: Vec<_> = all.map(|it| (it.login, it.reason)).collect();
    all.sort_by_key(|it| it.0);
    all
}

/// alice is logged in from ws1 to db1, and from there to db2. Rules 1 and 2 allow those.
async fn two_hops(rig: &Rig) -> ([Peer; 3], [u64; 2]) {
    let (mut ws1, mut db1) = (rig.host("ws1").await, rig.host("db1 --label env=prod").await);
    let mut db2 = rig.host("db2").await;
    rig.admin(
        "user add alice; user link alice a@ws1; user link alice a@db1; user link alice a@db2",
    )
    .await;
    rig.admin("rule add --from ws1 --to env=prod --service demo --for 1h").await;
    rig.admin("rule add --from db1 --to db2 --service demo").await;
    let first = log_in((&mut ws1, &mut db1), ("a", "a@db1"), None).await.unwrap();
    let second = log_in((&mut db1, &mut db2), ("a", "a@db2"), Some(first)).await.unwrap();
    list(&mut db1, &[first]).await;
    list(&mut db2, &[second]).await;
    ([ws1, db1, db2], [first, second])
}

async fn count(rig: &Rig, words: &str) -> u64 {
    rig.try_admin(words).await.unwrap().logins_ending.unwrap()
}

#[tokio::test]
async fn every_kind_of_change_ends_a_login_and_those_made_from_it_and_a_dry_run_only_counts() {
    for (change, reason) in [
        ("rule remove 1", Refusal::NoRule),
        ("user unlink alice a@ws1", Refusal::NoLink),
        ("user link alice a@ws1 --receive-only", Refusal::ReceiveOnly),
        ("host label db1 env=test", Refusal::NoRule),
        ("host revoke ws1", Refusal::HostRevoked),
        ("rule add --from db2 --to ws1 --as a", Refusal::SharedAccount),
        ("user lock alice --timeout 0s", Refusal::Locked),
    ] {
        let rig = Rig::new("").await;
        let (_hosts, [first, second]) = two_hops(&rig).await;
        assert_eq!(count(&rig, &format!("{change} --dry-run")).await, 2, "{change}");
        assert_eq!(ending(&rig), []);
        assert_eq!(count(&rig, change).await, 2, "{change}");
        assert_eq!((ending(&rig)[0], ending(&rig)[1].0), ((first, reason), second));
    }
}

#[tokio::test]
async fn a_login_that_another_rule_allows_goes_on_until_that_runs_out_too() {
    let rig = Rig::new("").await;
    let ([_, mut db1, mut db2], [first, second]) = two_hops(&rig).await;
    rig.admin("rule add --from ws1 --to db1 --service demo --for 2h").await;
    rig.pass(Span::minutes(61)).await;
    assert_eq!(ending(&rig), []);
    rig.pass(Span::minutes(60)).await;
    assert_eq!(ending(&rig), [(first, Refusal::NoRule), (second, Refusal::LoginEnded)]);
    let onward = log_in((&mut db1, &mut db2), ("a", "a@db2"), Some(first)).await;
    assert_eq!(onward, Err(Refusal::LoginEnded));

    // The ending is forgotten at the logout, or when the host no longer lists the login.
    let source = Source::Network { address: [192, 0, 2, 1].into() };
    let entry = Entry { account: account("a"), service: ServiceName::ssh(), source };
    let logout = Report::Logout { entry, login: Some(first), session: None, reason: None };
    db1.report(Id::random(), &[logout]).await;
    list(&mut db2, &[]).await;
    assert_eq!(ending(&rig), []);
}

#[tokio::test]
async fn a_login_that_was_kept_goes_on_until_there_is_another_reason() {
    let rig = Rig::new("").await;
    let (_hosts, [first, second]) = two_hops(&rig).await;
    assert_eq!(count(&rig, "rule remove 1 --keep-logins").await, 0);
    assert_eq!(count(&rig, "user add bob").await, 0);
    assert_eq!(count(&rig, "host revoke ws1 --keep-logins").await, 0);
    assert_eq!(ending(&rig), []);
    assert_eq!(count(&rig, "host revoke ws1").await, 2);
    assert_eq!(ending(&rig), [(first, Refusal::HostRevoked), (second, Refusal::HostRevoked)]);
}

#[tokio::test]
async fn what_a_closed_login_from_a_revoked_host_left_behind_gets_no_ticket() {
    let rig = Rig::new("").await;
    let ([_, mut db1, mut db2], [first, second]) = two_hops(&rig).await;
    list(&mut db1, &[]).await;
    assert_eq!(count(&rig, "host revoke ws1").await, 1);
    assert_eq!(ending(&rig), [(second, Refusal::HostRevoked)]);
    for (via, refusal) in [(Some(first), Some(Refusal::LoginEnded)), (None, None)] {
        assert_eq!(log_in((&mut db1, &mut db2), ("a", "a@db2"), via).await.err(), refusal);
    }
}

#[tokio::test]
async fn a_login_that_is_listed_only_after_the_change_is_ended_then_and_only_by_its_own_host() {
    let [rig, other] = Rig::cluster().await;
    let ([mut ws1, mut db1, mut db2], [first, _]) = two_hops(&rig).await;
    let late = log_in((&mut ws1, &mut db1), ("a", "a@db1"), None).await.unwrap();
    assert_eq!(count(&other, "rule remove 1").await, 2);
    list(&mut db2, &[late]).await;
    assert_eq!(ending(&rig), [(first, Refusal::NoRule)]);
    list(&mut db1, &[first, late]).await;
    assert_eq!(ending(&rig), [(first, Refusal::NoRule), (late, Refusal::NoRule)]);
}

#[tokio::test]
async fn a_host_that_is_replaced_loses_its_logins_and_an_officer_can_end_one() {
    let rig = Rig::new("").await;
    let (_hosts, [first, second]) = two_hops(&rig).await;
    assert!(rig.try_admin("user end-login 1").await.is_err());
    assert_eq!(count(&rig, &format!("user end-login {second}")).await, 1);
    rig.host("ws1 --replace").await;
    assert_eq!(ending(&rig), [(first, Refusal::HostRevoked), (second, Refusal::EndedByOfficer)]);
}
