//! `avouch user lock`, `retire` and `unlock`.

use std::time::Duration;

use avouch_api::{Done, LockRow, Outcome, Perform, ShutOut, UserLock, UserRetire, UserUnlock};
use avouch_policy::{Host, Standing};
use avouch_protocol::{PersonId, Span, inventory::LiveLogin};
use tokio::time::{Instant, sleep};

use crate::{
    admin::call::{AdminCall, Change},
    directory::{consequences::DRY_RUN, lookup::find_person},
    error::{Error, Result},
    hosts::health::HostHealth,
    locks::{changes::Extent, report::LockReport},
    logins::listing::listed_logins,
};

/// A command that came through an agent must be answered before that gives up.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(100);

impl Perform<UserLock, Error> for AdminCall {
    async fn perform(&self, UserLock { who }: UserLock) -> Result<Outcome<LockRow>> {
        shut_out(self, who, Standing::Locked).await
    }
}

impl Perform<UserRetire, Error> for AdminCall {
    async fn perform(&self, UserRetire { who }: UserRetire) -> Result<Outcome<LockRow>> {
        shut_out(self, who, Standing::Retired).await
    }
}

impl Perform<UserUnlock, Error> for AdminCall {
    async fn perform(&self, UserUnlock { person, why }: UserUnlock) -> Result<Done> {
        self.edit(why.into(), move |draft| draft.unlock(&person)).await
    }
}

async fn shut_out(call: &AdminCall, who: ShutOut, standing: Standing) -> Result<Outcome<LockRow>> {
    let deadline =
        Instant::now() + who.timeout.map_or(LONGEST_WAIT, Span::duration).min(LONGEST_WAIT);
    let local_logins = logins_without_tickets(call).await?;
    let asked = who.clone();
    let mut outcome =
        call.change(move |change| lock(change, asked, standing, &local_logins)).await?;
    if who.options.dry_run {
        return Ok(outcome);
    }
    match report_when_taken(call, &who.person, deadline).await {
        Ok(report) => {
            outcome.notes.insert(1, report.accounts_note());
            outcome.notes.extend(report.notes());
            outcome.is_no = who.wait && !report.is_taken_everywhere();
            let logins_ended = outcome.logins_ending;
            outcome.rows.push(LockRow {
                person: who.person,
                standing,
                logins_ended,
                reach: report.into(),
            });
        }
        Err(error) => {
            outcome.is_no = who.wait;
            outcome.notes.push(format!(
                "What the hosts have done is not known ({error}); see `avouch user show`."
            ));
        }
    }
    Ok(outcome)
}

fn lock(
    change: &mut Change<'_, '_>,
    ShutOut { person, options, keep_processes, .. }: ShutOut,
    standing: Standing,
    local_logins: &[(Host, LiveLogin)],
) -> Result<Outcome<LockRow>> {
    let mut draft = change.draft(&options.why);
    let extent = Extent { logins: !options.keep_logins, processes: !keep_processes };
    draft.shut_out(&person, standing, extent)?;
    let is_theirs = |(host, login): &&(Host, LiveLogin)| {
        let account = draft.directory.presumed(&login.account, host);
        draft.directory.shut_by(&account, host) == Some(&person)
    };
    let local = local_logins.iter().filter(is_theirs).count();
    let outcome = if options.dry_run {
        draft.preview().noting(DRY_RUN).noting(LockReport::forecast(&draft.directory, &person))
    } else {
        Outcome::done(format!("{person} is {}.", standing.name()))
    };
    let mut consequences = draft.conclude(change.transaction, &options)?;
    consequences.logins += local;
    Ok(consequences.added_to(outcome, &options))
}

/// There is no point in waiting for a host that is not connected.
async fn report_when_taken(
    call: &AdminCall,
    person: &PersonId,
    deadline: Instant,
) -> Result<LockReport> {
    let directory = call.store.current_directory().await?;
    let number = find_person(&directory, person)?.lock_number;
    while Instant::now() + LOOK_EVERY < deadline {
        let health = HostHealth::of_all(call).await?;
        let is_due = |host: &Host| health.is_connected(host) && !health.has_lock(host, number);
        if !directory.hosts.values().any(is_due) {
            break;
        }
        sleep(LOOK_EVERY).await;
    }
    LockReport::of(call, &directory, person).await
}

async fn logins_without_tickets(call: &AdminCall) -> Result<Vec<(Host, LiveLogin)>> {
    let all = listed_logins(call).await?.into_iter();
    let local = all.filter(|(_, login)| login.event.is_none());
    Ok(local.map(|(host, login)| (host.clone(), login)).collect())
}
