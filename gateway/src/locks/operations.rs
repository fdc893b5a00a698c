//! `avouch user lock`, `retire` and `unlock`.

use std::time::Duration;

use anyhow::Result;
use avouch_policy::{Directory, Host, Standing};
use avouch_protocol::{PersonId, Span, inventory::LiveLogin};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::{
    admin::{
        call::AdminCall,
        options::ChangeOptions,
        outcome::{Layout, Outcome},
    },
    directory::{consequences::DRY_RUN, draft::Draft, lookup::find_person},
    hosts::presence::LoginList,
    locks::{changes::Extent, report::LockReport},
};

/// A command that came through an agent must be answered before that gives up.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(100);

#[derive(clap::Args, Serialize, Deserialize)]
pub struct ShutOut {
    /// The person's ID
    pub person: PersonId,
    #[command(flatten)]
    #[serde(flatten)]
    pub options: ChangeOptions,
    /// Leave their detached processes, user services and scheduled jobs running
    #[arg(long)]
    #[serde(default)]
    keep_processes: bool,
    /// Succeed only when every host has taken the lock
    #[arg(long)]
    #[serde(default)]
    pub wait: bool,
    /// How long to wait for hosts; 2s, or 1m with --wait
    #[arg(long, value_name = "TIME")]
    #[serde(default)]
    pub timeout: Option<Span>,
}

impl AdminCall {
    pub(crate) async fn shut_out(&self, who: ShutOut, standing: Standing) -> Result<Outcome> {
        let ShutOut { person, options, keep_processes, wait, timeout } = who;
        let extent = Extent { logins: !options.keep_logins, processes: !keep_processes };
        let deadline =
            Instant::now() + timeout.map_or(LONGEST_WAIT, Span::duration).min(LONGEST_WAIT);
        let open = self.logins_without_tickets().await?;
        let (id, is_dry_run) = (person.clone(), options.dry_run);
        let mut outcome = self
            .change(move |change| {
                let mut draft = Draft::new(change.directory, change.transaction.now, change.actor);
                draft.reason = options.why.reason.clone();
                draft.shut_out(&id, standing, extent)?;
                let is_theirs = |(host, login): &&(Host, LiveLogin)| {
                    let account = draft.directory.presumed(&login.account, host);
                    draft.directory.shut_by(&account, host) == Some(&id)
                };
                let local = open.iter().filter(is_theirs).count();
                let outcome = match is_dry_run {
                    true => draft
                        .preview()
                        .noting(DRY_RUN)
                        .noting(LockReport::forecast(&draft.directory, &id)),
                    false => Outcome::done(format!("{id} is {}.", standing.name())),
                };
                let mut consequences = draft.conclude(change.transaction, &options)?;
                consequences.logins += local;
                Ok(consequences.added_to(outcome, &options))
            })
            .await?;
        if is_dry_run {
            return Ok(outcome);
        }
        match self.report_when_taken(&person, deadline).await {
            Ok(report) => {
                let mut row = json!({
                    "person": person, "standing": standing, "logins_ended": outcome.logins_ending,
                });
                report.add_to(&mut row);
                outcome.notes.insert(1, report.accounts_note());
                outcome.notes.extend(report.notes());
                outcome.is_no = wait && !report.is_taken_everywhere();
                Ok(Outcome { rows: vec![row], layout: Layout::Hidden, ..outcome })
            }
            Err(error) => Ok(Outcome { is_no: wait, ..outcome }.noting(format!(
                "What the hosts have done is not known ({error:#}); see `avouch user show`."
            ))),
        }
    }

    /// There is no point in waiting for a host that is not connected.
    async fn report_when_taken(&self, person: &PersonId, deadline: Instant) -> Result<LockReport> {
        let directory = self.store.current_directory().await?;
        while Instant::now() + LOOK_EVERY < deadline
            && self.awaits_a_host(&directory, person).await?
        {
            sleep(LOOK_EVERY).await;
        }
        self.lock_report(&directory, person).await
    }

    async fn awaits_a_host(&self, directory: &Directory, person: &PersonId) -> Result<bool> {
        let (host_health, number) =
            (self.host_health(None).await?, find_person(directory, person)?.lock_number);
        let is_due =
            |host: &Host| host_health.is_connected(host) && !host_health.has_lock(host, number);
        Ok(directory.hosts.values().any(|host| host.revoked.is_none() && is_due(host)))
    }

    async fn logins_without_tickets(&self) -> Result<Vec<(Host, LiveLogin)>> {
        let (hosts, mut logins) = (self.hosts_by_id(), Vec::new());
        let collect = |id: String, LoginList(listed)| {
            let local = listed.items.into_iter().filter(|login| login.event.is_none());
            logins.extend(local.filter_map(|login| Some(((*hosts.get(&id)?).clone(), login))));
        };
        self.store.scan(collect).await?;
        Ok(logins)
    }
}
