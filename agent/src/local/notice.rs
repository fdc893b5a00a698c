//! What a person is told at login (CSC-STD-002-85, section 4.3.5).

use avouch_protocol::wire::{Notice, Sighting};

pub(super) fn lines(notice: &Notice) -> Vec<String> {
    let last =
        notice.last_login.iter().map(|it| format!("Last login in the fleet: {}", describe(it)));
    let mut lines: Vec<String> = last.collect();
    if notice.failures > 0 {
        let attempts = if notice.failures == 1 { "attempt" } else { "attempts" };
        let since = if notice.last_login.is_some() { "since then" } else { "so far" };
        let count = notice.failures;
        lines.push(format!(
            "{count} unsuccessful {attempts} {since}; `avouch last` lists them all."
        ));
        lines.extend(notice.latest.iter().map(|attempt| format!("  {}", describe(attempt))));
    }
    lines
}

/// Every part is a validated name, so none can hold an escape sequence.
fn describe(sighting: &Sighting) -> String {
    let Sighting { time, account, host, service, origin, port, count, .. } = sighting;
    let target = match (account, host) {
        (Some(account), Some(host)) => Some(format!(" to {account}@{host}")),
        (None, Some(host)) => Some(format!(" to {host}")),
        (_, None) => None,
    };
    let from = origin.as_ref().map(ToString::to_string).or(port.as_ref().map(ToString::to_string));
    let parts = [
        Some(time.readable()),
        target,
        service.as_ref().map(|service| format!(" by {service}")),
        from.map(|from| format!(" from {from}")),
        (*count > 1).then(|| format!(" ({count} times)")),
    ];
    parts.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use avouch_protocol::{ServiceName, Timestamp};

    use super::*;

    #[test]
    fn a_notice_gives_the_last_login_and_the_attempts_since() {
        let attempt = Sighting {
            time: Timestamp::from_millis(1_769_851_800_000),
            kind: "failure".into(),
            account: "asmith".parse().ok(),
            host: "db1".parse().ok(),
            service: Some(ServiceName::ssh()),
            origin: None,
            port: "192.0.2.7".parse().ok(),
            count: 3,
        };
        let login = Sighting { origin: "alice@ws1".parse().ok(), count: 1, ..attempt.clone() };
        assert_eq!(
            lines(&Notice { last_login: Some(login), failures: 9, latest: vec![attempt] }),
            [
                "Last login in the fleet: 2026-01-31 09:30:00 UTC to asmith@db1 by ssh from alice@ws1",
                "9 unsuccessful attempts since then; `avouch last` lists them all.",
                "  2026-01-31 09:30:00 UTC to asmith@db1 by ssh from 192.0.2.7 (3 times)",
            ]
        );
    }

    #[test]
    fn a_first_login_with_no_attempts_before_it_has_no_notice() {
        assert!(lines(&Notice::default()).is_empty());
    }
}
