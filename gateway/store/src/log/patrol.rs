//! Goes through the stored log a page at a time, so that damage is found while a gateway still
//! remembers what was there.

use super::{
    extent::Extent,
    stretch::{Expected, Stretch},
};
use crate::{engine::Engine, error::StoreError, head::Head, keys::Keys};

const PAGE: u64 = 200;

/// It goes from the newest entry to the oldest, and then starts again.
#[derive(Default)]
pub(crate) struct Patrol {
    next: Option<Expected>,
}

impl Patrol {
    /// Whether the next page is whole.
    pub(crate) fn step(
        &mut self,
        engine: &mut dyn Engine,
        keys: &Keys,
    ) -> Result<bool, StoreError> {
        engine.snapshot()?;
        let (head, text) = Head::read(engine)?;
        let extent = Extent::open(head, &text, keys)?;
        let (limit, last) = match self.next.take().filter(|next| next.position >= extent.first) {
            Some(next) => (next.position, next),
            None => (extent.last.position.saturating_add(PAGE), Expected::last_of(&extent)),
        };
        let first = extent.first.max(last.position.saturating_sub(PAGE) + 1);
        let page = Stretch::read(engine, (first, limit), last)?;
        engine.script("ROLLBACK")?;
        self.next = page.is_whole().then(|| page.before.clone());
        Ok(page.is_whole())
    }
}
