//! Works out the lines that a host's own stacks need, and where. It only proposes: `proof` decides.

use super::{
    control::{Action, Code, Control},
    duties,
    file::{Directive, Line, MODULE, Phase},
    modules,
    proof::{self, LOGIN_SERVICES},
    stack::{Config, Place, Stack},
};

/// With `module_unknown=ignore`, no one is locked out if the module's file goes missing.
const GUARD: &str = "ignore=ignore module_unknown=ignore default=die";

/// Far more than any real stack needs, and an end for one that cannot be mended.
const MAX_MENDS: usize = 24;

/// What a host is to have.
pub(super) struct Wanted {
    /// What ends each of our lines: nothing, or ` dir=FOLDER`.
    pub(super) suffix: String,
    pub(super) passwords: bool,
}

impl Wanted {
    /// Adds whatever `config` lacks.
    pub(super) fn complete(&self, config: &mut Config) {
        // The second round finds services that include a file which has only now got our lines.
        for _ in 0..2 {
            proof::limited_services(config).iter().for_each(|service| self.limit(config, service));
        }
        for service in LOGIN_SERVICES {
            let account = format!("new_authtok_reqd=ok {GUARD}");
            self.put_first(
                config,
                (service, Phase::Account),
                (&account, ""),
                duties::obeys_refusal,
            );
            self.put_first(config, (service, Phase::Session), (GUARD, ""), duties::obeys_refusal);
        }
        if self.passwords {
            let line = (&*format!("success=done {GUARD}"), " unprompted");
            self.put_first(config, ("passwd", Phase::Password), line, Stack::has_ours);
        }
    }

    fn ours(&self, control: &str, arguments: &str) -> String {
        format!("[{control}]\t{MODULE}{arguments}{}", self.suffix)
    }

    /// First in the file that services share, if that is enough, and else first in the service's own.
    fn put_first(
        &self,
        config: &mut Config,
        (service, phase): (&str, Phase),
        (control, arguments): (&str, &str),
        is_enough: fn(&Stack) -> bool,
    ) {
        let stack = config.stack(service, phase);
        let Some(own) = config.find(service).filter(|_| !stack.0.is_empty() && !is_enough(&stack))
        else {
            return;
        };
        let shared =
            stack.0.iter().find(|step| step.place.file != own).map(|step| step.place.clone());
        let begins = |it: &super::file::Entry| match &it.directive {
            Some(Directive::Module(of, _) | Directive::Substack(of, _)) => *of == phase,
            Some(Directive::Include(of, _)) => of.is_none_or(|of| of == phase),
            _ => false,
        };
        let first =
            config.files[&own].iter().position(begins).map(|entry| Place { file: own, entry });
        // A login is known by the audit session that pam_loginuid begins.
        let rest = stack
            .0
            .iter()
            .skip_while(|step| step.line().is_none_or(|it| it.module != "pam_loginuid.so"));
        let later = rest.map(|step| step.place.clone()).nth(1);
        for place in shared.into_iter().chain(later).chain(first) {
            let mut tried = config.clone();
            tried.insert(phase, &place, &self.ours(control, arguments));
            if is_enough(&tried.stack(service, phase)) {
                return *config = tried;
            }
        }
    }

    fn limit(&self, config: &mut Config, service: &str) {
        for _ in 0..MAX_MENDS {
            let stack = config.stack(service, Phase::Auth);
            let Some(checker) = duties::first_without_turn(&stack) else { break };
            let prompts = stack.line(checker).is_some_and(modules::shares_prompt);
            let mut control = GUARD.to_owned();
            if success_of(&stack, checker) == Action::Ok {
                // One line cannot both count as a success and jump, so a second takes it past the checker.
                let skip = self.ours("success=1 default=ignore", " accepted");
                config.insert(Phase::Auth, &stack.0[checker].place, &skip);
                control = format!("success=ok {GUARD}");
            }
            let turn = self.ours(&control, if prompts { " turn" } else { " turn unprompted" });
            let place = config.stack(service, Phase::Auth).0[checker].place.clone();
            config.insert(Phase::Auth, &place, &turn);
        }
        aim_turns(config, service);
    }
}

fn success_of(stack: &Stack, at: usize) -> Action {
    stack.line(at).map_or(Action::Bad, |line| line.control.on(Code::SUCCESS))
}

/// A password that our module accepts goes where the next module's success goes.
fn aim_turns(config: &mut Config, service: &str) {
    let stack = config.stack(service, Phase::Auth);
    let is_turn = |at: &usize| stack.line(*at).and_then(Line::step) == Some("turn");
    for turn in (0..stack.0.len()).filter(is_turn) {
        let Some(next) = (turn..stack.0.len()).find(|at| !is_turn(at)) else { continue };
        let success = match success_of(&stack, next) {
            _ if stack.0[next].is_ours() => continue,

            Action::Jump(lines) => Action::jump(usize::from(lines) + next - turn),
            Action::Done => Action::Done,
            _ => continue,
        };
        config
            .entry(&stack.0[turn].place)
            .set_control(&Control::parse(&format!("success={success} {GUARD}")));
    }
}
