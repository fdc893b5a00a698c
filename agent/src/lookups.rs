//! Look-ups that may never return: the user database, DNS, a path on a dead file server.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use tokio::{sync::watch, time::timeout};

use crate::lock;

/// The most look-ups of one kind that may be under way, or stuck.
const MAX_THREADS: usize = 256;

/// Each look-up has a thread that nothing waits for. Callers with the same key share one, so that
/// a name that hangs costs one thread however often it is asked for. No answer is kept.
pub(crate) struct Lookups<K, V> {
    running: Arc<Mutex<HashMap<K, Answer<V>>>>,
}

type Answer<V> = watch::Receiver<Option<V>>;

impl<K, V> Default for Lookups<K, V> {
    fn default() -> Self {
        Self { running: Arc::default() }
    }
}

impl<K, V> Lookups<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// What `look` gives, unless that takes longer than `deadline` or too many are stuck.
    pub(crate) async fn run(
        &self,
        key: K,
        deadline: Duration,
        look: impl FnOnce(&K) -> V + Send + 'static,
    ) -> Option<V> {
        let mut answer = self.start(key, look)?;
        timeout(deadline, answer.wait_for(Option::is_some)).await.ok()?.ok()?.clone()
    }

    fn start(&self, key: K, look: impl FnOnce(&K) -> V + Send + 'static) -> Option<Answer<V>> {
        let mut running = lock(&self.running);
        if running.contains_key(&key) || running.len() >= MAX_THREADS {
            return running.get(&key).cloned();
        }
        let (sender, answer) = watch::channel(None);
        let (all, own_key) = (self.running.clone(), key.clone());
        let work = move || {
            let value = look(&own_key);
            lock(&all).remove(&own_key);
            sender.send_replace(Some(value));
        };
        thread::Builder::new().name("lookup".into()).spawn(work).ok()?;
        running.insert(key, answer.clone());
        Some(answer)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    #[tokio::test]
    async fn a_stuck_lookup_holds_one_thread_and_delays_no_other() {
        let lookups = Lookups::default();
        let (release, stuck) = mpsc::channel();
        assert_eq!(lookups.run("a", Duration::ZERO, move |_| stuck.recv().unwrap()).await, None);
        for _ in 0..2 * MAX_THREADS {
            assert!(lookups.start("a", |_| 0).is_some());
        }
        assert_eq!(lookups.run("b", LONG, |_| 2).await, Some(2));

        let release = async { release.send(1).unwrap() };
        assert_eq!(tokio::join!(biased; lookups.run("a", LONG, |_| 0), release).0, Some(1));
        assert_eq!(lookups.run("a", LONG, |_| 3).await, Some(3));
    }
}
