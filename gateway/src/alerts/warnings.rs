//! Alerts that are not repeated for a time.

use avouch_protocol::Timestamp;
use avouch_store::{Event, StoreError, Transaction, state};
use serde::{Deserialize, Serialize};

/// Holds back a repeat of one warning.
#[derive(Serialize, Deserialize)]
struct Warned;
state!(Warned = "warned");

/// Raises the alert, unless it was raised about `subject` and that is still to be kept quiet.
pub(crate) fn warn(
    transaction: &mut Transaction<'_>,
    subject: &str,
    alert: Event,
    quiet_until: Timestamp,
) -> Result<(), StoreError> {
    let key = format!("{}\n{subject}", alert.reason.as_deref().unwrap_or_default());
    if transaction.get::<Warned>(&key)?.is_none() {
        transaction.put(&key, &Warned, quiet_until);
        transaction.record(alert);
    }
    Ok(())
}
