//! What a module returns, and what its line's control makes of that (pam.conf(5)).

use std::fmt;

/// In the order of their numbers.
const CODE_NAMES: &str = "success open_err symbol_err service_err system_err buf_err perm_denied \
    auth_err cred_insufficient authinfo_unavail user_unknown maxtries new_authtok_reqd \
    acct_expired session_err cred_unavail cred_expired cred_err no_module_data conv_err \
    authtok_err authtok_recover_err authtok_lock_busy authtok_disable_aging try_again ignore abort \
    authtok_expired module_unknown bad_item conv_again incomplete";
const CODES: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Code(pub(super) usize);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Action {
    Ignore,
    Ok,
    Done,
    Bad,
    Die,
    Reset,
    /// Over so many lines; never none.
    Jump(u16),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Control([Action; CODES]);

impl Code {
    pub(super) const SUCCESS: Self = Self(0);
    /// All but `incomplete`, which only pauses the stack.
    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..CODES - 1).map(Self)
    }

    pub(super) fn name(self) -> &'static str {
        CODE_NAMES.split(' ').nth(self.0).unwrap_or_default()
    }
}

impl Action {
    pub(super) fn jump(lines: usize) -> Self {
        if lines == 0 { Self::Ignore } else { Self::Jump(lines.try_into().unwrap_or(u16::MAX)) }
    }

    fn parse(text: &str) -> Option<Self> {
        let named = [Self::Ignore, Self::Ok, Self::Done, Self::Bad, Self::Die, Self::Reset];
        let number = || text.parse().ok().filter(|lines| *lines > 0 && !text.starts_with('+'));
        named.into_iter().find(|it| it.to_string() == text).or_else(|| number().map(Self::jump))
    }
}

impl Control {
    pub(super) const FAILING: Self = Self([Action::Bad; CODES]);

    /// `text` is a keyword, or what stands between the brackets. As in libpam, a mistake makes
    /// every code bad.
    pub(super) fn parse(text: &str) -> Self {
        let pairs = match &*text.to_ascii_lowercase() {
            "required" => "success=ok new_authtok_reqd=ok ignore=ignore default=bad",
            "requisite" => "success=ok new_authtok_reqd=ok ignore=ignore default=die",
            "optional" => "success=ok new_authtok_reqd=ok default=ignore",
            "sufficient" => "success=done new_authtok_reqd=done default=ignore",
            _ => text,
        };
        Self::from_pairs(pairs).unwrap_or(Self::FAILING)
    }

    fn from_pairs(text: &str) -> Option<Self> {
        let (mut actions, spaced) = ([None; CODES], text.replace('=', " = "));
        for pair in spaced.split_whitespace().collect::<Vec<_>>().chunks(3) {
            let [name, "=", action] = pair else { return None };
            let action = Action::parse(action)?;
            match *name {
                "default" => actions = actions.map(|set| set.or(Some(action))),
                _ => actions[CODE_NAMES.split(' ').position(|it| it == *name)?] = Some(action),
            }
        }
        Some(Self(actions.map(|action| action.unwrap_or(Action::Bad))))
    }

    /// These actions, for the codes that `written` names and in its order. That may not be all.
    pub(super) fn in_form_of(&self, written: &str) -> String {
        let names: Vec<_> = written
            .trim_matches(['[', ']'])
            .split(' ')
            .flat_map(|it| it.split('=').next())
            .collect();
        let is_meant = |name: &str, code: Code| {
            code.name() == name || (name == "default" && !names.contains(&code.name()))
        };
        let pair = |name: &&str| {
            Some(format!("{name}={}", self.on(Code::all().find(|it| is_meant(name, *it))?)))
        };
        format!("[{}]", names.iter().filter_map(pair).collect::<Vec<_>>().join(" "))
    }

    pub(super) fn on(&self, code: Code) -> Action {
        self.0[code.0]
    }

    pub(super) fn has(&self, action: Action) -> bool {
        self.0.contains(&action)
    }

    pub(super) fn can_refuse(&self) -> bool {
        self.has(Action::Bad) || self.has(Action::Die)
    }

    /// How many lines each of its jumps passes over.
    pub(super) fn jumps(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter_map(|action| match action {
            Action::Jump(lines) => Some(usize::from(*lines)),
            _ => None,
        })
    }

    pub(super) fn map(&self, change: impl Fn(Action) -> Action) -> Self {
        Self(self.0.map(change))
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Jump(lines) => write!(f, "{lines}"),
            named => write!(f, "{}", format!("{named:?}").to_lowercase()),
        }
    }
}

/// In brackets, with the commonest action as the default.
impl fmt::Display for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = |action: &Action| self.0.iter().filter(|each| *each == action).count();
        let usual = self.0.into_iter().max_by_key(count).unwrap_or(Action::Bad);
        f.write_str("[")?;
        for code in (0..CODES).map(Code).filter(|code| self.on(*code) != usual) {
            write!(f, "{}={} ", code.name(), self.on(code))?;
        }
        write!(f, "default={usual}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_control_is_read_back_as_it_is_written() {
        let text = "[success=2 new_authtok_reqd=done default=ignore]";
        let control = Control::parse("success = 2  default=ignore new_authtok_reqd=done");
        assert_eq!(control.to_string(), text);
        assert_eq!(Control::parse(text.trim_matches(['[', ']'])), control);
        for mistake in ["success=0", "sucess=ok", "success", "success=end", "needed"] {
            assert_eq!(Control::parse(mistake), Control::FAILING, "{mistake}");
        }
    }
}
