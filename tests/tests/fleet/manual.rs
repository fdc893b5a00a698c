//! The manual's links lead somewhere, its samples are accepted, and the tests that it cites exist.

use std::{
    fs,
    path::{Path, PathBuf},
};

use avouch_tests::Fleet;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn files(folder: &Path, extension: &str) -> Vec<(PathBuf, String)> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let within = |path: PathBuf| match path.extension() {
        _ if path.ends_with("target") || path.ends_with(".git") => Vec::new(),
        _ if path.is_dir() => files(&path, extension),
        Some(found) if found == extension => {
            vec![(path.clone(), fs::read_to_string(path).unwrap())]
        }
        _ => Vec::new(),
    };
    paths.flat_map(within).collect()
}

fn between<'a>(text: &'a str, start: &'a str, end: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(start).skip(1).filter_map(move |rest| rest.split(end).next())
}

#[test]
fn every_link_and_cited_test_exists() {
    let code: String = files(root(), "rs").into_iter().map(|(_, text)| text).collect();
    let pages = files(root(), "md");
    assert!(pages.len() > 10);
    for (path, text) in pages {
        for link in between(&text, "](", ")").filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let page = String::from_utf8_lossy(&fs::read(target).expect(link)).to_lowercase();
            let heading = format!("#-{anchor}\n");
            assert!(anchor.is_empty() || page.replace(' ', "-").contains(&heading), "{link}");
        }
        let is_test = |name: &&str| {
            name.split('_').count() > 5
                && name.bytes().all(|it| it == b'_' || it.is_ascii_lowercase())
        };
        for name in text.split('`').filter(is_test) {
            assert!(code.contains(&format!("fn {name}(")), "{path:?} cites {name}");
        }
    }
}

#[test]
fn every_sample_of_settings_is_accepted() {
    let page = |name: &str| fs::read_to_string(root().join("docs").join(name)).unwrap();
    let samples = |text: &str| between(text, "```toml\n", "```").collect::<String>();
    let settings = page("settings.md");
    let (for_gateway, for_agent) = settings.split_once("## agent.toml").unwrap();

    let fleet = Fleet::new();
    let (gw, ws1) = (fleet.gateway("gw"), fleet.host("ws1"));
    gw.host.make_site_certificate(&["gw"]);
    let tls = avouch_tests::SITE_TLS;
    gw.host.sh(&format!("install -Dm 600 {tls}/server.key /etc/avouch/key.pem")).ok();
    gw.host.sh(&format!("cp {tls}/server.pem /etc/avouch/chain.pem")).ok();
    gw.host.write("/etc/avouch/gateway.toml", samples(for_gateway) + &samples(&page("alerts.md")));
    gw.restart();
    ws1.write("/etc/avouch/agent.toml", samples(for_agent));
    gw.enroll(&ws1);

    gw.admin("user add alice");
    let directory = samples(&page("access.md")).replace(r#""asmith@db1", "#, "");
    gw.host.script("avouch apply -").stdin(directory).run().ok();
    assert!(gw.admin("rule list").contains("deploy"));
}
