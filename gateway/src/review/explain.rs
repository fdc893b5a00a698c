//! `avouch explain`: the decision that a real login would get, and what it rests on.

use anyhow::Result;
use avouch_policy::{
    AccessRequest, AllowedAccount, Directory, Hosts, Link, Origin, ProposedLogin, Rule, Way,
    decision, direct_access_of,
};
use avouch_protocol::{AccountName, Address, HostName, PersonId, Refusal, ServiceName, Target};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{
    admin::{call::AdminCall, outcome::Outcome},
    directory::lookup::find_person,
    passwords::records::PasswordEntry,
};

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Explain {
    /// The account that the login starts from, or with --signed-in the person
    #[arg(value_name = "ACCOUNT@HOST")]
    origin: String,
    /// Where it goes
    #[arg(value_name = "[ACCOUNT@]HOST")]
    target: Target,
    /// The service to be logged in to
    #[arg(long, value_name = "NAME", default_value = "ssh")]
    service: ServiceName,
    /// As if after su or sudo from another account
    #[arg(long)]
    switched: bool,
    /// As if from a system service in that account
    #[arg(long)]
    #[serde(default)]
    unattended: bool,
    /// As if from that person's `avouch login`
    #[arg(long, conflicts_with_all = ["switched", "unattended"])]
    #[serde(default)]
    signed_in: bool,
}

/// An [`Explain`], with its names resolved.
struct Question {
    origin: Address,
    /// If this is set, the origin is no host.
    signed_in: Option<PersonId>,
    target: Target,
    service: ServiceName,
    switched: bool,
    unattended: bool,
}

impl Explain {
    /// What the parser cannot check, since it depends on `--signed-in`.
    pub fn check(&self) -> Result<(), avouch_protocol::Invalid> {
        if self.signed_in { Ok(()) } else { self.origin.parse::<Address>().map(drop) }
    }

    pub(crate) async fn answer(self, call: &AdminCall) -> Result<Outcome> {
        let (directory, domains) = (&*call.directory, &call.gateway.settings.domains);
        let Self { origin, mut target, service, switched, unattended, signed_in } = self;
        let signed_in = signed_in
            .then(|| anyhow::Ok(find_person(directory, &origin.parse()?)?.person.clone()))
            .transpose()?;
        let mut origin =
            signed_in.as_ref().map_or_else(|| origin.parse(), |it| Ok(Address::of_sign_in(it)))?;
        for name in [&mut origin.host, &mut target.host] {
            if let Some(host) = directory.resolve(&name.clone().into(), domains) {
                *name = host.name.clone();
            }
        }
        let question = Question { origin, signed_in, target, service, switched, unattended };
        let has_password = match question.person(directory) {
            Some(person) => call.store.get::<PasswordEntry>(person.to_string()).await?.is_some(),
            None => false,
        };
        Ok(question.describe(directory, has_password))
    }
}

impl Question {
    fn person<'a>(&'a self, directory: &'a Directory) -> Option<&'a PersonId> {
        let by_link =
            || directory.deciding_link(&self.origin.account, directory.host(&self.origin.host)?);
        self.signed_in.as_ref().or_else(|| Some(&by_link()?.person))
    }

    /// The person's accounts there that open with no ticket, and so with no rule.
    fn direct_ways<'a>(
        &self,
        directory: &'a Directory,
        has_password: bool,
    ) -> Vec<(Way, &'a AccountName)> {
        let (Some(person), Some(host)) =
            (self.person(directory), directory.host(&self.target.host))
        else {
            return Vec::new();
        };
        let mut all = Vec::new();
        for way in [Way::Key].into_iter().chain(has_password.then_some(Way::Password)) {
            let places = direct_access_of(directory, person, way, Some(host));
            all.extend(places.into_iter().map(|(_, link)| (way, &link.accounts.name)));
        }
        all.retain(|(_, name)| {
            self.service.is_ssh() && self.target.account.as_ref().is_none_or(|asked| asked == *name)
        });
        all
    }

    fn describe(&self, directory: &Directory, has_password: bool) -> Outcome {
        let origin = directory.host(&self.origin.host);
        let link = origin.and_then(|host| directory.deciding_link(&self.origin.account, host));
        let mut lines: Vec<_> =
            link.map(|link| owns(&self.origin.to_string(), link)).into_iter().collect();
        let mut row =
            json!({ "person": self.person(directory), "link": link.map(|it| &it.accounts) });
        let direct = self.direct_ways(directory, has_password);
        row["without_ticket"] =
            direct.iter().map(|(way, account)| json!({ "way": way, "account": account })).collect();
        lines.extend(direct.iter().map(|(way, account)| {
            let what =
                if *way == Way::Key { "A key of their own" } else { "Their Avouch password" };
            format!("{what} opens {account}@{}, with no ticket.", self.target.host)
        }));
        let decided = self.decide(directory);
        row["allowed"] = decided.is_ok().into();
        let on_request = self.put(directory, |it| {
            Ok(decision::rule_to_request(directory, it, self.target.account.as_ref()))
        });
        let (on_request, advice) = (on_request.ok().flatten(), self.target.request_advice());
        row["on_request"] = json!(on_request.map(|it| it.id));
        match decided {
            Ok(AllowedAccount { account, rule, link, sudo, code }) => {
                let target = format!("{account}@{}", self.target.host);
                lines.push(format!(
                    "Rule {} lets {} go from {} to {}.",
                    rule.id, rule.service, rule.from, rule.to
                ));
                lines.push(
                    link.map_or(format!("That rule shares {target}."), |it| owns(&target, it)),
                );
                let person = row["person"].as_str().unwrap_or_default();
                lines.extend(
                    rule.group
                        .as_ref()
                        .map(|it| format!("It is for the group {it}, and {person} is in that.")),
                );
                let no_sudo = sudo.and_then(|_| directory.host(&self.target.host)?.why_no_sudo());
                lines.extend(sudo.map(|rule| match no_sudo {
                    Some(why) => format!("Rule {} would give sudo there, but {why}.", rule.id),
                    None => format!("Rule {} gives sudo there.", rule.id),
                }));

                let request = self.approval(directory, person, [Some(rule), sudo]);
                lines.extend(request.map(|it| {
                    format!("Request {} is approved until {}.", it.id, it.until.readable())
                }));
                lines.extend(
                    on_request.map(|it| format!("Rule {} gives sudo on request: {advice}.", it.id)),
                );
                let is_guarded = directory
                    .host(&self.target.host)
                    .and_then(|it| it.sshd.as_ref())
                    .is_some_and(|it| it.is_guarded);
                lines.extend(is_guarded.then(|| {
                    format!("{} has a guard, which must allow this too.", self.target.host)
                }));
                row["no_sudo"] = json!(no_sudo);
                row["guarded"] = is_guarded.into();
                row["request"] = json!(request.map(|it| it.id));
                (row["group"], row["sudo"]) = (json!(rule.group), json!(sudo.is_some()));
                let code = code.is_some();
                row["needs_code"] = code.into();
                lines.push(format!(
                    "Allowed, into {target}{}.",
                    if code { ", after `avouch confirm`" } else { "" }
                ));
                row["account"] = json!(account);
                row["rule"] = rule.id.into();
                row["target_link"] = json!(link.map(|link| &link.accounts));
            }
            Err(_) if on_request.is_some() => {
                let approvers = on_request.and_then(|it| Some((it.id, it.approvers.as_ref()?)));
                lines.extend(approvers.map(|(id, group)| {
                    format!("Rule {id} holds once someone in {group} approves.")
                }));
                lines.push(format!("Refused ({}): {advice}.", Refusal::NeedsRequest.code()));
                row["reason"] = Refusal::NeedsRequest.code().into();
            }
            Err(reason) => {
                lines.extend(self.detail(directory, reason));
                lines.push(format!("Refused ({}): {}.", reason.code(), self.advice(reason)));
                row["reason"] = reason.code().into();
            }
        }
        Outcome { is_no: decided.is_err(), ..Outcome::lines(lines, row) }
    }

    fn decide<'a>(&self, directory: &'a Directory) -> Result<AllowedAccount<'a>, Refusal> {
        let allowed = self.allowed(directory)?;
        let target = directory.host(&self.target.host).ok_or(Refusal::UnknownHost)?;
        allowed
            .admits(directory, &directory.presumed(allowed.account, target), target)
            .map(|()| allowed)
    }

    fn allowed<'a>(&self, directory: &'a Directory) -> Result<AllowedAccount<'a>, Refusal> {
        let grant = self.put(directory, |it| decision::decide(directory, it))?;
        let allowed = match &self.target.account {
            Some(account) => grant.allowed(account),
            None => grant.allowed_accounts.first().copied(),
        };
        allowed.ok_or(Refusal::NoRule)
    }

    /// Hands the login to `decide`.
    fn put<T>(
        &self,
        directory: &Directory,

        decide: impl FnOnce(ProposedLogin<'_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let find = |name| directory.host(name).ok_or(Refusal::UnknownHost);
        let caller;
        let origin = match &self.signed_in {
            Some(person) => Origin::SignIn(person),
            None => {
                let host = find(&self.origin.host)?;
                caller = directory.presumed(&self.origin.account, host);
                Origin::Host(host, &caller)
            }
        };
        decide(ProposedLogin {
            switched: self.switched,
            is_service: self.unattended,
            ..ProposedLogin::at_best(origin, find(&self.target.host)?, &self.service)
        })
    }

    fn approval<'a>(
        &self,
        directory: &'a Directory,
        person: &str,
        rules: [Option<&Rule>; 2],
    ) -> Option<&'a AccessRequest> {
        let (person, host) = (person.parse().ok()?, directory.host(&self.target.host)?);
        rules.into_iter().flatten().find_map(|rule| directory.approval(&person, rule, host))
    }

    fn detail(&self, directory: &Directory, reason: Refusal) -> Option<String> {
        let mut hosts = [&self.origin.host, &self.target.host]
            .into_iter()
            .skip(usize::from(self.signed_in.is_some()));
        match reason {
            Refusal::UnknownHost => hosts
                .find(|it| directory.host(it).is_none())
                .map(|it| format!("{it} is not enrolled.")),
            Refusal::HostRevoked => {
                let is_revoked =
                    |name: &&_| directory.host(name).is_some_and(|it| it.revoked.is_some());
                hosts.find(is_revoked).map(|name| format!("{name} is revoked."))
            }
            Refusal::AccountShut => self.shut_origin(directory).or_else(|| {
                shut(directory, self.allowed(directory).ok()?.account, &self.target.host)
            }),
            Refusal::NoRule => {
                let (origin, target) =
                    (directory.host(&self.origin.host)?, directory.host(&self.target.host)?);
                let person = &directory.deciding_link(&self.origin.account, origin)?.person;
                let fits = |it: &&Rule| {
                    it.service == self.service
                        && origin.is_among(&it.from)
                        && target.is_among(&it.to)
                };
                directory.rules.values().filter(fits).find_map(|rule| {
                    let group =
                        rule.group.as_ref().filter(|it| !directory.is_member(person, it))?;
                    Some(format!(
                        "Rule {} is for the group {group}, and {person} is not in that.",
                        rule.id
                    ))
                })
            }
            Refusal::NameAlone => {
                let from =
                    directory.host(&self.origin.host).filter(|_| self.person(directory).is_none());
                let link = match from {
                    Some(host) => directory.likely_link(&self.origin.account, host)?,
                    None => {
                        let host = directory.host(&self.target.host)?;
                        let mut links = directory.links_of(self.person(directory)?);
                        links.find(|link| {
                            host.is_among(&link.accounts.hosts) && !directory.opens(link, host)
                        })?
                    }
                };
                let why = match link.outside_name.as_ref()?.from_source {
                    Some(_) => "is not known to be newer than they are, nor to have their UID",
                    None => "has a name that their own sign-in chose",
                };
                Some(format!(
                    "The group {} links {} for {}, but that account {why}.",
                    link.group.as_ref()?,
                    link.accounts,
                    link.person
                ))
            }
            Refusal::SharedAccount => {
                let rule = directory
                    .rule_sharing(&self.origin.account, directory.host(&self.origin.host)?)?;
                Some(format!("Rule {rule} shares {}.", self.origin))
            }
            Refusal::NoLink if self.shut_origin(directory).is_some() => self.shut_origin(directory),
            Refusal::NoLink => {
                let rivals = directory
                    .links_covering(&self.origin.account, directory.host(&self.origin.host)?);
                let rivals: Vec<_> =
                    rivals.iter().map(|it| format!("{} ({})", it.accounts, it.person)).collect();
                (!rivals.is_empty())
                    .then(|| format!("These links disagree: {}.", rivals.join(", ")))
            }
            _ => None,
        }
    }

    fn shut_origin(&self, directory: &Directory) -> Option<String> {
        shut(directory, &self.origin.account, &self.origin.host)
    }

    fn advice(&self, reason: Refusal) -> String {
        let from = if self.signed_in.is_some() {
            Hosts::SignedIn
        } else {
            Hosts::Named(self.origin.host.clone())
        };
        let (to, service) = (&self.target.host, &self.service);
        match reason {
            Refusal::NoRule => {
                let into =
                    self.target.account.as_ref().map(|it| format!(" as {it}")).unwrap_or_default();
                format!(
                    "no rule lets {service} go from {from} to {to}{into}; see `avouch rule list`"
                )
            }
            Refusal::NeedsCode if self.signed_in.is_some() => {
                "a rule demands a one-time code for that account, which only a login on a host can give".into()
            }
            Refusal::UnknownHost => "see `avouch host list`".into(),
            _ => reason.advice().into(),
        }
    }
}

fn shut(directory: &Directory, name: &AccountName, host: &HostName) -> Option<String> {
    let host = directory.host(host)?;
    let person = directory.shut_by(&directory.presumed(name, host), host)?;
    Some(format!("{name}@{} is shut by the lock on {person}.", host.name))
}

fn owns(address: &str, link: &Link) -> String {
    let group = link.group.as_ref().map(|it| format!(" of the group {it}")).unwrap_or_default();
    format!("{address} belongs to {}, by the link {}{group}.", link.person, link.accounts)
}
