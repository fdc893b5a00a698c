//! Passwords and codes at the gateway, with time passing and with hosts that lie.

use avouch_api::{AuditVerifyAgainst, GatewayReplaceKey, KeyOptions};
use avouch_password::totp;
use avouch_policy::{PasswordHosts, Record};
use avouch_protocol::{
    Id, Refusal, Span,
    report::Report,
    secrets::{Password, Step, Verdict, Within},
    wire::{Reply, Request, Steps},
};
use avouch_store::Kind;

use super::{
    peer::{Peer, account, ask, attempt},
    rig::Rig,
    web::command_from,
};
use crate::passwords::pool::PoolCaller;

const QUICK: &str = "[passwords]\nhash_time = '0s'\nhash_memory_mib = 19\n";

async fn step(host: &mut Peer, turn: Option<Id>, step: Step) -> Result<Verdict, Refusal> {
    let within = Within { login: Some(avouch_protocol::Fixed([1; 16])), via: None };
    let steps = Steps { account: Some(account("asmith")), turn, within, step };
    let Reply::Verdict(verdict) = host.line.call(Request::Step(steps)).await? else {
        panic!("no verdict")
    };
    Ok(verdict)
}

async fn own_turn(host: &mut Peer, name: &str, for_code: bool) -> (Id, Reply) {
    let turn = Id::random();
    (
        turn,
        host.line
            .call(Request::OwnTurn { attempt: attempt(name, 1), turn, for_code })
            .await
            .unwrap(),
    )
}

fn typed(text: &str) -> Step {
    Step::Password { password: Password::new(text).unwrap(), code: None, for_change: false }
}

/// After any wait is over.
async fn log_in(rig: &Rig, host: &mut Peer, password: &str) -> Result<Verdict, Refusal> {
    rig.gateway.store.advance_clock(Span::minutes(1));
    rig.gateway.wait_cache.clear();
    let (turn, _) = own_turn(host, "asmith", false).await;
    step(host, Some(turn), typed(password)).await
}

/// Gives ws1, db1, and a password that alice has changed to.
async fn with_password(rig: &Rig) -> (Peer, Peer, String) {
    let (ws1, mut db1) = rig.with_alice().await;
    let on = PasswordHosts { hosts: "db1".parse().unwrap(), emergency: "rescue".parse().unwrap() };
    rig.gateway.store.write(|it| it.set(Record::PasswordHosts(on))).await.unwrap();
    let initial = rig.admin("password reset alice").await["password"].as_str().unwrap().to_owned();
    let Ok(Verdict::Right { permit: Some(permit), .. }) = log_in(rig, &mut db1, &initial).await
    else {
        panic!()
    };
    let Ok(Verdict::Offer(offer)) = step(&mut db1, None, Step::Offer { permit }).await else {
        panic!()
    };
    let change = Step::Change { permit, password: Some(offer.password.clone()) };
    assert!(matches!(step(&mut db1, None, change.clone()).await, Ok(Verdict::Done)));
    assert_eq!(step(&mut db1, None, change).await.err(), Some(Refusal::PermitEnded));
    (ws1, db1, offer.password.text().to_string())
}

#[tokio::test]
async fn a_password_warns_then_must_be_changed_then_locks_and_an_unused_one_lapses() {
    let rig = Rig::new(QUICK).await;
    let (_, mut db1, password) = with_password(&rig).await;
    for (days, warns, must_change) in [(320, false, false), (2, true, false), (14, false, true)] {
        rig.gateway.store.advance_clock(Span::days(days));
        let Ok(Verdict::Right { permit, notice }) = log_in(&rig, &mut db1, &password).await else {
            panic!()
        };
        assert_eq!((notice.is_some(), permit.is_some()), (warns, must_change));
    }
    rig.pass(Span::ZERO).await;
    rig.pass(Span::days(30)).await;
    assert_eq!(log_in(&rig, &mut db1, &password).await.err(), Some(Refusal::PasswordLocked));
    assert!(matches!(log_in(&rig, &mut db1, "wrong").await, Ok(Verdict::Wrong)));

    let initial = rig.admin("password reset alice").await["password"].as_str().unwrap().to_owned();
    rig.pass(Span::days(7)).await;
    rig.pass(Span::days(1)).await;
    let events = rig.events(Kind::Password).await.into_iter();
    let ends = events.filter_map(|event| event.action).filter(|it| it == "lock" || it == "lapse");
    assert_eq!(Vec::from_iter(ends), ["lock", "lapse"]);
    assert_eq!(log_in(&rig, &mut db1, &initial).await.err(), Some(Refusal::PasswordLocked));
    assert_eq!(rig.admin("password list").await["state"], "lapsed");
}

#[tokio::test]
async fn a_failure_limit_locks_the_password_and_never_a_forwarded_login() {
    let rig = Rig::new(&format!("{QUICK}expire_after_failures = 2\nlock_after_failures = 3")).await;
    let (mut ws1, mut db1, password) = with_password(&rig).await;
    for state in ["good", "expired", "locked"] {
        log_in(&rig, &mut db1, "wrong").await.unwrap();
        assert_eq!(rig.admin("password list").await["state"], state);
    }
    assert_eq!(log_in(&rig, &mut db1, &password).await.err(), Some(Refusal::PasswordLocked));
    assert_eq!(rig.alerts().await, ["password-failures"; 2]);
    let ticket = ws1.vouch(ask("alice", "db1")).await.unwrap();
    db1.redeem(&ticket, "asmith").await.unwrap();
}

#[tokio::test]
async fn a_host_gets_one_guess_a_turn_and_cannot_clear_the_gateways_failures() {
    let rig =
        Rig::new(&format!("limits = {{ first_wait = '1m', longest_wait = '1h' }}\n{QUICK}")).await;
    let (mut ws1, mut db1, password) = with_password(&rig).await;
    let (turn, reply) = own_turn(&mut ws1, "alice", false).await;
    assert!(matches!(reply, Reply::Granted));
    assert_eq!(step(&mut ws1, Some(turn), typed(&password)).await.err(), Some(Refusal::TurnEnded));
    ws1.report(
        Id::random(),
        &[Report::Guess { attempt: attempt("alice", 1), turn: Some(turn), passed: true }],
    )
    .await;

    let (turn, _) = own_turn(&mut db1, "asmith", false).await;
    assert!(matches!(step(&mut db1, Some(turn), typed("wrong")).await, Ok(Verdict::Wrong)));
    assert_eq!(step(&mut db1, Some(turn), typed(&password)).await.err(), Some(Refusal::TurnEnded));
    let lie = |turn| Report::Guess { attempt: attempt("asmith", 1), turn, passed: true };
    db1.report(Id::random(), &[lie(None), lie(Some(turn))]).await;
    assert!(matches!(own_turn(&mut db1, "asmith", false).await.1, Reply::Wait { .. }));
    log_in(&rig, &mut db1, &password).await.unwrap();
    assert!(rig.admin("limit list").await.is_null());
}

#[tokio::test]
async fn with_the_pool_full_a_stranger_gets_no_turn_and_the_owner_still_logs_in() {
    let rig = Rig::new(QUICK).await;
    let (_, mut db1, password) = with_password(&rig).await;
    let from_elsewhere =
        || Request::OwnTurn { attempt: attempt("asmith", 2), turn: Id::random(), for_code: false };

    let taken = rig.gateway.pool.fill_for(PoolCaller::Stranger);
    assert_eq!(db1.line.call(from_elsewhere()).await.err(), Some(Refusal::Throttled));
    assert!(matches!(log_in(&rig, &mut db1, &password).await, Ok(Verdict::Right { .. })));
    drop(taken);
    assert!(matches!(db1.line.call(from_elsewhere()).await, Ok(Reply::Wanted { is_decoy: false })));
}

#[tokio::test]
async fn a_good_login_moves_a_password_to_the_current_scheme_and_key() {
    let rig = Rig::new(QUICK).await;
    let (_, db1, password) = with_password(&rig).await;
    rig.admin("password rotate-key").await;
    let state = rig.dirs.gateway_state();
    let same_store = move |dirs: &avouch_protocol::Dirs| {
        std::os::unix::fs::symlink(state, dirs.gateway_state()).unwrap()
    };
    let rig = Rig::start(&format!("{QUICK}function = 'pbkdf2'"), same_store).await;
    let mut db1 = Peer::greet(&rig, &db1.identity).await.unwrap();
    for (text, function, key) in
        [("wrong", "argon2id", 0), (&password, "pbkdf2", 1), (&password, "pbkdf2", 1)]
    {
        let verdict = log_in(&rig, &mut db1, text).await.unwrap();
        assert_eq!(matches!(verdict, Verdict::Right { .. }), text != "wrong");
        let listed = rig.admin("password list").await;
        assert_eq!(
            (&listed["scheme"]["function"], &listed["key_version"]),
            (&function.into(), &key.into())
        );
    }
}

#[tokio::test]
async fn a_code_is_good_once_across_gateways() {
    let [one, other] = &Rig::cluster().await;
    let (_, mut db1) = one.with_alice().await;
    let mut there = Peer::greet(other, &db1.identity).await.unwrap();
    let guess = async |host: &mut Peer, guess| {
        let (turn, _) = own_turn(host, "asmith", true).await;
        step(host, Some(turn), guess).await.unwrap()
    };
    let token =
        Password::new(one.admin("code invite alice").await["token"].as_str().unwrap()).unwrap();
    let Verdict::NewSecret { uri } = guess(&mut db1, Step::Enrol { proof: token }).await else {
        panic!()
    };
    let secret = data_encoding::BASE32_NOPAD
        .decode(uri.text().split(['=', '&']).nth(1).unwrap().as_bytes())
        .unwrap();
    let now = avouch_protocol::Timestamp::now().seconds() / 30;
    let code = |step| Password::new(format!("{:06}", totp::code(&secret, step))).unwrap();

    assert!(matches!(guess(&mut there, Step::Enrol { proof: code(now) }).await, Verdict::Done));
    assert!(matches!(guess(&mut db1, Step::Confirm { code: code(now + 1) }).await, Verdict::Done));
    assert!(matches!(
        guess(&mut there, Step::Confirm { code: code(now + 1) }).await,
        Verdict::Wrong
    ));
}

#[tokio::test]
async fn one_host_cannot_fill_the_pool_for_another() {
    let rig = Rig::new(QUICK).await;
    let (ws1, mut db1, password) = with_password(&rig).await;
    let _taken = rig.gateway.pool.fill_for(PoolCaller::Known(ws1.identity.credentials.id));
    assert!(matches!(log_in(&rig, &mut db1, &password).await, Ok(Verdict::Right { .. })));
    let _own = rig.gateway.pool.fill_for(PoolCaller::Known(db1.identity.credentials.id));
    assert!(matches!(own_turn(&mut db1, "asmith", false).await.1, Reply::Queued));
}

#[tokio::test]
async fn a_right_password_clears_no_wrong_codes() {
    let rig = Rig::new(&format!("limits.forget_after = '1d'\n{QUICK}")).await;
    let (_, mut db1, password) = with_password(&rig).await;
    for failures in 1..=5 {
        rig.pass(Span::minutes(1)).await;
        let (turn, _) = own_turn(&mut db1, "asmith", true).await;
        let guess = Step::Enrol { proof: Password::new("000000").unwrap() };
        assert!(matches!(step(&mut db1, Some(turn), guess).await, Ok(Verdict::Wrong)));
        assert!(matches!(log_in(&rig, &mut db1, &password).await, Ok(Verdict::Right { .. })));
        assert_eq!(rig.admin("limit list").await["failures"], failures);
    }
    assert_eq!(rig.alerts().await, ["repeated-failures"]);
}

#[tokio::test]
async fn only_a_forwarded_login_that_is_new_and_follows_the_reset_claims_a_password() {
    let rig = Rig::new(QUICK).await;
    let (mut ws1, mut db1, _) = with_password(&rig).await;
    let mut forward = async |db1: &mut Peer| {
        let ticket = ws1.vouch(ask("alice", "db1")).await.unwrap();
        db1.redeem(&ticket, "asmith").await.unwrap().event
    };
    let claim = async |db1: &mut Peer, login| {
        rig.pass(Span::minutes(1)).await;
        let (turn, within) = (
            Some(own_turn(db1, "asmith", false).await.0),
            Within { login: None, via: Some(login) },
        );
        let step = Step::Password { password: Password::default(), code: None, for_change: true };
        db1.line.call(Request::Step(Steps { account: None, turn, within, step })).await.err()
    };
    let before = forward(&mut db1).await;
    rig.pass(Span::seconds(1)).await;
    rig.admin("password reset alice --claim").await;
    let after = forward(&mut db1).await;
    assert_eq!(claim(&mut db1, before).await, Some(Refusal::NeedsForwardedLogin));
    assert_eq!(claim(&mut db1, after).await, None);
    rig.pass(Span::minutes(15)).await;
    assert_eq!(claim(&mut db1, after).await, Some(Refusal::NeedsForwardedLogin));
}

#[tokio::test]
async fn passwords_codes_and_the_audit_outlast_each_new_master_key_unless_the_old_was_stolen() {
    let rig = Rig::new(QUICK).await;
    let (_, mut db1, password) = with_password(&rig).await;
    let guess = async |db1: &mut Peer, guessed| {
        rig.gateway.store.advance_clock(Span::minutes(1));
        let (turn, _) = own_turn(db1, "asmith", true).await;
        step(db1, Some(turn), guessed).await
    };
    let proof =
        Password::new(rig.admin("code invite alice").await["token"].as_str().unwrap()).unwrap();
    let Ok(Verdict::NewSecret { uri }) = guess(&mut db1, Step::Enrol { proof }).await else {
        panic!()
    };
    let secret = data_encoding::BASE32_NOPAD
        .decode(uri.text().split(['=', '&']).nth(1).unwrap().as_bytes())
        .unwrap();
    let code = async || {
        let step = rig.gateway.store.now().await.unwrap().seconds() / 30 + 2;
        Password::new(format!("{:06}", totp::code(&secret, step))).unwrap()
    };
    guess(&mut db1, Step::Enrol { proof: code().await }).await.unwrap();
    let first_key = rig.admin("pki status").await["audit_key"].take();
    let rotate = async |stolen| {
        let options = KeyOptions { stolen, force: false };
        rig.execute(GatewayReplaceKey { key: None, options }).await.unwrap();
    };
    for _ in 0..2 {
        rotate(false).await;
        assert!(matches!(log_in(&rig, &mut db1, &password).await, Ok(Verdict::Right { .. })));
        assert!(matches!(
            guess(&mut db1, Step::Confirm { code: code().await }).await,
            Ok(Verdict::Done)
        ));
        let verified = rig.admin("audit verify").await;
        assert!(verified["verified"] == true && verified["key"] != first_key);
        let key = serde_json::from_value(first_key.clone()).unwrap();
        let by_first = AuditVerifyAgainst { key, checkpoint: None };
        assert!(!rig.execute(by_first).await.unwrap().is_no);
    }
    rotate(true).await;
    assert_eq!(log_in(&rig, &mut db1, &password).await.err(), Some(Refusal::NeedsForwardedLogin));
    assert_eq!(
        guess(&mut db1, Step::Confirm { code: code().await }).await.err(),
        Some(Refusal::NoCodes)
    );
}

#[tokio::test]
async fn a_password_skips_no_request_and_leaving_the_group_that_must_ask_opens_nothing() {
    let rig = Rig::new(QUICK).await;
    let (mut ws1, mut db1, password) = with_password(&rig).await;
    rig.admin("group add oncall; group join oncall alice; group add leads").await;
    rig.admin("rule add --from ws1 --to db1 --group oncall --on-request --approvers leads").await;
    assert_eq!(log_in(&rig, &mut db1, &password).await.err(), Some(Refusal::NeedsRequest));

    rig.admin("user add bob; user link bob bob@ws1; group join leads bob").await;
    command_from(&mut ws1, "alice", "request add db1 --for 1h --reason why").await.unwrap();
    command_from(&mut ws1, "bob", "request approve 1").await.unwrap();
    assert!(matches!(log_in(&rig, &mut db1, &password).await, Ok(Verdict::Right { .. })));

    rig.admin("group leave oncall alice").await;
    assert_eq!(log_in(&rig, &mut db1, &password).await.err(), Some(Refusal::NoRule));
}
