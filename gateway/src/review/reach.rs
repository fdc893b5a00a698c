//! `avouch host reach`: what is lost if root on one host is lost.

use avouch_api::{HostReach, Outcome, Perform, ReachRow};
use avouch_policy::{
    Directory, Host, Rank,
    reach::{self, Gain, Prize},
};
use tokio::task::spawn_blocking;

use crate::{
    admin::call::AdminCall,
    directory::lookup::find_host,
    error::{Error, Result},
};

const MOST_ROWS: usize = 50_000;

impl Perform<HostReach, Error> for AdminCall {
    async fn perform(&self, HostReach { name }: HostReach) -> Result<Outcome<ReachRow>> {
        let directory = self.directory.clone();
        spawn_blocking(move || Ok(search(&directory, find_host(&directory, &name)?))).await?
    }
}

fn search(directory: &Directory, start: &Host) -> Outcome<ReachRow> {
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

fn row(gain: &Gain<'_>) -> ReachRow {
    let prize = match gain.prize {
        Prize::Role(role) => avouch_api::Prize::Role { role },
        Prize::Login { host, account, service, sudo } => avouch_api::Prize::Login {
            host: host.name.clone(),
            account: account.clone(),
            service: service.clone(),
            sudo,
        },
    };
    ReachRow { hops: gain.hops, person: gain.person.clone(), from: gain.from.clone(), prize }
}
