//! Waiting for a condition rather than for a length of time.

use std::thread;
use std::time::{Duration, Instant};

/// Generous, since it costs time only when a test fails, and tests share their cores.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// Panics, naming `what`, unless `condition` comes true in good time.
#[track_caller]
pub fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    wait_until_within(PATIENCE, what, condition);
}

/// Like [`wait_until`], for a time limit that is itself under test.
#[track_caller]
pub fn wait_until_within(limit: Duration, what: &str, mut condition: impl FnMut() -> bool) {
    let met = poll(limit, || condition().then_some(())).is_some();
    assert!(met, "waited {limit:?} in vain until {what}");
}

/// The first value that `probe` gives.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(value) = poll(PATIENCE, probe) else {
        panic!("waited {PATIENCE:?} in vain for {what}");
    };
    value
}

pub(crate) fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return Some(value);
        }
        let waited = start.elapsed();
        if waited >= limit {
            return None;
        }
        // Quick conditions are noticed quickly, and slow ones cost little.
        thread::sleep((waited / 10).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
}
