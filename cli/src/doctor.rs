//! `avouch doctor`.

use std::process::ExitCode;

use anyhow::Result;
use avouch_agent::{Destination, Finding};
use avouch_api::{
    AlertSinks, GatewayList, Layout, Outcome, SinkRow, Source, SourceRow, SourceStatus,
};
use avouch_telemetry::daemon;
use serde_json::json;

use crate::{context::Context, laptop, output::text::plain, terminal};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where ssh gets no ticket, as you give it to ssh
    destination: Option<String>,
    /// Change your ssh config so that IdentityAgent and IdentitiesOnly let tickets through
    #[arg(long, requires = "destination")]
    mend: bool,
    /// The options that you give ssh
    #[arg(last = true, value_name = "SSH_OPTION", requires = "destination")]
    ssh_options: Vec<String>,
}

pub(crate) fn run(context: &mut Context, options: Options) -> Result<ExitCode> {
    let Options { destination, mend, ssh_options } = options;
    let target = destination.map(|name| Destination { name, ssh_options, mend });
    let (dirs, runtime) =
        (&context.dirs, tokio::runtime::Builder::new_current_thread().enable_all().build()?);
    let is_gateway =
        dirs.gateway_state().read_dir().is_ok_and(|mut entries| entries.next().is_some());
    let sign_in = laptop::sign_in(dirs)?;
    let is_laptop = sign_in.is_some();
    let mut findings = terminal::patiently(|| match &target {
        _ if is_laptop => Vec::from_iter(sign_in.map(|it| {
            let access = laptop::access(&it, target.as_ref().map(|it| it.name.as_str()));
            Finding {
                check: "sign-in",
                ok: access.is_ok(),
                detail: access.unwrap_or_else(|it| format!("{it:#}")),
            }
        })),
        Some(target) => daemon::block_on(runtime, avouch_agent::examine_destination(dirs, target)),
        None if is_gateway && !dirs.agent_state().exists() => Vec::new(),
        None => daemon::block_on(runtime, avouch_agent::examine_host(dirs)),
    });
    let is_root = nix::unistd::geteuid().is_root();
    if is_gateway && target.is_none() {
        match gateway(context) {
            Ok(found) => {
                findings.extend([found, sinks(context), source(context)].into_iter().flatten())
            }
            Err(error) => findings.push(fault(format!("{error:#}"))),
        }
        findings.push(gateway_settings(context));
    }

    let line = |it: &Finding| {
        format!(
            "{:<5}  {:<11}  {}",
            if it.ok { "ok" } else { "FAULT" },
            it.check,
            plain(&it.detail)
        )
    };
    let mut outcome = Outcome::default();
    (outcome.rows, outcome.layout) = (
        findings.iter().map(|it| json!(it)).collect(),
        Layout::Lines(findings.iter().map(line).collect()),
    );
    outcome.is_no = findings.iter().any(|it| !it.ok);
    if target.is_none() && !is_root && !is_laptop && dirs.base().is_none() {
        outcome = outcome.noting(
            "Root can check more. To learn why ssh does not let you in, run `avouch doctor HOST`.",
        );
    }
    context.output.show(&outcome)
}

fn fault(detail: String) -> Finding {
    Finding { check: "gateway", ok: false, detail }
}

fn gateway(context: &Context) -> Result<Vec<Finding>> {
    let is_running = std::os::unix::net::UnixStream::connect(context.dirs.admin_socket()).is_ok();
    let rows = context.officer()?.rows(GatewayList {})?;
    let mut findings: Vec<_> = rows.into_iter().flat_map(|row| row.problems).map(fault).collect();
    if !is_running {
        findings.push(fault("it is not running; start it".into()));
    }
    if findings.is_empty() {
        let detail = "it runs, and reaches its store".into();
        findings.push(Finding { check: "gateway", ok: true, detail });
    }
    Ok(findings)
}

fn sinks(context: &Context) -> Vec<Finding> {
    let finding = |SinkRow { sink, last_delivery, backlog, last_error, failing, .. }| {
        let delivery = last_delivery.map_or("none".into(), |time| time.to_string());
        let error = last_error.as_deref().unwrap_or("none");
        let detail =
            format!("{sink}: last delivery {delivery}, backlog {backlog}, last error {error}");
        Finding { check: "sink", ok: !failing, detail }
    };
    let rows = context.officer().and_then(|mut officer| officer.rows(AlertSinks {}));
    rows.into_iter().flatten().map(finding).collect()
}

fn source(context: &Context) -> Vec<Finding> {
    let finding = |SourceRow { source, problem, .. }| {
        let (check, succeeded) = match source {
            Source::Ldap { succeeded, .. } => ("ldap", succeeded),
            Source::Scim { .. } => ("scim", None),
        };
        let when = succeeded.map_or("no time yet".into(), |time| time.to_string());
        Finding {
            check,
            ok: problem.is_none(),
            detail: problem.unwrap_or(format!("the last sync ended at {when}")),
        }
    };
    let rows = context.officer().and_then(|mut officer| officer.rows(SourceStatus {}));
    rows.into_iter().flatten().map(finding).collect()
}

/// This gives root up for the gateway's own account, so it comes last.
fn gateway_settings(context: &Context) -> Finding {
    let checked = avouch_gateway::check_settings(&context.dirs);
    let detail = match &checked {
        Ok(()) => "the gateway's have no mistake".into(),
        Err(error) => format!("{error:#}"),
    };
    Finding { check: "settings", ok: checked.is_ok(), detail }
}
