//! Unsuccessful attempts in a row on one port or one user (CSC-STD-002-85, section 4.3.5).

use avouch_protocol::HostName;
use serde::{Deserialize, Serialize};

const ALERT_EVERY: u64 = 5;

/// Failures past this many distinct owners are counted, and no success clears them.
const MAX_OWNERS: usize = 32;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Streak {
    /// The failures of each user on each host. A success ends only its own user's run on its own
    /// host, so that neither a second account nor a lying host can hide an attack.
    runs: Vec<(HostName, String, u64)>,
    unowned: u64,
}

impl Streak {
    /// Counts failures. Returns the length of the streak if it calls for an alert.
    pub fn fail(&mut self, host: &HostName, user: &str, count: u32) -> Option<u64> {
        let count = u64::from(count);
        let has_room = self.runs.len() < MAX_OWNERS;
        match self.runs.iter_mut().find(|run| run.0 == *host && run.1 == user) {
            Some(run) => run.2 += count,
            None if has_room => self.runs.push((host.clone(), user.into(), count)),
            None => self.unowned += count,
        }
        let length = self.unowned + self.runs.iter().map(|run| run.2).sum::<u64>();
        (length / ALERT_EVERY > (length - count) / ALERT_EVERY).then_some(length)
    }

    /// Returns whether that changed anything.
    pub fn succeed(&mut self, host: &HostName, user: &str) -> bool {
        let before = self.runs.len();
        self.runs.retain(|run| run.0 != *host || run.1 != user);
        self.runs.len() < before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_fifth_failure_alerts_however_they_are_spread() {
        let mut streak = Streak::default();
        let host = |n: u64| format!("h{}", n % 40).parse().unwrap();
        let alerts: Vec<_> = (0..100).filter_map(|n| streak.fail(&host(n), "alice", 1)).collect();
        assert_eq!(alerts, (5..=100).step_by(5).collect::<Vec<_>>());
    }

    #[test]
    fn failures_counted_together_alert_once_if_they_pass_a_fifth() {
        let (mut streak, db1) = (Streak::default(), "db1".parse().unwrap());
        let alerts = [3, 9, 2, 1, 0].map(|count| streak.fail(&db1, "alice", count));
        assert_eq!(alerts, [None, Some(12), None, Some(15), None]);
    }

    #[test]
    fn only_the_same_user_on_the_same_host_ends_a_run() {
        let (db1, liar) = ("db1".parse().unwrap(), "liar".parse().unwrap());
        let mut streak = Streak::default();
        (0..4).for_each(|_| assert_eq!(streak.fail(&db1, "alice", 1), None));
        assert!(!streak.succeed(&liar, "alice") && !streak.succeed(&db1, "mallory"));
        assert_eq!(streak.clone().fail(&db1, "alice", 1), Some(5));
        assert!(streak.succeed(&db1, "alice"));
        assert_eq!(streak.fail(&db1, "alice", 1), None);
    }
}
