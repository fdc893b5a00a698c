//! The shape that `docs/architecture.md` gives the code: no circles of imports, no crate too large
//! to read, and layers that the compiler keeps apart.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    process::Command,
};

type ModulePath = Vec<String>;
type Graph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

/// One file, without its tests.
#[derive(Default)]
struct Module {
    /// What each `use` brings in, by the name that it gives it.
    names: BTreeMap<String, ModulePath>,
    /// Every path that it mentions, but for those that it only exports again.
    paths: Vec<ModulePath>,
    children: Vec<String>,
}

type Crate = BTreeMap<ModulePath, Module>;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The folder of each crate of the workspace.
fn members() -> Vec<String> {
    let manifest = fs::read_to_string(root().join("Cargo.toml")).unwrap();
    let list = manifest.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    list.split('"').skip(1).step_by(2).map(Into::into).collect()
}

/// Words and marks, without comments, strings and characters.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut found = Vec::new();
    while let Some(first) = text.chars().next() {
        let until = |end: &str, from: usize| from + text[from..].find(end).unwrap() + end.len();
        let word = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
        let hashes = text[word..].bytes().take_while(|byte| *byte == b'#').count();
        let is_raw = ["r", "br"].contains(&&text[..word]) && text[word + hashes..].starts_with('"');
        let (length, is_code) = match first {
            '/' if text.starts_with("//") => (until("\n", 0), false),
            _ if is_raw => (until(&format!("\"{}", "#".repeat(hashes)), word + hashes + 1), false),
            '"' => (string_length(text), false),
            '\'' if text[1..].starts_with('\\') => (until("'", 3), false),
            '\'' if text.chars().nth(2) == Some('\'') => (until("'", 1), false),
            ':' if text.starts_with("::") => (2, true),
            _ => (word.max(first.len_utf8()), !first.is_whitespace()),
        };
        found.extend(is_code.then(|| &text[..length]));
        text = &text[length..];
    }
    found
}

fn string_length(text: &str) -> usize {
    let mut at = 1;
    while text.as_bytes()[at] != b'"' {
        at += if text.as_bytes()[at] == b'\\' { 2 } else { 1 };
    }
    at + 1
}

/// Reads `a::{b, c::d as e}` from `at`, and gives each path with the name that it gets.
fn use_tree(words: &[&str], at: &mut usize, mut path: ModulePath) -> Vec<(String, ModulePath)> {
    let mut name = None;
    loop {
        match words[*at] {
            "{" => {
                let mut all = Vec::new();
                while words[*at] != "}" {
                    *at += 1;
                    if words[*at] != "}" {
                        all.extend(use_tree(words, at, path.clone()));
                    }
                }
                *at += 1;
                return all;
            }
            "," | "}" | ";" => return vec![(name.or(path.last().cloned()).unwrap(), path)],
            "as" => {
                *at += 1;
                name = Some(words[*at].into());
            }
            "::" => {}
            "self" if !path.is_empty() => {}
            word => path.push(word.into()),
        }
        *at += 1;
    }
}

fn parse(text: &str) -> Module {
    let is_tests =
        |at: &usize| text[*at..].lines().nth(1).is_some_and(|it| it.ends_with("mod tests {"));
    let tests = text.match_indices("#[cfg(test)]").map(|(at, _)| at).find(is_tests);
    let code = &text[..tests.unwrap_or(text.len())];
    let (words, mut at) = (tokens(code), 0);
    let mut module = Module::default();
    while at < words.len() {
        let (before, after) = (&words[..at], &words[at + 1..]);
        let is_public = before.ends_with(&["pub"]) || before.ends_with(&[")"]);
        let is_for_tests =
            before.iter().rev().take_while(|it| **it != ";").take(16).any(|it| *it == "test");
        match words[at] {
            "use" if after[0] != "<" => {
                at += 1;
                let found = use_tree(&words, &mut at, Vec::new());
                module.paths.extend(found.iter().filter(|_| !is_public).map(|it| it.1.clone()));
                module.names.extend(found);
            }
            "mod" if after[1] == ";" && !is_for_tests => module.children.push(after[0].into()),
            first if after.first() == Some(&"::") && !before.ends_with(&["::"]) => {
                let rest = after.chunks_exact(2).take_while(|pair| pair[0] == "::");
                let path = [first].into_iter().chain(rest.map(|pair| pair[1]));
                module.paths.push(path.map(Into::into).collect());
            }
            _ => {}
        }
        at += 1;
    }
    module
}

fn read_crate(folder: &str) -> Crate {
    let (source, mut all, mut waiting) =
        (root().join(folder).join("src"), Crate::new(), vec![vec![]]);
    while let Some(path) = waiting.pop() {
        let place = source.join(PathBuf::from_iter(&path));
        let files = ["lib.rs", "main.rs", "mod.rs"].map(|name| place.join(name));
        let file = files.into_iter().find(|it| it.exists()).unwrap_or(place.with_extension("rs"));
        let module = parse(&fs::read_to_string(file).unwrap());
        waiting.extend(
            module.children.iter().map(|it| [&path[..], std::slice::from_ref(it)].concat()),
        );
        all.insert(path, module);
    }
    all
}

/// The module that defines what `path` names from `here`, if that is in the crate.
fn resolve(all: &Crate, here: &ModulePath, path: &[String], depth: u8) -> Option<ModulePath> {
    let mut at = here.clone();
    for (index, word) in path.iter().enumerate() {
        let module = all.get(&at)?;
        match word.as_str() {
            "crate" => at.clear(),
            "super" => drop(at.pop()),
            "self" => {}
            _ if module.children.contains(word) => at.push(word.clone()),
            _ if depth < 8 && module.names.contains_key(word) => {
                let whole = [&module.names[word], &path[index + 1..]].concat();
                return resolve(all, &at, &whole, depth + 1);
            }
            _ => return (index > 0).then_some(at),
        }
    }
    Some(at)
}

/// Between files, and between the files and folders that stand side by side.
fn imports(all: &Crate) -> [Graph; 2] {
    let (mut files, mut siblings) = (Graph::new(), Graph::new());
    for (from, module) in all {
        for to in module.paths.iter().filter_map(|path| resolve(all, from, path, 0)) {
            if let Some(fork) = from.iter().zip(&to).position(|(one, other)| one != other) {
                siblings.entry(from[..=fork].to_vec()).or_default().insert(to[..=fork].to_vec());
            }
            if to != *from {
                files.entry(from.clone()).or_default().insert(to);
            }
        }
    }
    [files, siblings]
}

/// The shortest circle through each module that is in one.
fn circles(graph: &Graph) -> BTreeSet<String> {
    let through = |start: &ModulePath| {
        let (mut ways, mut seen) =
            (std::collections::VecDeque::from([vec![start]]), BTreeSet::new());
        while let Some(mut way) = ways.pop_front() {
            for next in graph.get(*way.last().unwrap()).into_iter().flatten() {
                if next == start {
                    let first = way.iter().position(|it| Some(it) == way.iter().min()).unwrap();
                    way.rotate_left(first);
                    return Some(Vec::from_iter(way.iter().map(|it| it.join("::"))).join(" -> "));
                }
                ways.extend(seen.insert(next).then(|| [&way[..], &[next]].concat()));
            }
        }
        None
    };
    graph.keys().filter_map(through).collect()
}

#[test]
fn no_two_modules_import_each_other_directly_or_in_a_ring() {
    let mut found = BTreeSet::new();
    for folder in members() {
        let all = imports(&read_crate(&folder)).iter().flat_map(circles).collect::<Vec<_>>();
        found.extend(all.into_iter().map(|circle| format!("{folder}: {circle}")));
    }
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_ring_is_found_through_exports_groups_and_paths_but_not_through_comments() {
    let with = |last: &str| {
        let files = [
            ("", "mod a; mod b; mod c; pub use c::C;"),
            ("a", "use crate::{b::{B, self}};"),
            ("b", "fn f() { super::C::new() }"),
            ("c", last),
        ];
        let file = |(name, text): (&str, &str)| {
            (Vec::from_iter(name.split_terminator(' ').map(Into::into)), parse(text))
        };
        circles(&imports(&files.map(file).into())[0])
    };
    assert_eq!(with("use super::a::A as Other;"), ["a -> b -> c".to_owned()].into());
    assert_eq!(with("// crate::a\nconst A: &str = \"crate::a\";"), [].into());
}

fn dependencies(package: &str, depth: &str) -> BTreeSet<String> {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(root()).args(["tree", "--offline", "--edges", "normal", "--prefix", "none"]);
    let output = cargo.args(["--depth", depth, "--package", package]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).unwrap();
    text.lines().filter_map(|line| line.split(' ').next()).map(Into::into).collect()
}

#[test]
fn the_policy_has_no_io_only_the_store_has_sql_and_the_wiring_has_no_agent() {
    let sql = ["rusqlite", "tokio-postgres"];
    for (package, depth, banned) in [
        ("avouch-policy", "99", &["tokio", "rusqlite", "clap", "axum"][..]),
        ("avouch-wiring", "99", &["avouch-agent"]),
        ("avouch-alerts", "1", &sql),
        ("avouch-state", "1", &sql),
        ("avouch-admin", "1", &sql),
        ("avouch-gateway", "1", &sql),
        ("avouch", "1", &sql),
    ] {
        let all = dependencies(package, depth);
        assert!(
            all.contains("avouch-protocol") && !banned.iter().any(|it| all.contains(*it)),
            "{package}"
        );
    }
    let clocks = read_crate("gateway/policy").into_values().flat_map(|module| module.paths);
    assert!(!clocks.into_iter().any(|it| it == ["Timestamp", "now"] || it.contains(&"fs".into())));
}
