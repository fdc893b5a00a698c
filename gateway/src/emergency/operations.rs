//! `avouch emergency`: a way in while no gateway answers.

use avouch_api::{
    Done, EmergencyIssue, EmergencyList, EmergencyRevoke, EmergencyRow, NewEmergency, Outcome,
    Perform,
};
use avouch_pki::{EmergencyCertificate, certify_emergency};
use avouch_policy::{Emergency, Hosts, decision};
use avouch_protocol::{Span, ssh};

use crate::{
    admin::{
        call::AdminCall,
        wording::{counted, some_of},
    },
    directory::{
        draft::Draft,
        lookup::{find_person, resolve_hosts},
    },
    emergency::ending::{about, where_it_still_works},
    error::{Error, Result, ensure},
    hosts::health::HostHealth,
    officers::actor::NOTHING,
};

const LONGEST: Span = Span::days(366);

/// Each is sent to its hosts, and tried by their sshd.
const MOST_IN_FORCE: usize = 100;

impl Perform<EmergencyIssue, Error> for AdminCall {
    async fn perform(&self, asked: EmergencyIssue) -> Result<Outcome<NewEmergency>> {
        let away = unconnected(self, &asked.to).await?;
        let mut outcome = self.edit(asked.why.clone().into(), |draft| issue(draft, asked)).await?;
        outcome.notes.extend(
            away.map(|hosts| {
                format!("It works on {hosts} only once they have been connected again.")
            }),
        );
        Ok(outcome)
    }
}

impl Perform<EmergencyList, Error> for AdminCall {
    async fn perform(&self, _: EmergencyList) -> Result<Outcome<EmergencyRow>> {
        Ok(Outcome::table(
            "id holder as to expires state fingerprint",
            self.directory.emergencies.values().map(row),
            "There is no emergency certificate; see `avouch emergency issue --help`.",
        ))
    }
}

impl Perform<EmergencyRevoke, Error> for AdminCall {
    async fn perform(&self, EmergencyRevoke { id, why }: EmergencyRevoke) -> Result<Done> {
        let certificate = self.directory.emergencies.get(&id).ok_or_else(|| {
            Error::NotFound(format!(
                "there is no emergency certificate {id}; see `avouch emergency list`"
            ))
        })?;
        let mut done = Outcome::done(format!("The emergency certificate {id} is revoked."));
        done.notes.extend(where_it_still_works(&self.directory, certificate));
        if let Some(hosts) = unconnected(self, &certificate.to).await? {
            done.notes.push(format!("It still works on {hosts}, until they are connected again."));
        }
        self.edit(why.into(), move |draft| {
            if let Some(certificate) = draft.directory.emergencies.get(&id).cloned()
                && certificate.ended.is_none()
            {
                draft.end_emergency("emergency revoke", certificate);
            }
            Ok(done)
        })
        .await
    }
}

async fn unconnected(call: &AdminCall, hosts: &Hosts) -> Result<Option<String>> {
    let health = HostHealth::of_all(call).await?;
    let (hosts, _) = resolve_hosts(&call.directory, hosts.clone());
    let away = call.directory.hosts_among(&hosts).filter(|host| !health.is_connected(host));
    let away: Vec<_> = away.map(|host| &host.name).collect();
    Ok((!away.is_empty()).then(|| some_of(away)))
}

fn issue(
    draft: &mut Draft,
    EmergencyIssue { key, to, account, lifetime, user, .. }: EmergencyIssue,
) -> Result<Outcome<NewEmergency>> {
    let directory = draft.directory.clone();
    ensure!(
        lifetime > Span::ZERO && lifetime <= LONGEST,
        Unacceptable,
        "an emergency certificate lasts for up to {LONGEST}"
    );
    let in_force = directory.emergencies.values().filter(|it| it.ended.is_none()).count();
    ensure!(in_force < MOST_IN_FORCE, Conflict, "{MOST_IN_FORCE} are in force; revoke some first");
    let issuer = draft.actor.human(&directory);
    let holder = user.or(issuer.clone());
    let holder = holder.ok_or_else(|| {
        Error::Malformed(
            "a certificate needs a holder, whose lock revokes it; name them with --user".into(),
        )
    })?;
    find_person(&directory, &holder)?;
    decision::standing(&directory, &holder)?;
    let to = resolve_hosts(&directory, to).0;
    let hosts: Vec<_> = directory.hosts_among(&to).collect();
    ensure!(
        !hosts.is_empty(),
        NotFound,
        "no host in good standing is {to}; see `avouch host list`"
    );

    let (id, key) = (directory.emergencies.last().map_or(0, |(id, _)| *id) + 1, key.trim());
    if key.lines().count() != 1 {
        return Err(avouch_pki::Error::NotAPublicKey.into());
    }
    let (issued, expires) = (draft.now, draft.now + lifetime);
    let EmergencyCertificate { line, authority } =
        certify_emergency(key, (id, &account), (issued, expires))?;
    let mut words = key.split_whitespace();
    let fingerprint =
        words.next().zip(words.next()).and_then(|(kind, text)| ssh::fingerprint(kind, text));
    let certificate = Emergency {
        id,
        holder: Some(holder),
        issuer,
        fingerprint,
        to,
        account,
        authority,
        issued,
        expires,
        ended: None,
    };
    draft.record("emergency issue", about(&certificate), NOTHING, Some(&certificate));
    draft.set(certificate.clone());

    let row = NewEmergency { listed: row(&certificate), certificate: line.clone() };
    let mut outcome = Outcome::lines([line], row).noting(format!(
        "This is emergency certificate {id}, for {} on {}. Save it beside the key, as KEY-cert.pub.",
        certificate.account,
        counted(hosts.len(), "host")
    ));
    let guarded =
        hosts.iter().filter(|host| host.sshd.as_ref().is_some_and(|sshd| sshd.is_guarded));
    let guarded: Vec<_> = guarded.map(|host| &host.name).collect();
    if !guarded.is_empty() {
        outcome.notes.push(format!(
            "It will not work on {}: a guard takes no emergency certificate.",
            some_of(guarded)
        ));
    }
    Ok(outcome)
}

fn row(certificate: &Emergency) -> EmergencyRow {
    let Emergency { id, holder, issuer, fingerprint, to, account, issued, expires, ended, .. } =
        certificate.clone();
    let state = match ended {
        None => "in force",
        Some(ended) if ended >= expires => "expired",
        Some(_) => "revoked",
    };
    EmergencyRow {
        id,
        holder,
        issuer,
        fingerprint,
        to,
        account,
        issued,
        expires,
        state: state.into(),
    }
}
