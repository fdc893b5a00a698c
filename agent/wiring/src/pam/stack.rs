//! A host's PAM files, and the stack that libpam builds from them for one service and phase.

use std::{
    collections::BTreeMap,
    fmt,
    path::{Path, PathBuf},
};

use super::{
    file::{self, Directive, Entry, Line, Phase},
    generated::Generator,
};

/// The first that has a file of some name gives it. Vendors keep theirs in the later two.
pub(crate) const FOLDERS: [&str; 3] = ["/etc/pam.d", "/usr/lib/pam.d", "/usr/etc/pam.d"];

/// As deep as Linux-PAM itself follows includes.
const DEEPEST: usize = 16;

/// `pam-auth-update` keeps what stands above this line, and refuses a file with more below it.
const MANAGED: &str = "# here are the per-package modules";

#[derive(Clone, Default, PartialEq)]
pub(super) struct Config {
    pub(super) files: BTreeMap<PathBuf, Vec<Entry>>,
}

/// Where a step comes from.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Place {
    pub(super) file: PathBuf,
    pub(super) entry: usize,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Step {
    pub(super) kind: Kind,
    /// How many substacks it is within.
    pub(super) level: usize,
    pub(super) place: Place,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Module(Line),
    /// The steps that follow at a deeper level are its own. A jump counts them all as one.
    Substack,
    Unreadable,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Stack(pub(super) Vec<Step>);

impl Config {
    pub(super) fn new(texts: impl IntoIterator<Item = (PathBuf, String)>) -> Self {
        Self { files: texts.into_iter().map(|(path, text)| (path, file::parse(&text))).collect() }
    }

    /// The file that libpam reads for this service or include.
    pub(super) fn find(&self, name: &str) -> Option<PathBuf> {
        let mut paths = FOLDERS.iter().map(|folder| PathBuf::from(folder).join(name));
        paths.find(|path| self.files.contains_key(path))
    }

    /// Any file may be named as a service, but for those that editors and packages leave behind.
    pub(super) fn services(&self) -> Vec<String> {
        let names = self.files.keys().filter_map(|path| path.file_name()?.to_str());
        names.filter(|name| !name.contains(['.', '~'])).map(str::to_owned).collect()
    }

    pub(super) fn stack(&self, service: &str, phase: Phase) -> Stack {
        let mut steps = Vec::new();
        for name in [service, "other"] {
            if let Some(file) = self.find(name).filter(|_| steps.is_empty()) {
                self.take(file, (phase, phase == Phase::Auth), (0, 0), &mut steps);
            }
        }
        Stack(steps)
    }

    /// `takes_mistakes` if a line of no known phase counts for this one.
    fn take(
        &self,
        file: PathBuf,
        (phase, takes_mistakes): (Phase, bool),
        (level, depth): (usize, usize),
        steps: &mut Vec<Step>,
    ) {
        for (entry, Entry { directive, .. }) in self.files[&file].iter().enumerate() {
            let step = |kind| Step { kind, level, place: Place { file: file.clone(), entry } };
            let include = |name: &str, strict, level, steps: &mut Vec<Step>| match self.find(name) {
                Some(file) if depth < DEEPEST => {
                    self.take(file, (phase, strict), (level, depth + 1), steps);
                }
                _ => steps.push(step(Kind::Unreadable)),
            };
            match directive {
                Some(Directive::Module(of, line)) if *of == phase => {
                    steps.push(step(Kind::Module(line.clone())));
                }
                Some(Directive::Include(of, name)) if of.is_none_or(|of| of == phase) => {
                    include(name, takes_mistakes || of.is_some(), level, steps);
                }
                Some(Directive::Substack(of, name)) if *of == phase => {
                    steps.push(step(Kind::Substack));
                    include(name, true, level + 1, steps);
                }
                Some(Directive::Unreadable) if takes_mistakes => steps.push(step(Kind::Unreadable)),
                _ => {}
            }
        }
    }

    /// The names of the files that the service includes in this phase, however deeply.
    pub(super) fn reached(&self, service: &str, phase: Phase) -> Vec<String> {
        let mut names = vec![service.to_owned()];
        let mut next = 0;
        while let Some(name) = names.get(next) {
            let entries = self.find(name).into_iter().flat_map(|file| &self.files[&file]);
            for name in entries.filter(|entry| entry.is_in(phase)).filter_map(Entry::included) {
                if !names.iter().any(|known| known == name) {
                    names.push(name.into());
                }
            }
            next += 1;
        }
        names.split_off(1)
    }

    /// The file's own lines for a phase, includes among them.
    pub(super) fn directives(
        &self,
        file: &Path,
        phase: Phase,
    ) -> impl Iterator<Item = Place> + use<'_> {
        let file = file.to_owned();
        let entries = self.files[&file].iter().enumerate();
        let entries = entries.filter(move |(_, entry)| entry.is_in(phase));
        entries.map(move |(entry, _)| Place { file: file.clone(), entry })
    }

    pub(super) fn ours(&self) -> impl Iterator<Item = Place> {
        self.files.iter().flat_map(|(file, entries)| {
            let is_ours = |at: &usize| entries[*at].line().is_some_and(|line| line.is_ours);
            (0..entries.len()).filter(is_ours).map(|entry| Place { file: file.clone(), entry })
        })
    }

    /// Whether `pam-auth-update` wrote it.
    pub(super) fn is_managed(&self, place: &Place) -> bool {
        self.files[&place.file][..place.entry].iter().any(|entry| entry.text.starts_with(MANAGED))
    }

    /// Whether a line that is put before it would outlast the tools that write PAM's files.
    pub(super) fn is_open(&self, place: &Place) -> bool {
        !place.is_generated() && !self.is_managed(&self.above_heading(place))
    }

    fn above_heading(&self, Place { file, entry }: &Place) -> Place {
        let follows_heading = *entry > 0 && self.files[file][entry - 1].text.starts_with(MANAGED);
        Place { file: file.clone(), entry: entry - usize::from(follows_heading) }
    }

    /// The files with `line` before that place, and nothing else changed.
    pub(super) fn with_line(&self, phase: Phase, place: &Place, line: &str) -> Self {
        let Place { file, entry } = self.above_heading(place);
        let mut config = self.clone();
        let added = file::parse(&format!("{}\t{line}\n", phase.name()));
        config.files.entry(file).or_default().splice(entry..entry, added);
        config
    }

    /// `FILE line N (TEXT)`, for a message.
    pub(super) fn cite(&self, Place { file, entry }: &Place) -> impl fmt::Display + use<> {
        let entries = &self.files[file];
        let number = 1 + entries[..*entry].iter().map(|it| it.text.lines().count()).sum::<usize>();
        let words: Vec<_> = entries[*entry].text.split_whitespace().collect();
        format!("{} line {number} (`{}`)", file.display(), words.join(" "))
    }
}

impl Place {
    pub(super) fn name(&self) -> &str {
        self.file.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub(super) fn is_generated(&self) -> bool {
        Generator::of(&self.file).is_some()
    }
}

impl Step {
    pub(super) fn line(&self) -> Option<&Line> {
        match &self.kind {
            Kind::Module(line) => Some(line),
            _ => None,
        }
    }

    pub(super) fn is_ours(&self) -> bool {
        self.line().is_some_and(|line| line.is_ours)
    }
}

impl Stack {
    pub(super) fn line(&self, at: usize) -> Option<&Line> {
        self.0.get(at)?.line()
    }

    pub(super) fn can_jump_over(&self, from: usize, at: usize) -> bool {
        let passes = |lines| self.jumps_over(from, lines, at);
        self.line(from).is_some_and(|line| line.control.jumps().any(passes))
    }

    /// A jump past the end of its stack passes over all that is left of that.
    pub(super) fn jumps_over(&self, from: usize, lines: usize, at: usize) -> bool {
        from < at && at < self.landing(from, lines).unwrap_or(self.end_of(from))
    }

    /// The step after `at` and the `lines` that follow it, unless its stack or substack has fewer.
    pub(super) fn landing(&self, at: usize, lines: usize) -> Option<usize> {
        let level = self.0[at].level;
        let peers = (at + 1..self.end_of(at)).filter(|next| self.0[*next].level == level);
        peers.chain([self.end_of(at)]).nth(lines)
    }

    /// The step after the stack or substack that `at` is in.
    pub(super) fn end_of(&self, at: usize) -> usize {
        let is_outside = |next: &usize| self.0[*next].level < self.0[at].level;
        (at + 1..self.0.len()).find(is_outside).unwrap_or(self.0.len())
    }
}
