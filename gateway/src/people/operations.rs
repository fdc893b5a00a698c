//! `avouch user`: people.

use anyhow::{Context, Result};
use avouch_policy::{Accounts, Contact, Details, Directory, Link, Person, Standing};
use avouch_protocol::{Invalid, PersonId, Reason, Span, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    admin::{
        call::AdminCall,
        options::{ChangeOptions, Why},
        outcome::Outcome,
        page::Page,
    },
    directory::{
        draft::Draft,
        lookup::{SCIM, find_person},
    },
    locks::operations::ShutOut,
    sync::hold,
};

#[derive(clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum UserCommand {
    /// Add a person. An ID is never given out twice
    Add {
        /// The new ID
        person: PersonId,
        #[command(flatten)]
        details: DetailOptions,
    },
    /// Change a person's name, sponsor, contact or due date
    Set {
        /// The person's ID
        person: PersonId,
        #[command(flatten)]
        details: DetailOptions,
        /// Forget this detail
        #[arg(long, value_name = "DETAIL", value_parser = ["full-name", "sponsor", "contact", "due"])]
        clear: Vec<String>,
    },
    /// Record that a person still needs their access, and set the next due date
    Revalidate {
        /// The person's ID
        person: PersonId,
        /// A date, or a time from now such as 90d; without it, as the settings say
        #[arg(long, value_name = "DATE", value_parser = date_or_delay)]
        due: Option<Timestamp>,
    },
    /// Say that an account belongs to a person. Linking again accepts a changed UID
    Link {
        /// The person's ID
        person: PersonId,
        /// alice@ws1, or by pattern alice@env=prod or 'alice@*'
        #[arg(value_name = "ACCOUNT@HOST")]
        account: Accounts,
        /// Let logins start from the accounts that a pattern covers
        #[arg(long)]
        vouch: bool,
        /// Take the link away after this long, such as 8h
        #[arg(long = "for", value_name = "TIME")]
        lifetime: Option<Span>,
        /// Let system services in this account get tickets too, with no one logged in
        #[arg(long, conflicts_with = "receive_only")]
        #[serde(default)]
        unattended: bool,
        /// Let no login start from this account
        #[arg(long, conflicts_with = "vouch")]
        #[serde(default)]
        receive_only: bool,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
    /// Take a link away. A later lock still shuts the account
    Unlink {
        /// The person's ID
        person: PersonId,
        /// As it was linked
        #[arg(value_name = "ACCOUNT@HOST")]
        account: Accounts,
        #[command(flatten)]
        #[serde(flatten)]
        options: ChangeOptions,
    },
    /// Shut every account that a person holds or has held, and end their logins and processes
    Lock(ShutOut),
    /// Let a locked person in again
    Unlock {
        /// The person's ID
        person: PersonId,
        #[command(flatten)]
        #[serde(flatten)]
        why: Why,
    },
    /// Lock a person for good
    Retire(ShutOut),
    /// Open an account that a lock keeps shut, or say that one which others have entered has been looked through
    Release {
        /// asmith@db1, or by pattern asmith@env=prod or 'asmith@*'
        #[arg(value_name = "ACCOUNT@HOST")]
        account: Accounts,
        #[command(flatten)]
        #[serde(flatten)]
        why: Why,
    },
    /// End one live login, and those that were made from it
    EndLogin {
        /// As `avouch user logins` gives it
        id: u64,
        #[command(flatten)]
        #[serde(flatten)]
        why: Why,
    },
    /// End a person's sign-ins, on laptops and in the console, and the logins from those
    SignOut {
        /// Their ID
        person: PersonId,
        #[command(flatten)]
        options: ChangeOptions,
    },
    /// Say who a person is to the provider, where their first sign-in could not tell
    Bind {
        /// Their ID
        person: PersonId,
        /// The provider's `sub` for them, which the refused sign-in showed
        #[arg(required_unless_present = "remove")]
        subject: Option<Reason>,
        /// Forget their subject, so that their next sign-in is a first one
        #[arg(long, conflicts_with = "subject")]
        remove: bool,
    },
    /// List who is due for revalidation, the longest overdue first
    Due {
        /// Also those who fall due within this time
        #[arg(long, value_name = "TIME", default_value = "30d")]
        within: Span,
    },
    /// Show one person
    Show {
        /// The person's ID
        person: PersonId,
    },
    /// List everyone
    List(Page),
    /// List the logins that are open now
    Logins {
        /// Only this person's
        person: Option<PersonId>,
        #[command(flatten)]
        page: Page,
    },
}

#[derive(Default, clap::Args, Serialize, Deserialize)]
#[serde(default)]
pub struct DetailOptions {
    /// The person's name in full
    #[arg(long, value_name = "NAME")]
    full_name: Option<PersonId>,
    /// Who answers for their access
    #[arg(long, value_name = "NAME")]
    sponsor: Option<PersonId>,
    /// Their mail address
    #[arg(long, value_name = "ADDRESS")]
    contact: Option<Contact>,
    /// When their access is to be revalidated: a date, or a time from now such as 365d
    #[arg(long, value_name = "DATE", value_parser = date_or_delay)]
    due: Option<Timestamp>,
}

impl From<DetailOptions> for Details {
    fn from(DetailOptions { full_name, sponsor, contact, due }: DetailOptions) -> Self {
        Self { full_name, sponsor, contact, due }
    }
}

fn date_or_delay(text: &str) -> Result<Timestamp, Invalid> {
    text.parse()
        .map(|delay: avouch_protocol::Span| Timestamp::now() + delay)
        .or_else(|_| text.parse())
}

impl AdminCall {
    pub(crate) async fn user(&self, command: UserCommand) -> Result<Outcome> {
        use Standing::*;
        use UserCommand as C;
        let (directory, every) = (&self.directory, self.gateway.settings.revalidation.every);
        let plain = ChangeOptions::default();
        match command {
            C::Add { person, details } => {
                self.edit(plain, move |it| it.add_person(person, details.into())).await
            }
            C::Set { person, details, clear } => {
                self.edit(plain, move |it| it.amend(&person, details.into(), &clear)).await
            }
            C::Revalidate { person, due } => {
                self.edit(plain, move |it| it.revalidate(&person, due.unwrap_or(it.now + every)))
                    .await
            }
            C::Link { person, account, vouch, unattended, lifetime, receive_only, options } => {
                let link = Link::new(person, account);
                let vouch = (link.vouch || vouch) && !receive_only;
                let link = move |now| Link {
                    vouch,
                    unattended,
                    expires: lifetime.map(|it| now + it),
                    ..link
                };
                self.edit(options, move |it| it.relink(link(it.now))).await
            }
            C::Unlink { person, account, options } => {
                self.edit(options, move |it| it.unlink(&person, account)).await
            }
            C::Lock(who) => self.shut_out(who, Locked).await,
            C::Unlock { person, why } => self.edit(why.into(), move |it| it.unlock(&person)).await,
            C::Retire(who) => self.shut_out(who, Retired).await,
            C::Release { account, why } => self.release(account, why).await,
            C::EndLogin { id, why } => self.change(move |it| it.end_login(id, why)).await,
            C::SignOut { person, options } => {
                self.edit(options, move |it| it.sign_out(&person)).await
            }
            C::Bind { person, subject, .. } => {
                let oidc =
                    self.gateway.settings.oidc.as_ref().context("gateway.toml has no [oidc]")?;
                let (issuer, done) =
                    (oidc.issuer().to_owned(), Outcome::done(format!("Updated {person}.")));
                let bind = move |it: &mut Draft| {
                    it.bind(&person, subject.as_ref().map(|it| (&*issuer, it.as_str())))
                };
                self.edit(ChangeOptions::default(), move |it| bind(it).map(|()| done)).await
            }
            C::Due { within } => Ok(due(directory, self.store.now().await?, within)),
            C::Show { person } => self.show_person(&person).await,
            C::Logins { person, page } => self.live_logins(person, &page).await,
            C::List(page) => {
                let shape =
                    ("person standing links", "There is no one yet; run `avouch user add PERSON`.");
                Ok(page.table(
                    shape,
                    directory.people.values(),
                    |it| words(directory, it),
                    |it| row(directory, it),
                ))
            }
        }
    }

    async fn show_person(&self, person: &PersonId) -> Result<Outcome> {
        let mut row = row(&self.directory, find_person(&self.directory, person)?);
        let roles = self.directory.roles.values().filter(|role| role.person == *person);
        row["roles"] = roles.map(|it| format!("{} from {}", it.role.name(), it.from)).collect();
        let by_group = self.directory.links_of(person).filter(|it| it.group.is_some());
        row["links_by_group"] =
            by_group.map(|it| (it.accounts.to_string(), json!(it.group))).collect();
        let links = self.directory.links_of(person);
        let ends: serde_json::Map<_, _> =
            links.filter_map(|it| Some((it.accounts.to_string(), json!(it.expires?)))).collect();
        row["links_end"] = json!(Some(ends).filter(|ends| !ends.is_empty()));
        self.add_password_state(person, &mut row).await?;
        let former = self.directory.former_links_of(person).map(|link| &link.accounts);
        row["former_links"] = json!(former.collect::<Vec<_>>());
        if self.directory.is_shut_out(person) {
            self.lock_report(&self.directory, person).await?.add_to(&mut row);
        }
        let fields = "person full_name standing lock_is_held since reason sponsor contact due source subject signed_in_until groups made_account uid links vouches_from \
            unattended links_end former_links roles password_state has_codes accounts_shut pending_hosts \
            shared_accounts not_reached";
        Ok(Outcome::fields(fields, row))
    }
}

pub(crate) fn due(directory: &Directory, now: Timestamp, within: Span) -> Outcome {
    let people = directory.people.values().filter(|it| it.standing != Standing::Retired);
    let mut due: Vec<_> = people.filter_map(|it| Some((it.details.due?, it))).collect();
    due.retain(|(due, _)| *due <= now + within);
    due.sort_by_key(|(due, _)| *due);
    let rows = due.into_iter().map(|(due, person)| {
        let mut row = row(directory, person);
        row["overdue"] = (due <= now).into();
        row
    });
    let if_empty = format!("No one is due within {within}.");
    Outcome::table("person due overdue standing sponsor contact", rows, &if_empty)
}

fn words(directory: &Directory, Person { person, standing, details, .. }: &Person) -> String {
    let links: String = directory.links_of(person).map(|it| format!(" {}", it.accounts)).collect();
    let full_name = details.full_name.as_ref().map_or("", PersonId::as_str);
    format!("{person} {full_name} {standing:?}{links}")
}

fn row(directory: &Directory, whole: &Person) -> Value {
    let Person { person, standing, since, details, reason, source, made_account, subject, .. } =
        whole;
    let links = |only_vouching: bool| -> Vec<_> {
        let links = directory.links_of(person).filter(|link| link.vouch || !only_vouching);
        links.map(|link| &link.accounts).collect()
    };
    let Details { full_name, sponsor, contact, due } = details;
    json!({
        "person": person, "standing": standing, "since": since, "reason": reason,
        "links": links(false), "vouches_from": links(true),
        "unattended": Vec::from_iter(directory.links_of(person).filter(|link| link.vouch && link.unattended).map(|link| &link.accounts)),
        "lock_is_held": hold::is_held(whole).then_some(true),
        "groups": directory.groups_of(person).map(|it| &it.group).collect::<Vec<_>>(),
        "source": source.as_ref().map(|it| format!("{}, as {}", if it.id.starts_with(SCIM) { "scim" } else { "ldap" }, it.name)),
        "subject": subject.as_ref().map(|it| &it.id),
        "signed_in_until": directory.sign_ins_of(person).iter().map(|it| it.expires).max(),
        "made_account": made_account.as_ref().map(|it| &it.name), "uid": made_account.as_ref().map(|it| it.uid),
        "full_name": full_name, "sponsor": sponsor, "contact": contact, "due": due,
    })
}
