//! Waits for a database that is not up yet, as after a power cut.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use avouch_protocol::{Dirs, settings};
use avouch_store::StoreError;
use tokio::{sync::watch, task::JoinSet, time::sleep};

use crate::{
    gateway::Gateway,
    lifecycle::{folder::StateFolder, startup::open},
    serve::web,
    settings::Settings,
};

const TRY_EVERY: Duration = Duration::from_secs(1);

/// Each try reads the database's URL anew. Meanwhile the health checks say what is wrong.
pub(crate) async fn open_when_able(dirs: &Dirs) -> Result<Arc<Gateway>> {
    let (why, mut health) = (watch::Sender::new(String::new()), JoinSet::new());
    web::start_waiting(&settings::load::<Settings>(&dirs.gateway_settings())?, &why, &mut health)?;
    let opened = loop {
        match open(dirs).await {
            Err(error) if may_pass(dirs, &error) => {
                let error = error.to_string();
                if why.send_replace(error.clone()) != error {
                    tracing::warn!("waiting for the database: {error}");
                }
                sleep(TRY_EVERY).await;
            }
            opened => break opened,
        }
    };
    health.shutdown().await;
    opened
}

fn may_pass(dirs: &Dirs, error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(StoreError::Database(_)))
        && StateFolder::of(dirs).node().is_ok_and(|node| node.database.is_some())
}
