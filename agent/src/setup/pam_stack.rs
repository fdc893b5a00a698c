//! Reads PAM's settings, to see whether our lines are really in force.

use std::{
    fs,
    path::{Path, PathBuf},
};

pub(super) const FOLDER: &str = "/etc/pam.d";
pub(super) const MODULE: &str = "pam_avouch.so";

/// As deep as Linux-PAM itself follows includes.
const DEEPEST: usize = 16;

/// The lines of one or more files, with their includes in place.
pub(super) struct Stack(Vec<Line>);

struct Line {
    /// `auth`, `account`, `session` or `password`.
    phase: String,
    control: String,
    module: String,
    arguments: Vec<String>,
}

impl Stack {
    pub(super) fn of(service: &str) -> Self {
        Self(read(Path::new(FOLDER), service, 0))
    }

    /// Whether the module runs in this phase, with this first argument if one is given.
    pub(super) fn has(&self, phase: &str, step: Option<&str>) -> bool {
        let has_step = |line: &Line| step.is_none() || line.arguments.first().map(|s| &**s) == step;
        self.phase(phase).any(|line| line.is_ours() && has_step(line))
    }

    /// Whether no session can open without the module's consent.
    pub(super) fn redeems(&self) -> bool {
        let lines: Vec<_> = self.phase("session").collect();
        lines.iter().position(|line| line.is_ours()).is_some_and(|ours| {
            let is_passed_over = (0..ours).any(|at| at.saturating_add(lines[at].skips()) >= ours);
            lines[ours].can_refuse() && !is_passed_over
        })
    }

    fn phase(&self, phase: &str) -> impl Iterator<Item = &Line> {
        self.0.iter().filter(move |line| line.phase == phase)
    }
}

/// The files that name the module themselves.
pub(super) fn files_with_module() -> Vec<PathBuf> {
    let names_module =
        |path: &PathBuf| lines(path).iter().flat_map(|l| parse(l)).any(|l| l.is_ours());
    let all = fs::read_dir(FOLDER).into_iter().flatten().flatten().map(|entry| entry.path());
    all.filter(names_module).collect()
}

impl Line {
    fn is_ours(&self) -> bool {
        Path::new(&self.module).ends_with(MODULE)
    }

    fn can_refuse(&self) -> bool {
        let refusing = ["required", "requisite", "default=die", "default=bad"];
        self.control.split_whitespace().any(|word| refusing.contains(&word))
    }

    /// The most lines that this one can pass over on the way to a success.
    fn skips(&self) -> usize {
        let actions = self.control.split_whitespace().filter_map(|word| word.rsplit('=').next());
        let skipped = |action: &str| match action {
            "sufficient" | "done" => usize::MAX,
            jump => jump.parse().unwrap_or(0),
        };
        actions.map(skipped).max().unwrap_or(0)
    }
}

fn read(folder: &Path, name: &str, depth: usize) -> Vec<Line> {
    if depth > DEEPEST {
        return Vec::new();
    }
    let expand = |text: &String| match (text.strip_prefix("@include"), parse(text)) {
        (Some(name), _) => read(folder, name.trim(), depth + 1),
        (_, Some(line)) if matches!(&*line.control, "include" | "substack") => {
            let included = read(folder, &line.module, depth + 1).into_iter();
            included.filter(|each| each.phase == line.phase).collect()
        }
        (_, line) => line.into_iter().collect(),
    };
    lines(&folder.join(name)).iter().flat_map(expand).collect()
}

/// Without comments, and with continued lines joined.
fn lines(path: &Path) -> Vec<String> {
    let text = String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned();
    let bare: Vec<_> = text.lines().filter_map(|line| line.split('#').next()).collect();
    bare.join("\n").replace("\\\n", " ").lines().map(|line| line.trim().to_owned()).collect()
}

fn parse(text: &str) -> Option<Line> {
    let (phase, rest) = text.split_once([' ', '\t'])?;
    let (control, rest) = match rest.trim_start().strip_prefix('[') {
        Some(bracketed) => bracketed.split_once(']')?,
        None => rest.trim_start().split_once([' ', '\t'])?,
    };
    let mut words = rest.split_whitespace().map(str::to_owned);
    Some(Line {
        phase: phase.trim_start_matches('-').to_ascii_lowercase(),
        control: control.to_ascii_lowercase(),
        module: words.next()?,
        arguments: words.collect(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn redeems(sshd: &str) -> bool {
        let folder = tempfile::tempdir().unwrap();
        let common = "session [default=1] pam_permit.so\nsession requisite pam_deny.so\n\
                      session\t[ignore=ignore default=die]\tpam_avouch.so \n";
        fs::write(folder.path().join("common"), common).unwrap();
        fs::write(folder.path().join("sshd"), sshd).unwrap();
        Stack(read(folder.path(), "sshd", 0)).redeems()
    }

    #[test]
    fn the_session_line_counts_however_it_is_reached() {
        assert!(redeems("@include common"));
        assert!(redeems("auth sufficient pam_x.so\nsession include common"));
        assert!(redeems("-session required \\\n /lib/security/pam_avouch.so # why"));
    }

    #[test]
    fn a_session_line_that_is_absent_powerless_or_passed_over_does_not_count() {
        for sshd in [
            "#@include common",
            "auth include common",
            "session optional pam_avouch.so",
            "session sufficient pam_x.so\n@include common",
            "session [success=3 default=ignore] pam_x.so\n@include common",
            "@include sshd",
        ] {
            assert!(!redeems(sshd), "{sshd}");
        }
    }
}
