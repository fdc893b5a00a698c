//! `avouch request`: access that a rule gives only on approval, for a time. The same commands answer
//! `change_requests`.

use anyhow::{Context, Result, bail, ensure};
use avouch_policy::{
    AccessRequest, Directory, Origin, Rank, RequestState, Rule, decision,
    second_officer::{self, Party},
};
use avouch_protocol::{HostName, Reason, Refusal, Span, Target};
use avouch_store::Event;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    admin::{call::AdminCall, options::Why, outcome::Outcome, page::Page},
    approvals::{change_answers::Answered, states::about},
    directory::draft::Draft,
    officers::actor::{Actor, Denied},
};

const LONGEST: Span = Span::days(30);
const ANSWER_WITHIN: Span = Span::days(1);
const MOST_OPEN: usize = 20;

/// Each raises an alert, and stays in memory.
const MOST_IN_A_DAY: usize = 100;

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RequestCommand {
    /// Ask for access that a rule gives on approval, and print the request's ID
    Add(NewRequest),
    /// Approve someone else's request. Its time starts now
    Approve(Answer),
    /// Turn someone else's request down
    Deny(Answer),
    /// Withdraw a request, or end its access early with the logins that rest on it
    End(Answer),
    /// List the requests that are yours, or yours to answer; with a role, all
    List(Page),
    /// Show all that a request for a second officer will change
    Show {
        /// As `avouch request list` gives it
        id: u64,
    },
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct NewRequest {
    /// Where you need to go
    #[arg(value_name = "[ACCOUNT@]HOST")]
    target: Target,
    /// How long you need, from the approval
    #[arg(long = "for", value_name = "TIME", default_value = "1h")]
    lifetime: Span,
    /// Why, for the approvers and the audit
    #[arg(long, value_name = "TEXT")]
    reason: Reason,
    /// Under this rule, where several would do
    #[arg(long, value_name = "ID")]
    rule: Option<u64>,
}

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Answer {
    /// As `avouch request list` gives it
    id: u64,
    #[command(flatten)]
    why: Why,
}

impl AdminCall {
    pub(crate) async fn request(&self, command: RequestCommand, rank: Rank) -> Result<Answered> {
        let (answer, state) = match command {
            RequestCommand::Add(new) => {
                let domains = self.gateway.settings.domains.clone();
                return self
                    .edit(Default::default(), move |it| it.add_request(new, &domains))
                    .await
                    .map(Answered::Done);
            }
            RequestCommand::List(page) => {
                return self.list_requests(&page, rank).await.map(Answered::Done);
            }
            RequestCommand::Show { id } => return self.show_change(id).await.map(Answered::Done),
            RequestCommand::Approve(answer) => (answer, RequestState::Approved),
            RequestCommand::Deny(answer) => (answer, RequestState::Denied),
            RequestCommand::End(answer) => (answer, RequestState::Ended),
        };
        if let Some(answered) =
            self.answer_change(answer.id, state, answer.why.reason.clone()).await?
        {
            return Ok(answered);
        }
        self.edit(answer.why.into(), move |it| it.answer_request(answer.id, state))
            .await
            .map(Answered::Done)
    }

    async fn list_requests(&self, page: &Page, rank: Rank) -> Result<Outcome> {
        let (directory, actor) = (&self.directory, &self.actor);
        let is_seen = |it: &&AccessRequest| {
            rank >= Rank::Auditor
                || actor.person() == Some(&it.person)
                || may_answer(directory, actor, it).is_ok()
        };
        let mut rows = if rank >= Rank::Auditor { self.change_rows().await? } else { Vec::new() };
        let columns = if rows.is_empty() { "" } else { " change" };
        let columns = format!("id person host as sudo for state until approver reason{columns}");
        rows.extend(
            directory.requests.values().filter(is_seen).map(|it| row(directory, actor, it)),
        );
        rows.sort_by_key(|row| std::cmp::Reverse(row["id"].as_u64()));
        let words = |row: &Value| {
            ["person", "host", "state", "reason", "change"]
                .map(|it| row[it].as_str().unwrap_or_default())
                .join(" ")
        };
        Ok(page.table((&columns, "There is no request."), rows, words, |row| row))
    }
}

impl Draft {
    fn add_request(&mut self, new: NewRequest, domains: &[HostName]) -> Result<Outcome> {
        let (directory, NewRequest { target, lifetime, reason, rule }) =
            (self.directory.clone(), new);
        let person = self
            .actor
            .person()
            .cloned()
            .context("a request is a person's own; make it from your host or your laptop")?;
        ensure!(lifetime > Span::ZERO && lifetime <= LONGEST, "a request is for up to {LONGEST}");
        ensure!(
            directory.open_requests_of(&person).count() < MOST_OPEN,
            "you have {MOST_OPEN} open requests; end some first"
        );
        let today =
            directory.requests.values().rev().take_while(|it| self.now - it.asked < Span::days(1));
        ensure!(
            today.filter(|it| it.person == person).count() < MOST_IN_A_DAY,
            "you have made {MOST_IN_A_DAY} requests within a day"
        );
        let host = directory
            .resolve(&target.host.clone().into(), domains)
            .filter(|it| it.revoked.is_none());
        // Someone with no rule for a host is not told whether there is one.
        let nothing =
            || format!("no rule gives you that on request on {}; see `avouch whoami`", target.host);
        let host = host.with_context(nothing)?;

        let is_own =
            |name| directory.deciding_link(name, host).is_some_and(|it| it.person == person);
        let opens = |it: &&Rule| match (&target.account, &it.shared) {
            (Some(asked), Some(shared)) => asked == shared,
            (asked, _) => asked.as_ref().is_none_or(is_own),
        };
        let rules =
            directory.rules_into(&person, host).into_iter().filter(|it| it.approvers.is_some());
        let rules = rules.filter(opens).filter(|it| rule.is_none_or(|id| id == it.id));
        let here = self.actor.origin().and_then(|it| directory.host(&it.host));
        let is_from_here = |it: &Rule| {
            here.map_or(Origin::SignIn(&person).is_among(&it.from), |host| host.is_among(&it.from))
        };
        let rule =
            rules.min_by_key(|it| (!is_from_here(it), it.shared.is_some(), !it.service.is_ssh()));
        let rule = rule.with_context(nothing)?;

        let (id, approvers) = (directory.last_request + 1, rule.approvers.clone());
        let request = AccessRequest {
            id,
            person,
            rule: rule.id,
            host: host.name.clone(),
            lifetime,
            reason,
            asked: self.now,
            asked_from: self.actor.origin(),
            state: RequestState::Pending,
            approver: None,
            until: self.now + ANSWER_WITHIN,
        };
        self.set_request("request add", request.clone());
        let (what, group) =
            (in_words(&request, rule), approvers.as_ref().map_or("", |it| it.as_str()));
        let message = format!(
            "{} asks for {what}: {:?}; someone in {group} can run `avouch request approve {id}`",
            request.person,
            request.reason.as_str()
        );
        self.events.push(
            Event::alert("access-request", message)
                .about(&Event { group: approvers.clone(), ..about(&request) }),
        );
        let outcome = Outcome::lines([id.to_string()], row(&directory, &self.actor, &request));
        Ok(outcome.noting(format!(
            "You have asked {group} for {what}. `avouch request list` shows their answer."
        )))
    }

    fn answer_request(&mut self, id: u64, state: RequestState) -> Result<Outcome> {
        let directory = self.directory.clone();
        let request = directory.requests.get(&id).cloned();
        let request = request
            .with_context(|| format!("there is no request {id}; see `avouch request list`"))?;
        if state != RequestState::Ended
            || self.actor.human(&directory).as_ref() != Some(&request.person)
        {
            may_answer(&directory, &self.actor, &request)?;
        }
        let is_due = request.state == RequestState::Pending
            || (state == RequestState::Ended && request.is_open());
        ensure!(
            is_due,
            "request {id} is already {}",
            json!(request.state).as_str().unwrap_or_default()
        );
        let answered = AccessRequest { approver: Some(self.actor.name.clone()), ..request.clone() };
        Ok(Outcome::done(match state {
            RequestState::Approved => {
                decision::standing(&directory, &request.person)?;
                let rule = directory
                    .rules
                    .get(&request.rule)
                    .context("its rule is gone, so it would give nothing")?;
                ensure!(
                    !directory.second_officer.is_on
                        || self.actor.is_owner()
                        || (is_approver(&directory, &self.actor, &request)
                            && !self.actor.is_token()),
                    "with second_officer on, only the rule's approvers approve, and not by a token"
                );
                if let Some(why) = overlap(&directory, &self.actor, &request) {
                    bail!(why);
                }
                let is_theirs = directory.rules_of(&request.person).contains(&rule);
                ensure!(is_theirs, "its rule is no longer for them, so it would give nothing");
                let until = self.now + request.lifetime;
                self.set_request("request approve", AccessRequest { state, until, ..answered });
                format!(
                    "{} has {}, until {}.",
                    request.person,
                    in_words(&request, rule),
                    until.readable()
                )
            }
            RequestState::Denied => {
                self.close_request("request deny", answered, state);
                format!("Request {id} is denied.")
            }
            _ => {
                self.close_request("request end", request, state);
                format!("Request {id} has ended.")
            }
        }))
    }
}

/// An officer could give the access by a rule, and so may answer too.
fn may_answer(directory: &Directory, actor: &Actor, request: &AccessRequest) -> Result<()> {
    if actor.human(directory).as_ref() == Some(&request.person) {
        bail!("no one answers their own request");
    }
    match is_approver(directory, actor, request) || actor.must_be(Rank::Officer, directory).is_ok()
    {
        true => Ok(()),
        false => Err(Denied(Refusal::NoRole)).context("you are not one of its approvers"),
    }
}

/// Root on a gateway is no person, and could give the access anyway.
fn overlap(directory: &Directory, actor: &Actor, request: &AccessRequest) -> Option<String> {
    let place = actor.origin();
    let asker = Party { person: &request.person, place: request.asked_from.as_ref() };
    second_officer::overlap(
        directory,
        asker,
        Party { person: actor.person()?, place: place.as_ref() },
    )
}

fn is_approver(directory: &Directory, actor: &Actor, request: &AccessRequest) -> bool {
    let approvers = directory.rules.get(&request.rule).and_then(|it| it.approvers.as_ref());
    actor.person().zip(approvers).is_some_and(|(person, group)| directory.is_member(person, group))
}

/// `root@db1 with sudo for 1h`.
fn in_words(request: &AccessRequest, rule: &Rule) -> String {
    let account = rule.shared.as_ref().map(|it| format!("{it}@")).unwrap_or_default();
    let service =
        if rule.service.is_ssh() { String::new() } else { format!(" by {}", rule.service) };
    format!(
        "{account}{}{service}{} for {}",
        request.host,
        if rule.sudo { " with sudo" } else { "" },
        request.lifetime
    )
}

fn row(directory: &Directory, actor: &Actor, request: &AccessRequest) -> Value {
    let (mut row, rule) = (json!(request), directory.rules.get(&request.rule));
    (row["as"], row["sudo"]) =
        (json!(rule.and_then(|it| it.shared.as_ref())), json!(rule.is_some_and(|it| it.sudo)));
    row["approvers"] = json!(rule.and_then(|it| it.approvers.as_ref()));
    row["may_answer"] = may_answer(directory, actor, request).is_ok().into();
    row["until"] = json!(request.is_open().then_some(request.until));
    row
}
