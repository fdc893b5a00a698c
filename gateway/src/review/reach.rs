//! `avouch host reach`: what is lost if root on one host is lost.

use avouch_policy::{
    Directory, Host, Rank,
    reach::{self, Gain, Prize},
};
use serde_json::{Value, json};

use crate::admin::outcome::Outcome;

const MOST_ROWS: usize = 50_000;

pub(crate) fn reach(directory: &Directory, start: &Host) -> Outcome {
    let gains = reach::of_root(directory, start, MOST_ROWS);
    let if_empty = format!("Root on {} can enter nothing else through Avouch.", start.name);
    let mut outcome = Outcome::table(
        "hops host account service sudo role person from",
        gains.iter().map(row),
        &if_empty,
    );
    if gains.iter().any(|gain| matches!(gain.prize, Prize::Role(Rank::Officer))) {
        outcome
            .notes
            .push("An officer can change any rule, so the whole fleet is in reach.".into());
    }
    if gains.len() >= MOST_ROWS {
        outcome.notes.push(format!("The search stopped at {MOST_ROWS} places."));
    }
    outcome
        .noting("A host's own sudoers are not followed: run this for any host where one of these accounts is in them.")
}

fn row(Gain { hops, person, from, prize }: &Gain<'_>) -> Value {
    match prize {
        Prize::Role(role) => json!({ "hops": hops, "role": role, "person": person, "from": from }),
        Prize::Login { host, account, service, sudo } => json!({
            "hops": hops, "host": host.name, "account": account, "service": service,
            "person": person, "from": from, "sudo": sudo,
        }),
    }
}
