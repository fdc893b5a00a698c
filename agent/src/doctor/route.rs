//! `avouch doctor HOST`: why ssh does not let this person in, one step of the way at a time.

use std::{
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use avouch_protocol::{
    AccountName, Dirs, Refusal, Target,
    local::{self, Reply, Request},
    wire::Prospect,
};
use tokio::{net::TcpStream, time::timeout};

use super::{Finding, Findings, network};
use crate::setup::{self, Effective};

/// It stops at the first fault, since the rest would only follow from it.
pub async fn examine_route(dirs: &Dirs, target: &Target) -> Vec<Finding> {
    let mut findings = Findings::default();
    follow(dirs, target, &mut findings).await;
    findings.0
}

async fn follow(dirs: &Dirs, target: &Target, findings: &mut Findings) -> Option<()> {
    let status = super::status(dirs)
        .and_then(|it| if it.ready { Ok("it is connected".into()) } else { super::well(it) });
    findings.note("agent", status.context("tell an operator of this host")).then_some(())?;
    let settings =
        step(findings, "ssh", ssh_settings(target), |_| "its settings can be read".into())?;
    let host = settings.get("hostname").unwrap_or(target.host.as_str());
    let allowed =
        |it: &Prospect| format!("{} may enter {} on {host}", it.person, list(&it.accounts));
    let prospect =
        step(findings, "access", ask_gateway(dirs, host, target.account.clone()), allowed)?;
    findings.note("ssh_config", check_settings(dirs, &settings, &prospect)).then_some(())?;
    let away = format!(
        "the agent on {host} is not connected, so no ticket can be redeemed there; tell its operator"
    );
    findings
        .note(
            "target",
            prospect.is_connected.then(|| "its agent is connected".into()).context(away),
        )
        .then_some(())?;

    if settings.get("proxyjump").or(settings.get("proxycommand")).is_none() {
        let server = format!("{host}:{}", settings.get("port").unwrap_or("22"));
        let addresses = network::look_up(&server, findings).await?;
        let is_open = timeout(network::PATIENCE, TcpStream::connect(&addresses[..]))
            .await
            .is_ok_and(|it| it.is_ok());
        let closed = format!(
            "{server} takes no connection; sshd is not running there, or a firewall is in the way"
        );
        findings
            .note("sshd", is_open.then(|| format!("{server} takes connections")).context(closed))
            .then_some(())?;
    }
    findings.note("login", log_in(target)).then_some(())
}

fn step<T>(
    findings: &mut Findings,
    check: &'static str,
    result: Result<T>,
    say: impl Fn(&T) -> String,
) -> Option<T> {
    findings.note(check, result.as_ref().map(say).map_err(|error| anyhow!("{error:#}")));
    result.ok()
}

fn ssh(target: &Target, options: &[&str]) -> Command {
    let mut command = Command::new("ssh");
    command.args(options).args(target.account.iter().flat_map(|account| ["-l", account.as_str()]));
    command.arg(target.host.as_str()).stdin(Stdio::null());
    command
}

fn ssh_settings(target: &Target) -> Result<Effective> {
    Effective::from(&mut ssh(target, &["-G"]))
}

fn ask_gateway(dirs: &Dirs, host: &str, account: Option<AccountName>) -> Result<Prospect> {
    let request =
        Request::Prospect { host: host.parse().map_err(|_| Refusal::UnknownHost)?, account };
    match local::ask(&dirs.agent_socket(), &request, local::DEADLINE)? {
        Reply::Prospect(prospect) => Ok(prospect),
        Reply::Refused { reason: Refusal::NoRule } => {
            bail!(
                "no rule lets you in there from here; `avouch whoami` lists where you may go, and an officer can add a rule"
            )
        }
        other => Err(other.into_refusal().into()),
    }
}

fn check_settings(dirs: &Dirs, settings: &Effective, prospect: &Prospect) -> Result<String> {
    const OWN: &str = "take that out of ~/.ssh/config for this host";
    match settings.get("identityagent") {
        Some(socket) if Path::new(socket) == dirs.ssh_agent_socket() => {}
        Some(other) => bail!("IdentityAgent is {other}, so ssh does not ask Avouch; {OWN}"),
        None if setup::own_agent_is_foreign() => {
            bail!("SSH_AUTH_SOCK is another account's agent; unset it")
        }
        None => bail!("ssh is not wired to Avouch; an operator can run `avouch doctor` here"),
    }
    ensure!(
        settings.get("identitiesonly") != Some("yes"),
        "IdentitiesOnly keeps ssh from offering a ticket; {OWN}"
    );
    ensure!(
        settings.get("pubkeyauthentication") != Some("false"),
        "PubkeyAuthentication is off; {OWN}"
    );
    let user = settings.get("user").unwrap_or_default();
    let is_allowed = prospect.accounts.iter().any(|account| account.as_str() == user);
    ensure!(
        is_allowed,
        "ssh asks for the account {user}; name {} instead, with ssh -l or User",
        list(&prospect.accounts)
    );
    Ok(format!("ssh asks Avouch, and for the account {user}"))
}

fn log_in(target: &Target) -> Result<String> {
    let options =
        ["-oBatchMode=yes", "-oConnectTimeout=10", "-oControlPath=none", "-oRemoteCommand=none"];
    let output = ssh(target, &options).arg("true").output()?;
    let said = String::from_utf8_lossy(&output.stderr);
    let last = said.lines().last().unwrap_or_default().trim_end_matches('.');
    ensure!(
        output.status.success(),
        "{last}; its operator can run `avouch doctor` there, and an officer can read why in the audit"
    );
    Ok("a trial login got in".into())
}

fn list(accounts: &[AccountName]) -> String {
    accounts.iter().map(AccountName::as_str).collect::<Vec<_>>().join(" or ")
}
