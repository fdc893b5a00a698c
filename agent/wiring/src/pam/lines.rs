//! The lines that every host gets, and where they go.
//!
//! None has a jump, and none can count as a success. So wherever one stands, the stack ends as it would
//! without it, or in a refusal. It only has to be reached, and to stand within no jump of the site's.

use anyhow::{Result, bail};

use super::{
    control::{Action, Control},
    file::{Line, MODULE, Phase},
    generated::Generator,
    modules,
    stack::{Config, Kind, Place, Stack},
};

/// With `module_unknown=ignore`, no one is locked out if the module's file goes missing.
pub(super) const GUARD: &str = "ignore=ignore module_unknown=ignore default=die";

/// `other` stands for any service without a file.
pub(super) const LOGIN_SERVICES: [&str; 5] = ["other", "login", "su", "sudo", "sshd"];

/// One of our lines.
pub(super) struct Duty {
    pub(super) phase: Phase,
    control: String,
    argument: &'static str,
    /// What a service could do without it.
    harm: &'static str,
}

impl Duty {
    pub(super) fn session() -> Self {
        let harm = "open a session without redeeming its ticket";
        Self { phase: Phase::Session, control: GUARD.into(), argument: "", harm }
    }

    /// With Avouch passwords, `account` may demand a change, and `password` makes it.
    pub(super) fn all(takes_passwords: bool) -> Vec<Self> {
        let duty = |phase, more: &str, argument, harm| Self {
            phase,
            control: format!("{more}{GUARD}"),
            argument,
            harm,
        };
        let expiry = if takes_passwords { "new_authtok_reqd=ok " } else { "" };
        let mut all = vec![
            duty(Phase::Auth, "", " turn", "check passwords with no limit"),
            duty(Phase::Account, expiry, "", "let a locked person's account in"),
            Self::session(),
        ];
        if takes_passwords {
            all.push(duty(Phase::Password, "success=done ", "", "not change Avouch passwords"));
        }
        all
    }

    fn is(&self, line: &Line) -> bool {
        line.module == MODULE
            && line.control == Control::parse(&self.control)
            && (self.phase != Phase::Auth || line.step() == Some("turn"))
    }

    /// Other services than those for logins may let someone past our line, as systemd's do. None may
    /// ask for a password before it.
    pub(super) fn is_done(&self, config: &Config, service: &str) -> bool {
        let stack = config.stack(service, self.phase);
        let is_strict = self.phase == Phase::Auth || LOGIN_SERVICES.contains(&service);
        let is_unasked = |at: usize| {
            let mut before = stack.0[..at].iter().filter_map(|step| step.line());
            self.phase != Phase::Auth
                || before.all(|line| line.is_ours || modules::asks_nothing(line))
        };
        stack.0.is_empty()
            || (0..stack.0.len()).any(|at| {
                stack.line(at).is_some_and(|line| self.is(line))
                    && (!is_strict || is_reached(&stack, at, self.phase) && is_unasked(at))
            })
    }

    /// Gives the line to each service that lacks it. `suffix` ends it.
    pub(super) fn add(&self, config: &mut Config, suffix: &str) {
        let line = format!("[{}]\t{MODULE}{}{suffix}", self.control, self.argument);
        for service in services(config, self.phase) {
            if self.is_done(config, &service) {
                continue;
            }
            let placed = self.places(config, &service).into_iter().find_map(|place| {
                let tried = config.with_line(self.phase, &place, &line);
                let works = self.is_done(&tried, &service) && crossed(&tried, self.phase).is_none();
                works.then_some(tried)
            });
            if let Some(placed) = placed {
                *config = placed;
            }
        }
    }

    /// The best first. Debian's shared files come before the service's own: they are no package's, so no
    /// upgrade stops to ask about them, and services that are installed later include them too.
    fn places(&self, config: &Config, service: &str) -> Vec<Place> {
        let stack = config.stack(service, self.phase);
        let steps = || stack.0.iter().map(|step| step.place.clone());
        let shared = steps().find(|place| place.name().starts_with("common-"));
        // A login is known by the audit session that pam_loginuid begins.
        let login_uid = (0..stack.0.len())
            .find(|at| stack.line(*at).is_some_and(|line| line.module == "pam_loginuid.so"));
        let after_login_uid = login_uid.and_then(|at| {
            let Place { file, entry } = &stack.0[at].place;
            config.directives(file, self.phase).find(|place| place.entry > *entry)
        });
        let own = config.find(service).and_then(|file| config.directives(&file, self.phase).next());
        let mut places: Vec<_> = [shared, after_login_uid, own].into_iter().flatten().collect();
        places.retain(|place| config.is_open(place));
        places
    }

    pub(super) fn check(&self, config: &Config) -> Result<()> {
        if let Some((jump, service)) = crossed(config, self.phase) {
            bail!("in `{service}`, {} jumps over a line of ours", config.cite(&jump));
        }
        for service in services(config, self.phase) {
            if !self.is_done(config, &service) {
                bail!("PAM's service `{service}` could {}", self.harm);
            }
        }
        Ok(())
    }
}

/// The services for logins, and then every other that shares a file with them in this phase.
pub(super) fn services(config: &Config, phase: Phase) -> Vec<String> {
    let files_of =
        |service: &str| config.stack(service, phase).0.into_iter().map(|step| step.place);
    let is_login = |name: &str| LOGIN_SERVICES.contains(&name);
    let shared: Vec<_> = LOGIN_SERVICES
        .into_iter()
        .flat_map(|service| Phase::ALL.map(|phase| config.reached(service, phase)))
        .flatten()
        .filter(|name| !is_login(name))
        .collect();
    let is_shared = |name: &str| {
        shared.iter().any(|each| each == name)
            || name.starts_with("common-")
            || config.find(name).is_some_and(|file| Generator::of(&file).is_some())
    };
    let others = config.services().into_iter().filter(|service| {
        !is_login(service)
            && !is_shared(service)
            && files_of(service).any(|place| is_shared(place.name()))
    });
    let logins = LOGIN_SERVICES.into_iter().filter(|service| config.find(service).is_some());
    logins.map(String::from).chain(others).collect()
}

/// Whether no earlier line leads past the step. In `auth`, one may end the stack, as pam_rootok does.
pub(super) fn is_reached(stack: &Stack, at: usize, phase: Phase) -> bool {
    (0..at).all(|from| match &stack.0[from].kind {
        Kind::Module(line) if !line.is_ours && at < stack.end_of(from) => {
            let can_end = phase != Phase::Auth && line.control.has(Action::Done);
            !can_end && !stack.can_jump_over(from, at)
        }
        Kind::Unreadable => false,
        Kind::Module(_) | Kind::Substack => true,
    })
}

/// A jump of the site's that counts a line of ours, and so would land elsewhere without it.
pub(super) fn crossed(config: &Config, phase: Phase) -> Option<(Place, String)> {
    config.services().into_iter().find_map(|service| {
        let stack = config.stack(&service, phase);
        let steps = || stack.0.iter().enumerate();
        let mut ours = steps().filter(|(_, step)| step.is_ours() && !step.place.is_generated());
        let jump = ours.find_map(|(at, ours)| {
            steps().take(at).find(|(from, step)| {
                !step.is_ours() && step.level == ours.level && stack.can_jump_over(*from, at)
            })
        })?;
        Some((jump.1.place.clone(), service))
    })
}
