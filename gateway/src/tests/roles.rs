//! Where a role works, and what ends with it.

use avouch_api::{Command, Me};
use avouch_protocol::{
    Id, Refusal, SigningKey, Span,
    assertion::Ask,
    wire::{Part, Reply, Request},
};
use serde_json::Value;

use super::{
    live::log_in,
    peer::{Peer, account, ask},
    rig::Rig,
    web::command_from,
};
use crate::officers::credentials::{CredentialKind, actor_of};

/// The role of `caller`, who runs in the login `via` or as a system service.
async fn role_of(host: &mut Peer, caller: &str, via: Option<u64>, is_service: bool) -> Value {
    let bytes = serde_json::to_vec(&Command::from(Me {})).unwrap().into();
    let part = Part { command: Id::random(), offset: 0, bytes, is_last: true };
    let request = Request::Admin { caller: account(caller), part, via, is_service };
    let Ok(Reply::Answer { json }) = host.line.call(request).await else { return Value::Null };
    let answer: Result<Value, String> = serde_json::from_slice(&json).unwrap();
    answer.unwrap_or_default()["rows"][0]["role"].clone()
}

#[tokio::test]
async fn a_system_service_gets_no_ticket_and_no_role_unless_its_link_is_unattended() {
    let rig = Rig::new("").await;
    let (mut ws1, _db1) = rig.with_alice().await;
    rig.admin("role add alice officer --from ws1").await;
    let as_service = || Ask { is_service: true, ..ask("alice", "db1") };
    rig.assert_refused(ws1.vouch(as_service()).await, Refusal::Unattended).await;
    assert_ne!(role_of(&mut ws1, "alice", None, true).await, "officer");
    assert_eq!(
        rig.admin("explain alice@ws1 db1 --service demo --unattended").await["allowed"],
        false
    );

    rig.admin("user link alice alice@ws1 --unattended").await;
    ws1.vouch(as_service()).await.unwrap();
    assert_eq!(role_of(&mut ws1, "alice", None, true).await, "officer");
}

#[tokio::test]
async fn a_role_does_not_work_in_a_login_from_a_host_that_it_does_not_name() {
    let rig = Rig::new("").await;
    let (mut ws1, mut db1) = rig.with_alice().await;
    rig.admin("role add alice officer --from ws1").await;
    let login = log_in((&mut db1, &mut ws1), ("asmith", "alice@ws1"), None).await.unwrap();
    assert_eq!(role_of(&mut ws1, "alice", None, false).await, "officer");
    assert_ne!(role_of(&mut ws1, "alice", Some(login), false).await, "officer");
    rig.admin("role add alice officer --from db1").await;
    assert_eq!(role_of(&mut ws1, "alice", Some(login), false).await, "officer");
}

#[tokio::test]
async fn a_token_and_an_emergency_certificate_end_with_the_role_for_good() {
    let rig = Rig::new("").await;
    let (mut ws1, _db1) = rig.with_alice().await;
    rig.admin("role add alice officer --from ws1").await;
    let made = command_from(&mut ws1, "alice", "token add ci --role officer").await.unwrap();
    assert!(rig.alerts().await.contains(&"new-token".into()));
    let issue = |holder: Option<&str>| {
        let key = avouch_pki::public_key_line(&SigningKey::generate().public());
        rig.execute(avouch_api::EmergencyIssue {
            key,
            to: "db1".parse().unwrap(),
            account: "root".parse().unwrap(),
            lifetime: Span::days(90),
            user: holder.map(|holder| holder.parse().unwrap()),
            why: Default::default(),
        })
    };
    assert!(issue(None).await.err().unwrap().to_string().contains("needs a holder"));
    issue(Some("alice")).await.unwrap();

    rig.admin("role remove alice --from ws1; role add alice officer --from ws1").await;
    let from = "192.0.2.1".parse().unwrap();
    let token = made["token"].as_str().unwrap();
    assert!(actor_of(&rig.gateway, CredentialKind::Token, token, &from).await.is_err());
    assert_ne!(rig.admin("emergency list").await["state"], "in force");
}

#[tokio::test]
async fn a_tokens_end_is_alerted_beforehand() {
    let rig = Rig::new("").await;
    rig.admin("token add okta --role scim").await;
    rig.pass(Span::days(10)).await;
    assert!(!rig.alerts().await.contains(&"token-expiring".into()));
    rig.pass(Span::days(18)).await;
    assert!(rig.alerts().await.contains(&"token-expiring".into()));
}
