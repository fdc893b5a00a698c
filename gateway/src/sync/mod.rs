//! `avouch sync`: makes people and groups what the directory says.
//!
//! `matching` turns a source's roster into `step`s, and `plan` tries them on a copy. They are then
//! stored a few at a time, so that no login waits. A sync that is cut short is finished by the next.
//!
//! It uses the gateway's store and not the caller's, so a halt stops root's sync too. Otherwise a
//! person whose row was lost would be added again as active, and `reseal` would not lock them.

pub(crate) mod hold;
pub(crate) mod matching;
pub(crate) mod plan;
pub(crate) mod status;
pub(crate) mod step;

use std::{
    collections::{HashSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use avouch_policy::{Rank, Review};
use avouch_protocol::{Id, Span};
use avouch_sources::{Ldap, Roster};
use avouch_store::{StoreError, Transaction, Urgency, background};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::sleep;

use crate::{
    admin::{
        call::AdminCall,
        options::ChangeOptions,
        outcome::{Layout, Outcome, counted},
    },
    directory::{
        consequences::{Consequences, DRY_RUN},
        draft::Draft,
    },
    gateway::Gateway,
    logins::live,
    officers::actor::Actor,
    sync::{
        plan::Plan,
        status::{Ending, LEASE, Status},
        step::Step,
    },
};

/// One transaction takes steps for this long, or until they have made so many changes.
const SLICE: Duration = Duration::from_millis(3);
const SLICE_CHANGES: usize = 60;

const LOOK_EVERY: Duration = Duration::from_millis(500);

/// How long a command waits for a sync that is running.
const PATIENCE: Duration = Duration::from_secs(60);

const MOST_REMARKS: usize = 100;

#[derive(clap::Args, Default, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct SyncOptions {
    /// Show the changes, and make none
    #[arg(long)]
    dry_run: bool,
    /// Go ahead with a sync, or with SCIM's locks, that wait for an officer
    #[arg(long)]
    force: bool,
    /// Take over the people and groups of the same names that officers have made
    #[arg(long)]
    adopt: bool,
}

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SourceCommand {
    /// Say how the last sync with the directory went, and list SCIM's locks that wait for an officer
    Status,
}

/// Syncs whenever one is due, unless another gateway gets there first.
pub async fn keep_synced(gateway: Arc<Gateway>) {
    let Some(ldap) = gateway.settings.ldap.clone() else { return };
    let (actor, directory) = (Actor::source(), gateway.store.directory());
    let call = AdminCall {
        store: gateway.store.clone(),
        gateway,
        actor,
        needs: Rank::Officer,
        urgency: Urgency::Low,
        scrutiny: None,
        directory,
    };
    loop {
        if let Ok(Some(run)) = call.begin_sync(ldap.every).await
            && let Err(error) = call.run_sync(run, &ldap, &SyncOptions::default()).await
        {
            tracing::warn!("{error:#}");
        }
        sleep(LOOK_EVERY).await;
    }
}

impl SyncOptions {
    pub(crate) fn adopts(&self) -> bool {
        self.adopt
    }

    /// SCIM's held locks come first, so that one `--force` never lets two doubtful things through.
    pub(crate) fn is_for_held_locks(&self) -> bool {
        (self.force || self.dry_run) && !self.adopt
    }

    pub(crate) fn is_dry_run(&self) -> bool {
        self.dry_run
    }
}

impl AdminCall {
    pub(crate) async fn sync(self, options: SyncOptions) -> Result<Outcome> {
        let ldap = self.gateway.settings.ldap.clone().context("gateway.toml has no [ldap]")?;
        if options.dry_run {
            return self.preview_sync(self.plan_sync(&ldap, &options).await?).await;
        }
        if self.scrutiny.is_some() {
            // A sync is many changes, so what is approved is its dry run.
            let lines = self
                .preview_sync(self.plan_sync(&ldap, &options).await?)
                .await?
                .layout
                .into_lines();
            self.change(move |it| {
                it.record(
                    "sync adopt",
                    Default::default(),
                    crate::officers::actor::NOTHING,
                    Some(json!({ "changes": lines })),
                );
                Ok(Outcome::default())
            })
            .await?;
        }
        let start = Instant::now();
        let run = loop {
            match self.begin_sync(Span::ZERO).await? {
                Some(run) => break run,
                None if start.elapsed() > PATIENCE => bail!("another sync is still running"),
                None => sleep(LOOK_EVERY / 5).await,
            }
        };
        // It goes on if the officer stops waiting.
        tokio::spawn(async move { self.run_sync(run, &ldap, &options).await }).await?
    }

    pub(crate) async fn source(&self, SourceCommand::Status: SourceCommand) -> Result<Outcome> {
        let mut rows = Vec::new();
        let held: Vec<_> = hold::held(&self.directory).map(|person| &person.person).collect();
        if self.gateway.settings.ldap.is_some() {
            let Status { started, succeeded, problem, remarks, .. } =
                self.gateway.store.get("ldap".into()).await?.unwrap_or_default();
            rows.push(json!({
                "source": "ldap", "started": started, "succeeded": succeeded, "problem": problem,
                "left_out": remarks,
            }));
        }
        if !held.is_empty() {
            let problem = format!(
                "an officer must decide on {}; `avouch sync --force` applies them",
                counted(held.len(), "held lock")
            );
            rows.push(
                json!({ "source": "scim", "problem": problem, "held": held, "left_out": [] }),
            );
        }
        if rows.is_empty() {
            return Ok(Outcome::done("No lock is held, and gateway.toml has no [ldap]."));
        }
        let fields =
            ["source", "started", "succeeded", "problem", "held", "left_out"].map(String::from);
        let is_no = rows.iter().any(|row| !row["problem"].is_null());
        Ok(Outcome { is_no, ..Outcome::rows(rows, Layout::Fields(fields.into())) })
    }

    async fn begin_sync(&self, pause: Span) -> Result<Option<Id>, StoreError> {
        let run = Id::random();
        Ok(self.gateway.store.write(move |it| Status::begin(it, run, pause)).await?.then_some(run))
    }

    async fn run_sync(&self, run: Id, ldap: &Ldap, options: &SyncOptions) -> Result<Outcome> {
        let store = &self.gateway.store;
        let keep_lease = async {
            loop {
                sleep(LEASE.duration() / 3).await;
                let _ = store.write(move |it| Status::renew(it, run)).await;
            }
        };
        let (ending, result) = tokio::select! {
            ended = self.plan_and_store(run, ldap, options) => ended,
            never = keep_lease => never,
        };
        store.write(move |it| Status::end(it, run, ending)).await?;
        result
    }

    async fn plan_and_store(
        &self,
        run: Id,
        ldap: &Ldap,
        options: &SyncOptions,
    ) -> (Ending, Result<Outcome>) {
        let failed = |why: String| (Ending::Failed(why.clone()), Err(anyhow!(why)));
        let Plan { steps, mut remarks, doubt, listed, result, .. } =
            match self.plan_sync(ldap, options).await {
                Ok(plan) => plan,
                Err(error) => return failed(format!("{error:#}")),
            };
        background::free(result);
        if let Some(doubt) = doubt.filter(|_| !options.force) {
            let why = held(&doubt);
            return (Ending::Held(why.clone()), Err(anyhow!(why)));
        }
        let (changes, logins) = match self.store_steps(run, steps.into()).await {
            Ok(made) => made,
            Err(error) => {
                return failed(format!("a sync was cut short, and the next will go on: {error:#}"));
            }
        };
        remarks.truncate(MOST_REMARKS);
        let mut outcome = Outcome::rows(listed.0, Layout::Hidden)
            .noting(format!("Made {}.", counted(changes, "change")));
        outcome.notes.extend(remarks.clone());
        let consequences = Consequences { logins, notes: Vec::new() };
        (Ending::Done { remarks }, Ok(consequences.added_to(outcome, &ChangeOptions::default())))
    }

    async fn plan_sync(&self, ldap: &Ldap, options: &SyncOptions) -> Result<Plan> {
        let (store, ldap) = (&self.gateway.store, ldap.clone());
        let (before, now) = (store.current_directory().await?, store.now().await?);
        let (actor, adopts) = (self.actor.clone(), options.adopt || ldap.adopt);
        let work = move || {
            let plan = |roster: &Roster| {
                Plan::of(&before, Draft::new(&before, now, &actor), roster, adopts)
            };
            let roster = ldap.read(now)?;
            let first = plan(&roster)?;
            if first.misses_someone {
                // An entry that moves during a paged search can be on no page.
                let listed: HashSet<_> = roster.people.iter().map(|it| &it.id).collect();
                let again = ldap.read(now)?;
                if again.people.iter().any(|it| !listed.contains(&it.id)) {
                    return plan(&again);
                }
            }
            Ok(first)
        };
        let planned = background::spawn(work)
            .await
            .unwrap_or_else(|_| Err(anyhow!("its answer is malformed")));
        planned.context("the directory could not be read, so nothing was changed")
    }

    async fn preview_sync(&self, plan: Plan) -> Result<Outcome> {
        let Plan { steps, changes, listed: (rows, lines), remarks, doubt, result, .. } = plan;
        let mut outcome = Outcome::rows(rows, Layout::Lines(lines)).noting(DRY_RUN);
        let cut = if outcome.rows.len() < changes { ", of which the first are listed" } else { "" };
        outcome.notes.push(format!("It would make {}{cut}.", counted(changes, "change")));
        outcome
            .notes
            .extend(doubt.map(|it| held(&it)).into_iter().chain(remarks).take(MOST_REMARKS));
        let options = ChangeOptions { dry_run: true, ..ChangeOptions::default() };
        let review = Review::of(&result, self.gateway.store.write(live::all).await?);
        let consequences = Consequences::of(&review);
        background::free((result, steps));
        Ok(consequences.added_to(outcome, &options))
    }

    /// Gives how many changes it made, and how many logins they end.
    async fn store_steps(&self, run: Id, mut steps: VecDeque<Step>) -> Result<(usize, usize)> {
        let (mut changes, mut logins) = (0, 0);
        while !steps.is_empty() {
            let (actor, needs) = (self.actor.clone(), self.needs);
            let slice = move |transaction: &mut Transaction<'_>| {
                ensure!(Status::renew(transaction, run)?, "another gateway has taken over");
                actor.must_be(needs, &transaction.directory())?;
                let (mut draft, start) =
                    (Draft::new(&transaction.directory(), transaction.now, &actor), Instant::now());
                while let Some(step) = steps.pop_front() {
                    step.take(&mut draft);
                    if start.elapsed() >= SLICE || draft.events.len() >= SLICE_CHANGES {
                        break;
                    }
                }
                let made = draft.events.len();
                Ok((steps, made, draft.conclude(transaction, &ChangeOptions::default())?.logins))
            };
            let (rest, made, ended) = self.gateway.store.write_with(Urgency::Bulk, slice).await?;
            (steps, changes, logins) = (rest, changes + made, logins + ended);
        }
        Ok((changes, logins))
    }
}

fn held(doubt: &str) -> String {
    format!(
        "the sync waits for an officer, since {doubt}; read `avouch sync --dry-run`, and if that is \
         right run `avouch sync --force`"
    )
}
