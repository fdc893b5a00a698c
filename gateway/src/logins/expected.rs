//! Tells a target of a ticket as the origin gets it, which spares the login a round trip.

use std::sync::{Mutex, MutexGuard, PoisonError};

use avouch_protocol::wire::ExpectedTicket;
use tokio::sync::Notify;

/// More than this wait only while the agent is not listening, and it asks about those as usual.
const MOST_WAITING: usize = 32;

#[derive(Default)]
pub(crate) struct Expected {
    /// Absent until the agent first asks.
    waiting: Mutex<Option<Vec<ExpectedTicket>>>,
    arrived: Notify,
}

impl Expected {
    pub(crate) fn is_wanted(&self) -> bool {
        self.waiting().is_some()
    }

    pub(crate) fn add(&self, tickets: Vec<ExpectedTicket>) {
        if let Some(waiting) = self.waiting().as_mut() {
            waiting.extend(tickets.into_iter().take(MOST_WAITING - waiting.len()));
            self.arrived.notify_one();
        }
    }

    pub(crate) async fn next(&self) -> Vec<ExpectedTicket> {
        loop {
            let tickets = std::mem::take(self.waiting().get_or_insert_default());
            if !tickets.is_empty() {
                return tickets;
            }
            self.arrived.notified().await;
        }
    }

    fn waiting(&self) -> MutexGuard<'_, Option<Vec<ExpectedTicket>>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
