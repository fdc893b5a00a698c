//! `docker-compose.yml`, on images made from the tests' own base system.

use std::{net::TcpListener, process::Command};

use avouch_tests::{base_system, bin_dir, wait_until};
use serde_json::Value;

struct Compose {
    name: String,
    ports: [u16; 2],
}

impl Compose {
    /// Runs a script at the top of the project, with `compose` for this fleet.
    fn try_run(&self, script: &str) -> Result<String, String> {
        let prelude = r#"compose() {
            if docker compose version &>/dev/null; then docker compose "$@"; else docker-compose "$@"; fi
        }"#;
        let output = Command::new("bash")
            .args(["-euo", "pipefail", "-c", &format!("{prelude}\n{script}")])
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/.."))
            .envs(["COMPOSE_PROJECT_NAME", "DEBIAN_IMAGE"].map(|variable| (variable, &self.name)))
            .env("RUST_IMAGE", format!("{}-built", self.name))
            .envs(
                ["CONSOLE_PORT", "PROMETHEUS_PORT"]
                    .into_iter()
                    .zip(self.ports.map(|it| it.to_string())),
            )
            .envs([("BASE", base_system()), ("BUILT", &bin_dir())])
            .output()
            .unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).trim().to_owned());
        if output.status.success() {
            Ok(stdout)
        } else {
            Err(format!("{script}\n{stdout}\n{stderr}"))
        }
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.try_run(script)
            .unwrap_or_else(|error| panic!("{error}\n{:?}", self.try_run("compose logs --tail 20")))
    }

    fn prometheus(&self, path: &str, query: &str) -> Value {
        let client: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
        let request = client.get(format!("http://127.0.0.1:{}/api/v1/{path}", self.ports[1]));
        let body =
            request.query("query", query).call().unwrap().body_mut().read_to_string().unwrap();
        body.parse::<Value>().unwrap()["data"].take()
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        let _ = self.try_run(
            "compose down --timeout 1 --volumes --rmi local; docker rmi $RUST_IMAGE $DEBIAN_IMAGE",
        );
    }
}

fn free_ports() -> [u16; 2] {
    [(); 2]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|it| it.local_addr().unwrap().port())
}

#[test]
fn compose_gives_a_fleet_that_forwards_ssh_and_answers_every_query_of_the_dashboard_and_rules() {
    let fleet =
        Compose { name: format!("avouch-test-{}", std::process::id()), ports: free_ports() };
    fleet.run(
        r#"tar -C "$BASE" --exclude=./usr/share/{doc,locale,man} --exclude './var/lib/apt/lists/*' -c . | docker import - $DEBIAN_IMAGE
        container=$(docker create $DEBIAN_IMAGE true)
        tar -C "$BUILT" --transform 's|^|built/|' -c avouch avouch-agent avouch-hook libpam_avouch.so | docker cp - $container:/
        docker commit $container $RUST_IMAGE; docker rm $container
        compose up --build --detach"#,
    );
    let health = "docker inspect --format '{{.State.Health.Status}}' $(compose ps -q)";
    wait_until("every service is healthy", || fleet.run(health) == ["healthy"; 7].join("\n"));
    let published = fleet.run("for id in $(compose ps -q); do docker port $id; done");
    assert!(
        published.lines().count() == 2 && published.lines().all(|it| it.contains("-> 127.0.0.1:"))
    );

    let readme = include_str!("../../../README.md").lines();
    let shown = readme.filter_map(|line| line.strip_prefix("docker compose exec ")).next().unwrap();
    let log_in = || fleet.run(&format!("compose exec -T {shown}"));
    assert_eq!(log_in(), "asmith");
    assert_eq!(fleet.run("compose exec -T -u alice ws1 ssh web1 id -un"), "alice.smith");

    let dashboard: Value = include_str!("../../../deploy/grafana-dashboard.json").parse().unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["targets"].as_array().unwrap());
    let mut queries: Vec<_> =
        targets.map(|it| it["expr"].as_str().unwrap().replace("$__rate_interval", "1m")).collect();
    let rules = fleet.prometheus("rules", "")["groups"][0]["rules"].take();
    // Without its threshold, a rule's query has a result if its metrics exist.
    let measured =
        |rule: &Value| rule["query"].as_str().unwrap().rsplit_once(['<', '>']).unwrap().0.into();
    queries.extend(rules.as_array().unwrap().iter().map(measured));
    assert!(queries.len() > 15);
    for query in queries {
        wait_until(&query, || fleet.prometheus("query", &query)["result"][0].is_object());
    }

    fleet.run("compose kill gw1");
    assert_eq!(log_in(), "asmith");
}
