//! What can happen to the fleet. Each step is chosen by chance, and taken in the model and for real.

use avouch_admin::ScimChange;
use avouch_protocol::{
    Digest, Id, Span,
    report::{Method, Report},
    wire::{Reply, Request as Call},
};
use avouch_sources::scim::Kind;
use serde_json::json;

use super::{
    Run,
    fleet::session_of,
    world::{
        GroupLink, HOSTS, Link, Login, MAKING_GROUP, Membership, Name, NamedBy, OFFICERS_GROUP,
        Origin, PEOPLE, PROVIDERS_GROUP, Person, Place, Request, Rule, SCIM_GROUP, SHORT,
        SIGNED_IN, Token, World,
    },
};

const GROUPS: [Name; 3] = [OFFICERS_GROUP, PROVIDERS_GROUP, SCIM_GROUP];
const SELECTORS: [Name; 5] = ["ws", "db1", "db2", "env=prod", "*"];
const SUBJECTS: [Name; 4] = ["s1", "s2", "s3", "s4"];

/// The same seed always gives the same choices.
pub(super) struct Dice(pub(super) Digest);

impl Dice {
    fn roll(&mut self, sides: usize) -> usize {
        self.0 = Digest::of(&[&self.0.0]);
        usize::from(u16::from_be_bytes([self.0.0[0], self.0.0[1]])) % sides
    }

    fn one_in(&mut self, count: usize) -> bool {
        self.roll(count) == 0
    }

    fn pick<T>(&mut self, all: impl IntoIterator<Item = T>) -> Option<T> {
        let mut all: Vec<_> = all.into_iter().collect();
        (!all.is_empty()).then(|| all.swap_remove(self.roll(all.len())))
    }
}

fn flag(is_set: bool, flag: &str) -> &str {
    if is_set { flag } else { "" }
}

fn from(origin: Name) -> String {
    if origin == SIGNED_IN { "--signed-in".into() } else { format!("--from {origin}") }
}

impl Run {
    /// Gives nothing if the step that was chosen cannot be taken now.
    pub(super) async fn step(&mut self) -> Option<()> {
        match self.dice.roll(64) {
            0..=8 => self.add_rule().await,
            9..=11 => self.remove_rule().await,
            12..=15 => self.link().await,
            16..=17 => self.unlink().await,
            18..=22 => self.link_group().await,
            23..=27 => self.change_member().await,
            28..=29 => self.change_role().await,
            30..=31 => self.change_standing().await,
            32 => self.release().await,
            33..=38 => self.sign_in().await,
            39..=43 => self.provision().await,
            44..=49 => self.log_in().await,
            50..=52 => self.act_in_login().await,
            53..=54 => self.ask().await,
            55..=56 => self.approve().await,
            57 => self.add_token().await,
            58..=59 => self.pass_time().await,
            60..=62 => self.change_host().await,
            _ => self.back_up_or_restore().await,
        }
    }

    fn person(&mut self) -> Option<Name> {
        self.dice.pick(self.world.people.keys().copied())
    }

    fn selector(&mut self) -> Option<Name> {
        self.dice.pick(
            SELECTORS.into_iter().filter(|hosts| !HOSTS.contains(hosts) || self.world.is_up(hosts)),
        )
    }

    /// An origin from which someone can act, with that person.
    fn actor(&mut self) -> Option<(Origin, Name)> {
        let world = &self.world;
        self.dice.pick(
            world
                .origins()
                .into_iter()
                .filter_map(|origin| Some((origin, world.person_at(origin)?))),
        )
    }

    async fn add_rule(&mut self) -> Option<()> {
        let origin = if self.dice.one_in(3) { SIGNED_IN } else { self.selector()? };
        let who = match self.dice.roll(4) {
            0 => self.person(),
            1 => self.dice.pick(GROUPS),
            _ => None,
        };
        let rule = Rule {
            id: 0,
            from: origin,
            to: self.selector()?,
            who,
            shared: self.dice.pick([None, None, None, None, Some("deploy"), Some("root")])?,
            sudo: self.dice.one_in(3),
            confirm: origin != SIGNED_IN && self.dice.one_in(6),
            on_request: self.dice.one_in(4),
            until: self.dice.one_in(4).then_some(self.world.minute + SHORT),
        };
        if self.world.rules.iter().any(|known| Rule { id: 0, ..*known } == rule) {
            return None;
        }
        let who = who.map(|who| {
            format!("{} {who}", if GROUPS.contains(&who) { "--group" } else { "--user" })
        });
        let words = [
            &format!("rule add {} --to {}", from(origin), rule.to),
            &who.unwrap_or_default(),
            &rule.shared.map(|account| format!("--as {account}")).unwrap_or_default(),
            flag(rule.sudo, "--sudo"),
            flag(rule.confirm, "--confirm 10m"),
            flag(rule.on_request, "--on-request --approvers staff"),
            flag(rule.until.is_some(), &format!("--for {SHORT}m")),
        ]
        .join(" ");
        let id = self.change(&words, |world| world.rules.push(rule)).await["id"].as_u64().unwrap();
        self.world.rules.last_mut()?.id = id;
        Some(())
    }

    async fn remove_rule(&mut self) -> Option<()> {
        let id = self.dice.pick(&self.world.rules)?.id;
        self.change(&format!("rule remove {id}"), |world| world.rules.retain(|rule| rule.id != id))
            .await;
        Some(())
    }

    /// People are linked to the account of their own name, or to the one that changes hands.
    async fn link(&mut self) -> Option<()> {
        let person = self.person()?;
        let account = if person == "cy" || self.dice.one_in(2) { "asmith" } else { person };
        let hosts = self.selector()?;
        let is_exact = HOSTS.contains(&hosts);
        let has_rival = self.world.links.iter().any(|((other, place), link)| {
            *other == account
                && link.person != person
                && (*place == hosts || (!is_exact && !HOSTS.contains(place)))
        });
        if has_rival || (!is_exact && account != "asmith") {
            return None;
        }
        let vouch = !self.dice.one_in(3);
        let unattended = vouch && self.dice.one_in(4);
        let terms = [
            flag(vouch, "--vouch"),
            flag(!vouch, "--receive-only"),
            flag(unattended, "--unattended"),
        ]
        .join(" ");
        self.change(&format!("user link {person} {account}@{hosts} {terms}"), |world| {
            let place = Place { account, host: hosts };
            let awaits_release = is_exact && world.is_shut_by_another(place, person);
            let before = world.clone();
            world.have_held.retain(|(holder, held)| {
                held.account != account
                    || !before.is_among(held.host, hosts)
                    || !before.is_active(holder)
            });
            world
                .links
                .insert((account, hosts), Link { person, vouch, unattended, awaits_release });
        })
        .await;
        Some(())
    }

    async fn unlink(&mut self) -> Option<()> {
        let (&(account, hosts), &Link { person, .. }) = self.dice.pick(&self.world.links)?;
        self.take_away(&format!("user unlink {person} {account}@{hosts}"), |world| {
            world.unlink(account, hosts)
        })
        .await;
        Some(())
    }

    async fn link_group(&mut self) -> Option<()> {
        if self.dice.one_in(4) {
            let (group, hosts) = *self.dice.pick(self.world.group_links.keys())?;
            let unlink =
                |world: &mut World| world.group_links.retain(|key, _| *key != (group, hosts));
            self.take_away(&format!("group unlink {group} {hosts}"), unlink).await;
            return Some(());
        }
        let group = self.dice.pick(GROUPS.into_iter().chain([MAKING_GROUP]))?;
        let hosts = self.selector()?;
        let link = GroupLink {
            vouch: self.dice.one_in(2),
            keys: group == MAKING_GROUP && self.dice.one_in(2),
        };
        let terms = [
            flag(link.vouch, "--vouch"),
            flag(group == MAKING_GROUP, "--create"),
            flag(link.keys, "--keys"),
        ]
        .join(" ");
        self.change(&format!("group link {group} {hosts} {terms}"), |world| {
            world.group_links.insert((group, hosts), link);
            for place in world.places() {
                let is_listed = world.is_among(place.host, hosts)
                    && world.is_member(place.account, group)
                    && !world.is_shared(place)
                    && !world.links.contains_key(&(place.account, place.host));
                if let Some(person) = world.people.get_mut(place.account).filter(|_| is_listed) {
                    person.was_listed = true;
                }
            }
        })
        .await;
        Some(())
    }

    async fn change_member(&mut self) -> Option<()> {
        let person = self.person()?;
        let group = if person == "cy" && self.dice.one_in(2) {
            MAKING_GROUP
        } else {
            self.dice.pick([OFFICERS_GROUP, OFFICERS_GROUP, PROVIDERS_GROUP])?
        };
        if !self.world.is_member(person, group) || self.dice.one_in(3) {
            let join =
                |world: &mut World| world.members.extend([((group, person), Membership::Lasting)]);
            self.change(&format!("group join {group} {person}"), join).await;
        } else {
            let leave =
                |world: &mut World| world.members.extend([((group, person), Membership::KeptOut)]);
            self.take_away(&format!("group leave {group} {person}"), leave).await;
        }
        Some(())
    }

    async fn change_role(&mut self) -> Option<()> {
        let held = self.dice.pick(self.world.roles.iter().copied()).filter(|_| self.dice.one_in(2));
        let who = if self.dice.one_in(2) { self.person()? } else { self.dice.pick(GROUPS)? };
        let origin = if self.dice.one_in(4) { SIGNED_IN } else { self.selector()? };
        let (who, origin) = held.unwrap_or((who, origin));
        let terms = format!("{} {}", flag(GROUPS.contains(&who), "--group"), from(origin));
        if held.is_some() {
            let remove = |world: &mut World| world.roles.retain(|role| *role != (who, origin));
            self.take_away(&format!("role remove {who} {terms}"), remove).await;
        } else {
            self.change(&format!("role add {who} officer {terms}"), |world| {
                world.roles.extend([(who, origin)])
            })
            .await;
        }
        Some(())
    }

    async fn change_standing(&mut self) -> Option<()> {
        let locked =
            self.world.people.iter().find(|(_, person)| person.is_locked && !person.is_disabled);
        match locked.map(|(name, _)| *name).filter(|_| self.dice.one_in(2)) {
            Some(name) => {
                self.change(&format!("user unlock {name}"), |world| {
                    world.people.get_mut(name).unwrap().is_locked = false
                })
                .await;
            }
            None => {
                let name = self.person()?;
                let lock = |world: &mut World| world.people.get_mut(name).unwrap().is_locked = true;
                self.take_away(&format!("user lock {name} --timeout 0s"), lock).await;
            }
        }
        Some(())
    }

    async fn release(&mut self) -> Option<()> {
        let world = &self.world;
        let is_only_formerly_held = |place: &Place| {
            let mut links =
                world.links.iter().filter(|((account, _), _)| *account == place.account);
            place.account == "asmith"
                && world.is_shut(*place)
                && links.all(|(_, link)| world.is_active(link.person))
        };
        let place = self.dice.pick(world.places().into_iter().filter(is_only_formerly_held))?;
        self.change(&format!("user release {place}"), |world| {
            world.have_held.retain(|(_, held)| *held != place);
            world.history.retain(|login| login.to != place || login.used_sudo);
            if let Some(link) = world.links.get_mut(&(place.account, place.host)) {
                link.awaits_release = false;
            }
        })
        .await;
        Some(())
    }

    async fn sign_in(&mut self) -> Option<()> {
        let (subject, name) = (self.dice.pick(SUBJECTS)?, self.dice.pick(PEOPLE)?);
        let verified =
            self.dice.pick([json!(true), json!(true), json!(false), json!(null), json!("yes")])?;
        let groups: Vec<_> = GROUPS.into_iter().filter(|_| !self.dice.one_in(3)).collect();
        let groups = (!self.dice.one_in(5)).then_some(groups);
        let mut claims = json!({ "sub": subject, "preferred_username": name, "email": format!("{name}@corp.test"), "email_verified": verified });
        match &groups {
            Some(groups) => claims["groups"] = json!(groups),
            None => claims["hasgroups"] = true.into(),
        }
        self.log(format!("a sign-in with {claims}"));
        let real = self.fleet.sign_in(&self.world, claims).await;
        let expected = self.world.sign_in(subject, name, verified == true, groups.as_deref());
        self.expect("who signs in", real, expected);
        Some(())
    }

    /// A provider sends a user, or the members of its group.
    async fn provision(&mut self) -> Option<()> {
        let name = self.dice.pick(&PEOPLE[2..]).copied()?;
        let Some(id) = self.fleet.scim_ids.get(name).cloned() else {
            return self.add_scim_user(name).await;
        };
        if self.dice.one_in(2) {
            let joins = !self.world.is_member(name, SCIM_GROUP);
            self.log(format!("SCIM says that {name} is in its group: {joins}"));
            let operation = json!({ "op": if joins { "add" } else { "remove" }, "path": "members", "value": [{ "value": id }] });
            let patch = ScimChange::Patch(
                self.fleet.scim_ids[SCIM_GROUP].clone(),
                json!({ "Operations": [operation] }),
            );
            self.fleet.rig.scim(Kind::Group, patch).await.unwrap();
            self.world.members.insert(
                (SCIM_GROUP, name),
                if joins { Membership::Lasting } else { Membership::KeptOut },
            );
            return Some(());
        }
        let is_disabled = !self.world.people[name].is_disabled;
        let mut value = json!({ "active": !is_disabled });
        // A leaver is locked whatever else is wrong.
        if is_disabled && self.dice.one_in(2) {
            value["userName"] = "ann".into();
        }
        self.log(format!("SCIM changes {name} to {value}"));
        let patch =
            ScimChange::Patch(id, json!({ "Operations": [{ "op": "replace", "value": value }] }));
        let _ = self.fleet.rig.scim(Kind::User, patch).await;
        self.world.people.get_mut(name)?.is_disabled = is_disabled;
        Some(())
    }

    async fn add_scim_user(&mut self, name: Name) -> Option<()> {
        let is_free = |subject: &Name| {
            self.world
                .people
                .values()
                .all(|person| ![person.subject, person.external_id].contains(&Some(subject)))
        };
        let external_id =
            self.dice.pick(SUBJECTS.into_iter().filter(is_free)).filter(|_| self.dice.one_in(2));
        if self.world.people.contains_key(name) {
            return None;
        }
        let user = json!({ "userName": name, "externalId": external_id, "emails": [{ "value": format!("{name}@corp.test") }] });
        self.log(format!("SCIM adds {user}"));
        let made = self.fleet.rig.scim(Kind::User, ScimChange::Create(user)).await.unwrap();
        self.fleet.scim_ids.insert(name, made["id"].as_str()?.into());
        self.world
            .people
            .insert(name, Person { external_id, ..Person::new(NamedBy::Source(self.world.step)) });
        Some(())
    }

    async fn log_in(&mut self) -> Option<()> {
        if self.dice.one_in(5) {
            return self.log_in_by_key().await;
        }
        let world = &self.world;
        let ways = world
            .origins()
            .into_iter()
            .flat_map(|from| world.places().into_iter().map(move |to| (from, to)));
        let (from, to) = self.dice.pick(ways.filter(|(from, to)| {
            world.allows(*from, *to).is_some_and(|allowed| !allowed.needs_code)
        }))?;
        let within = world
            .logins
            .iter()
            .filter(|login| login.from.is_some() && Origin::Host(login.to) == from);
        let via = self.dice.pick(within).cloned();
        self.log(format!(
            "a login from {from:?} to {to}, within {:?}",
            via.as_ref().map(|login| login.id)
        ));
        let ticket = self
            .fleet
            .ticket(from, to.host, via.as_ref().map(|login| login.id), false)
            .await
            .expect("no ticket");
        let redeem =
            Call::Redeem { presented: self.fleet.presentation(ticket, to), attempt: Id::random() };
        let Ok(Reply::Redeemed(real)) = self.fleet.call(to.host, redeem).await else {
            panic!("no login")
        };
        let earlier = via
            .iter()
            .flat_map(|login| {
                login.earlier.iter().copied().chain(login.from.map(|from| (login.id, from)))
            })
            .collect();
        let person = self.world.person_at(from)?;
        let login = Login {
            id: real.event,
            person,
            from: Some(from),
            to,
            earlier,
            used_sudo: false,
            is_left_behind: false,
        };
        self.world.remember(&login);
        self.world.logins.push(login);
        self.fleet.list_logins(&self.world, to.host).await;
        Some(())
    }

    async fn log_in_by_key(&mut self) -> Option<()> {
        let world = &self.world;
        let is_free =
            |to: &Place| world.logins.iter().all(|login| login.from.is_some() || login.to != *to);
        let to = self.dice.pick(
            world
                .places()
                .into_iter()
                .filter(|to| to.account == "cy" && world.takes_key(*to) && is_free(to)),
        )?;
        self.log(format!("a login by key to {to}"));
        let report = Report::Login {
            entry: self.fleet.entry(to),
            method: Method::Key,
            session: Some(session_of(to)),
            fingerprint: None,
        };
        self.fleet.agents.get_mut(to.host)?.report(Id::random(), &[report]).await;
        let id = self.fleet.rig.events(avouch_store::Kind::Login).await.pop()?.id;
        self.world.logins.push(Login {
            id,
            person: "cy",
            from: None,
            to,
            earlier: Vec::new(),
            used_sudo: false,
            is_left_behind: false,
        });
        self.fleet.list_logins(&self.world, to.host).await;
        Some(())
    }

    /// It uses sudo, or closes and leaves something behind.
    async fn act_in_login(&mut self) -> Option<()> {
        let open = self
            .world
            .logins
            .iter()
            .enumerate()
            .filter(|(_, login)| login.from.is_some() && !login.is_left_behind);
        let (index, login) = self.dice.pick(open).map(|(index, login)| (index, login.clone()))?;
        if self.dice.one_in(3) {
            self.log(format!("login {} closes, and leaves something behind", login.id));
            self.report_logout(&login).await;
            self.world.logins[index].is_left_behind = true;
            self.fleet.list_logins(&self.world, login.to.host).await;
            return Some(());
        }
        self.log(format!("sudo in login {}", login.id));
        let sudo = Call::Sudo { login: login.id, account: self.fleet.account(login.to.account) };
        let real = self.fleet.call(login.to.host, sudo).await.is_ok();
        let expected = self.world.allows(login.from?, login.to)?.sudo;
        self.expect("sudo", real, expected);
        self.world.logins[index].used_sudo |= expected;
        self.world.remember(&self.world.logins[index].clone());
        Some(())
    }

    async fn ask(&mut self) -> Option<()> {
        let (from, person) = self.actor()?;
        let world = &self.world;
        let rule = self.dice.pick(
            world.rules.iter().filter(|rule| rule.on_request && world.is_for(rule, person)),
        )?;
        let host = self.dice.pick(
            HOSTS.into_iter().filter(|host| world.is_up(host) && world.is_among(host, rule.to)),
        )?;
        let (rule, words) =
            (rule.id, format!("request add {host} --for {SHORT}m --reason why --rule {}", rule.id));
        self.log(format!("{from:?}: {words}"));
        let id = self.fleet.command(from, None, &words).await.unwrap()["id"].as_u64()?;
        self.world.requests.push(Request { id, person, from, rule, host, approved_until: None });
        // Few requests would ever be answered otherwise.
        self.approve().await.or(Some(()))
    }

    async fn approve(&mut self) -> Option<()> {
        let world = &self.world;
        let could_hold = |request: &Request| {
            let rule = world.rules.iter().find(|rule| rule.id == request.rule);
            request.approved_until.is_none()
                && world.is_active(request.person)
                && rule.is_some_and(|rule| world.is_for(rule, request.person))
        };
        let (index, &request) = self
            .dice
            .pick(world.requests.iter().enumerate().filter(|(_, request)| could_hold(request)))?;
        let approvers = world
            .origins()
            .into_iter()
            .filter_map(|origin| Some((origin, world.person_at(origin)?)));
        let (from, approver) = self
            .dice
            .pick(approvers.filter(|(_, person)| world.is_member(person, OFFICERS_GROUP)))?;
        // The gateway reckons with an account that a link names, though its host has none yet.
        let may_come = |person: Name| {
            let mut places = HOSTS.into_iter().map(|host| Place { account: person, host });
            places.any(|place| world.owner(place).is_some() && !world.all_places().contains(&place))
        };
        if may_come("dee") || may_come("cy") {
            return None;
        }
        let could_be = |person, origin| matches!(origin, Origin::Host(place) if world.could_act_at(person, place));
        let expected = approver != request.person
            && !could_be(request.person, from)
            && !could_be(approver, request.from);
        self.log(format!("{from:?}: request approve {}", request.id));
        let real = self.fleet.command(from, None, &format!("request approve {}", request.id)).await;
        self.expect(&format!("an approval ({:?})", real.as_ref().err()), real.is_ok(), expected);
        if expected {
            self.world.requests[index].approved_until = Some(self.world.minute + SHORT);
        }
        Some(())
    }

    async fn add_token(&mut self) -> Option<()> {
        let world = &self.world;
        let from = self.dice.pick(
            world.places().into_iter().filter(|place| world.is_officer(Origin::Host(*place), &[])),
        )?;
        let maker =
            world.person_at(Origin::Host(from)).filter(|_| !self.fleet.has_second_officer)?;
        let words = format!("token add t{} --role officer", world.step);
        self.log(format!("{from}: {words}"));
        let secret = self.fleet.command(Origin::Host(from), None, &words).await.unwrap()["token"]
            .as_str()?
            .into();
        self.world.tokens.push(Token { secret, maker, from, works: true });
        Some(())
    }

    async fn pass_time(&mut self) -> Option<()> {
        let minutes = self.dice.pick([10, 20])?;
        self.log(format!("{minutes} minutes pass"));
        self.fleet.minutes_ahead += minutes;
        self.fleet.rig.pass(Span::minutes(minutes.into())).await;
        self.world.minute += minutes;
        Some(())
    }

    async fn change_host(&mut self) -> Option<()> {
        let db2 = self.world.hosts["db2"].clone();
        match self.dice.roll(5) {
            _ if db2.is_forgotten => self.enroll_again(db2.is_revoked).await,
            0 | 1 if db2.is_revoked => self.enroll_again(true).await,
            _ if db2.is_revoked => self.forget().await,
            0 => {
                self.take_away("host revoke db2", |world| {
                    world.hosts.get_mut("db2").unwrap().is_revoked = true
                })
                .await
            }
            1 => self.forget().await,
            2 => {
                let words = if db2.is_prod {
                    "host label db2 --remove env"
                } else {
                    "host label db2 env=prod"
                };
                self.change(words, World::relabel).await;
            }
            _ => {
                let world = &self.world;
                let host = self.dice.pick(HOSTS.into_iter().filter(|host| {
                    world.is_up(host) && !world.hosts[host].accounts.contains_key("dee")
                }))?;
                self.log(format!("{host} gets an account dee"));
                self.world.hosts.get_mut(host)?.accounts.insert("dee", self.world.step);
                self.fleet.list_accounts(&self.world, host).await;
            }
        }
        Some(())
    }

    async fn forget(&mut self) {
        self.log("db2 goes off".into());
        self.fleet.agents.remove("db2");
        self.fleet.rig.wait_until_gone("db2").await;
        self.change("host forget db2", World::forget).await;
    }

    async fn enroll_again(&mut self, was_revoked: bool) {
        self.log("db2 enrols by a pattern's invitation, or else by --replace".into());
        let real = self.fleet.enroll(&self.world, "db2", "db*").await;
        self.expect("an enrolment by pattern", real.is_ok(), !was_revoked);
        if real.is_err() {
            self.fleet.enroll(&self.world, "db2", "db2 --replace").await.unwrap();
        }
        let db2 = self.world.hosts.get_mut("db2").unwrap();
        (db2.is_revoked, db2.is_forgotten) = (false, false);
    }

    async fn back_up_or_restore(&mut self) -> Option<()> {
        let Some((world, backup)) = self.backup.take() else {
            self.log("a backup".into());
            self.backup = Some((self.world.clone(), self.fleet.back_up()));
            return Some(());
        };
        self.log("a restore".into());
        self.world = world.restored(&self.world);
        self.fleet.restore(&backup, &self.world).await;
        for host in HOSTS.into_iter().filter(|host| self.world.is_up(host)) {
            self.fleet.list_logins(&self.world, host).await;
        }
        Some(())
    }
}
