//! `avouch emergency`: a way in while no gateway answers.

use anyhow::{Context, Result, ensure};
use avouch_pki::{EmergencyCertificate, certify_emergency};
use avouch_policy::{Emergency, Hosts, decision};
use avouch_protocol::{AccountName, PersonId, Span, ssh};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    admin::{
        call::AdminCall,
        options::Why,
        outcome::{Outcome, counted, some_of},
    },
    directory::{
        draft::Draft,
        lookup::{find_person, resolve_hosts},
    },
    emergency::ending::{about, where_it_still_works},
    officers::actor::NOTHING,
};

const LONGEST: Span = Span::days(366);

/// Each is sent to its hosts, and tried by their sshd.
const MOST_IN_FORCE: usize = 100;

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EmergencyCommand {
    /// Print a certificate for a key, which opens an account only while no gateway answers
    Issue(Issue),
    /// List the emergency certificates
    List,
    /// Stop an emergency certificate from working
    Revoke {
        /// As `avouch emergency list` gives it
        id: u64,
        #[command(flatten)]
        why: Why,
    },
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Issue {
    /// An OpenSSH public key: its file on the command line, and its text in the API
    #[arg(value_name = "KEY.pub")]
    pub key: String,
    /// A host's name, a label such as env=prod, or '*'
    #[arg(long, value_name = "HOSTS")]
    to: Hosts,
    /// The account that it opens
    #[arg(long = "as", value_name = "ACCOUNT")]
    account: AccountName,
    /// How long it works, up to a year
    #[arg(long = "for", value_name = "TIME", default_value = "90d")]
    lifetime: Span,
    /// Who holds the key, if not you; root must say. Their lock, or the loss of their role, revokes it
    #[arg(long, value_name = "PERSON")]
    user: Option<PersonId>,
    #[command(flatten)]
    why: Why,
}

impl AdminCall {
    pub(crate) async fn emergency(&self, command: EmergencyCommand) -> Result<Outcome> {
        match command {
            EmergencyCommand::Issue(issue) => {
                let away = self.unconnected(&issue.to).await?;
                let outcome =
                    self.edit(issue.why.clone().into(), |it| it.issue_emergency(issue)).await?;
                Ok(away
                    .map(|it| format!("It works on {it} only once they have been connected again."))
                    .into_iter()
                    .fold(outcome, Outcome::noting))
            }
            EmergencyCommand::List => Ok(Outcome::table(
                "id holder as to expires state fingerprint",
                self.directory.emergencies.values().map(row),
                "There is no emergency certificate; see `avouch emergency issue --help`.",
            )),
            EmergencyCommand::Revoke { id, why } => {
                let unknown = || {
                    format!("there is no emergency certificate {id}; see `avouch emergency list`")
                };
                let certificate = self.directory.emergencies.get(&id).with_context(unknown)?;
                let mut done = Outcome::done(format!("The emergency certificate {id} is revoked."));
                done.notes.extend(where_it_still_works(&self.directory, certificate));
                let away = self.unconnected(&certificate.to).await?;
                done.notes.extend(
                    away.map(|it| {
                        format!("It still works on {it}, until they are connected again.")
                    }),
                );
                let revoke = move |draft: &mut Draft| {
                    let live = draft.directory.emergencies.get(&id).filter(|it| it.ended.is_none());
                    live.cloned()
                        .into_iter()
                        .for_each(|it| draft.end_emergency("emergency revoke", it));
                    Ok(done)
                };
                self.edit(why.into(), revoke).await
            }
        }
    }

    async fn unconnected(&self, hosts: &Hosts) -> Result<Option<String>> {
        let (health, hosts) =
            (self.host_health(None).await?, resolve_hosts(&self.directory, hosts.clone()).0);
        let away = self.directory.hosts_among(&hosts).filter(|it| !health.is_connected(it));
        let away: Vec<_> = away.map(|it| &it.name).collect();
        Ok((!away.is_empty()).then(|| some_of(away)))
    }
}

impl Draft {
    fn issue_emergency(
        &mut self,
        Issue { key, to, account, lifetime, user, .. }: Issue,
    ) -> Result<Outcome> {
        let directory = self.directory.clone();
        ensure!(
            lifetime > Span::ZERO && lifetime <= LONGEST,
            "an emergency certificate lasts for up to {LONGEST}"
        );
        let in_force = directory.emergencies.values().filter(|it| it.ended.is_none()).count();
        ensure!(in_force < MOST_IN_FORCE, "{MOST_IN_FORCE} are in force; revoke some first");
        let issuer = self.actor.human(&directory);
        let holder = user.or(issuer.clone());
        let holder = holder.context(
            "a certificate needs a holder, whose lock revokes it; name them with --user",
        )?;
        find_person(&directory, &holder)?;
        decision::standing(&directory, &holder)?;
        let to = resolve_hosts(&directory, to).0;
        let hosts: Vec<_> = directory.hosts_among(&to).collect();
        ensure!(!hosts.is_empty(), "no host in good standing is {to}; see `avouch host list`");

        let (id, key) = (directory.emergencies.last().map_or(0, |(id, _)| *id) + 1, key.trim());
        ensure!(key.lines().count() == 1, avouch_pki::Error::NotAPublicKey);
        let (issued, expires) = (self.now, self.now + lifetime);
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
        self.record("emergency issue", about(&certificate), NOTHING, Some(&certificate));
        self.set(certificate.clone());

        let mut row = row(&certificate);
        row["certificate"] = line.clone().into();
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
}

fn row(certificate: &Emergency) -> Value {
    let Emergency { id, holder, issuer, fingerprint, to, account, issued, expires, ended, .. } =
        certificate;
    let state =
        ended.map_or("in force", |ended| if ended >= *expires { "expired" } else { "revoked" });
    json!({
        "id": id, "holder": holder, "issuer": issuer, "fingerprint": fingerprint, "to": to,
        "as": account, "issued": issued, "expires": expires, "state": state,
    })
}
