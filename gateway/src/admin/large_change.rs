//! A change that is too large for one transaction: it is worked out apart from the store's writer, and
//! stored in parts, so that logins go in between.

use std::time::{Duration, Instant};

use avouch_api::{ChangeOptions, Outcome};
use avouch_store::{Part, Urgency, background};
use serde_json::json;

use crate::{
    admin::call::AdminCall,
    directory::{
        consequences::DRY_RUN,
        draft::{CHANGED, Draft},
    },
    error::{Error, Result, ensure},
};

/// How long one waits for another large change to be stored.
const PATIENCE: Duration = Duration::from_secs(60);

/// After this many tries that another change came between, logins wait for it after all.
const TRIES: usize = 3;

impl AdminCall {
    /// Like [`Self::edit`], for one that may take many steps.
    pub(crate) async fn edit_apart<Row: Send + 'static>(
        &self,
        options: ChangeOptions,
        edit: impl Fn(&mut Draft) -> Result<Outcome<Row>> + Clone + Send + 'static,
    ) -> Result<Outcome<Row>> {
        let mut call = self.clone();
        for _ in 0..TRIES {
            let (draft, mut outcome) = call.work_out(&options, edit.clone()).await?;
            if options.dry_run {
                outcome = draft.preview().noting(DRY_RUN);
            }
            match call.store_large(draft, outcome, options.clone()).await {
                Err(Error::Conflict(why)) if why == CHANGED => {}
                made => return made,
            }
            call.directory = call.store.current_directory().await?;
        }
        self.edit(options, edit).await
    }

    pub(crate) async fn work_out<T: Send + 'static>(
        &self,
        options: &ChangeOptions,
        steps: impl FnOnce(&mut Draft) -> Result<T> + Send + 'static,
    ) -> Result<(Draft, T)> {
        let mut draft = Draft::new(&self.directory, self.store.now().await?, &self.actor);
        draft.reason = options.why.reason.clone();
        background::spawn(move || steps(&mut draft).map(|result| (draft, result))).await?
    }

    /// `draft` must have come from [`Self::work_out`].
    pub(crate) async fn store_large<Row: Send + 'static>(
        &self,
        mut draft: Draft,
        outcome: Outcome<Row>,
        options: ChangeOptions,
    ) -> Result<Outcome<Row>> {
        // What a second officer is shown must be tried in one transaction.
        let is_staged = draft.is_large() && !options.dry_run && self.proposal.is_none();
        let prepare = move || (draft.hosts_set(), is_staged.then(|| draft.take_parts()), draft);
        let (hosts, staged, draft) = background::spawn(prepare).await?;
        // With this copy, the writer's thread is not the one to free it all.
        let (copy, change) = (draft.directory.clone(), staged.as_ref().map(|(id, _)| *id));
        let base = self.directory.clone();
        let made = async {
            self.stage(staged.map(|(_, parts)| parts).unwrap_or_default()).await?;
            self.change(move |change| {
                let now = change.directory;
                let is_same = |name| json!(now.hosts.get(name)) == json!(base.hosts.get(name));
                let is_current =
                    now.grant_revision == base.grant_revision && hosts.iter().all(is_same);
                ensure!(options.dry_run || is_current, Conflict, "{CHANGED}");
                Ok(draft.conclude(change.transaction, &options)?.added_to(outcome, &options))
            })
            .await
        };
        let made = made.await;
        background::free(copy);
        if let Some(change) = change {
            // Failing this, a gateway's upkeep does the same.
            let _ = self.store.write(move |transaction| transaction.give_up_staging(change)).await;
            let _ = self.store.unstage_all().await;
        }
        made
    }

    async fn stage(&self, parts: Vec<Part>) -> Result<()> {
        const IN_THE_WAY: &str =
            "another large change is being stored, so nothing was done; run this again";
        let start = Instant::now();
        while !parts.is_empty() && self.store.is_staging() {
            ensure!(start.elapsed() < PATIENCE, Conflict, "{IN_THE_WAY}");
            // Its gateway may have died.
            self.store.unstage_all().await?;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        for (number, part) in parts.into_iter().enumerate() {
            let stage = move |transaction: &mut avouch_store::Transaction<'_>| {
                transaction.stage(number, part)
            };
            ensure!(self.store.write_with(Urgency::Bulk, stage).await?, Conflict, "{IN_THE_WAY}");
        }
        Ok(())
    }
}
