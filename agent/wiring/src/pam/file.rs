//! One file of `/etc/pam.d`, read so that it can be written back byte for byte.

use std::ops::Range;

use super::control::Control;

pub(super) const MODULE: &str = "pam_avouch.so";

/// Ends a line that an earlier release added, and that names another module.
const ADDED: &str = "# avouch: added";

/// Ends a line of the site's whose control an earlier release changed, and is followed by the control that it had.
const CHANGED: &str = " # avouch: was ";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Phase {
    Auth,
    Account,
    Session,
    Password,
}

/// A comment, a blank line, or a directive with the lines that continue it.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Entry {
    pub(super) text: String,
    pub(super) directive: Option<Directive>,
    /// Its control, as the site wrote it.
    written: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Directive {
    Module(Phase, Line),
    /// Debian's `@include` has no phase.
    Include(Option<Phase>, String),
    Substack(Phase, String),
    /// libpam fails there, in the phase that it is reading or else in `auth`.
    Unreadable,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Line {
    pub(super) control: Control,
    /// Without its folder.
    pub(super) module: String,
    pub(super) arguments: Vec<String>,
    pub(super) is_ours: bool,
}

pub(super) fn parse(text: &str) -> Vec<Entry> {
    let (mut entries, mut open) = (Vec::new(), String::new());
    for line in text.split_inclusive('\n') {
        open.push_str(line);
        let is_continued = !line.contains('#') && line.trim_end().ends_with('\\');
        if !is_continued && (open == line || !code(line).trim().is_empty()) {
            entries.push(Entry::new(&std::mem::take(&mut open)));
        }
    }
    entries.extend((!open.is_empty()).then(|| Entry::new(&open)));
    entries
}

pub(super) fn text_of(entries: &[Entry]) -> String {
    let mut text = String::new();
    for entry in entries {
        if !text.is_empty() && !text.ends_with('\n') {
            text.push('\n');
        }
        text.push_str(&entry.text);
    }
    text
}

impl Phase {
    pub(super) const ALL: [Self; 4] = [Self::Auth, Self::Account, Self::Session, Self::Password];

    pub(super) fn name(self) -> &'static str {
        ["auth", "account", "session", "password"][self as usize]
    }
}

impl Line {
    /// Which of our `auth` lines it is.
    pub(super) fn step(&self) -> Option<&str> {
        self.arguments.first().map(String::as_str).filter(|_| self.module == MODULE)
    }

    pub(super) fn has(&self, argument: &str) -> bool {
        self.arguments.iter().any(|each| each == argument)
    }
}

impl Entry {
    pub(super) fn new(text: &str) -> Self {
        let code = code(text);
        let spans = tokens(&code);
        let words: Vec<_> =
            spans.iter().map(|it| code[it.clone()].trim_matches(['[', ']'])).collect();
        let marked = text.rsplit_once(CHANGED).map(|(_, control)| control.trim());
        let written = marked.or(spans.get(1).map(|span| &code[span.clone()])).unwrap_or_default();
        let directive = (!words.is_empty()).then(|| directive(&words, text.contains(ADDED)));
        Self { text: text.into(), directive, written: written.into() }
    }

    pub(super) fn line(&self) -> Option<&Line> {
        match &self.directive {
            Some(Directive::Module(_, line)) => Some(line),
            _ => None,
        }
    }

    /// Whether it adds anything to the stacks of this phase.
    pub(super) fn is_in(&self, phase: Phase) -> bool {
        match &self.directive {
            Some(Directive::Module(of, _) | Directive::Substack(of, _)) => *of == phase,
            Some(Directive::Include(of, _)) => of.is_none_or(|of| of == phase),
            Some(Directive::Unreadable) | None => false,
        }
    }

    /// The name of the file that it brings in.
    pub(super) fn included(&self) -> Option<&str> {
        match &self.directive {
            Some(Directive::Include(_, name) | Directive::Substack(_, name)) => Some(name),
            _ => None,
        }
    }

    pub(super) fn set_control(&mut self, control: &Control) {
        if self.line().is_some_and(|line| line.control != *control) {
            let alike = [self.written.clone(), control.in_form_of(&self.written)];
            let mut alike = alike
                .into_iter()
                .filter(|it| Control::parse(it.trim_matches(['[', ']'])) == *control);
            self.respell(&alike.next().unwrap_or_else(|| control.to_string()));
        }
    }

    pub(super) fn restore_marked_control(&mut self) {
        if let Some((text, _)) = self.text.rsplit_once(CHANGED) {
            self.text = format!("{text}\n");
            self.respell(&self.written.clone());
        }
    }

    fn respell(&mut self, control: &str) {
        let mut text = self.text.clone();
        if let Some(span) = tokens(&code(&text)).get(1) {
            text.replace_range(span.clone(), control);
        }
        *self = Self { written: std::mem::take(&mut self.written), ..Self::new(&text) };
    }
}

fn directive(words: &[&str], is_added: bool) -> Directive {
    let name = words[0].strip_prefix('-').unwrap_or(words[0]);
    let phase = Phase::ALL.into_iter().find(|phase| phase.name().eq_ignore_ascii_case(name));
    match (phase, words) {
        (_, ["@include", file, ..]) => Directive::Include(None, (*file).into()),
        (Some(phase), [_, control, path, arguments @ ..]) => match &*control.to_lowercase() {
            "include" => Directive::Include(Some(phase), (*path).into()),
            "substack" => Directive::Substack(phase, (*path).into()),
            _ => {
                let module = path.rsplit('/').next().unwrap_or(path).to_owned();
                let arguments = arguments.iter().map(|word| (*word).into()).collect();
                let (control, is_ours) = (Control::parse(control), is_added || module == MODULE);
                Directive::Module(phase, Line { control, module, arguments, is_ours })
            }
        },
        _ => Directive::Unreadable,
    }
}

/// The text with spaces in place of its comments and of the backslashes that continue it.
fn code(text: &str) -> String {
    let blanked = |line: &str| {
        let kept = match line.split_once('#') {
            Some((before, _)) => before,
            None => line.trim_end().strip_suffix('\\').unwrap_or(line),
        };
        kept.to_owned() + &" ".repeat(line.len() - kept.len())
    };
    text.split_inclusive('\n').map(blanked).collect()
}

/// Words, of which one in brackets may hold spaces.
fn tokens(code: &str) -> Vec<Range<usize>> {
    let (mut spans, mut at) = (Vec::new(), 0);
    while let Some(gap) = code[at..].find(|c| !" \t\n".contains(c)) {
        let rest = &code[at + gap..];
        let closing = rest.match_indices(']').find(|(end, _)| !rest[..*end].ends_with('\\'));
        let length = match rest.starts_with('[') {
            true => closing.map(|(end, _)| end + 1),
            false => rest.find([' ', '\t', '\n']),
        };
        let span = at + gap..at + gap + length.unwrap_or(rest.len());
        at = span.end;
        spans.push(span);
    }
    spans
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_control_is_put_back_with_its_spelling_and_comments() {
        let text = "# é\n\n-auth\tSufficient \\\n # why\n /lib/pam_x.so [a b] # c\nauth x";
        let entries = parse(text);
        assert_eq!(text_of(&entries), text);
        assert_eq!(entries[2].line().unwrap().arguments, ["a b"]);

        let changed = text.replace("Sufficient", "[success=1 default=ignore]");
        let mut entries = parse(&changed.replace("# c\n", "# c # avouch: was Sufficient\n"));
        assert_eq!(entries[2].line().unwrap().control, Control::parse("success=1 default=ignore"));
        entries[2].restore_marked_control();
        assert_eq!(text_of(&entries), text);
    }
}
