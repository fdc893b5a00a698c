//! SCIM, by scim2-tester and as Entra and Okta speak it.

use std::process::Command;

use avouch_tests::{Host, bin_dir, cluster, quote};
use serde_json::{Value, json};

use super::Site;

pub(super) struct Scim {
    from: Host,
    token: String,
}

impl Site {
    pub(super) fn scim(&self) -> Scim {
        Scim { from: self.idp.clone(), token: self.gw.admin("token add idp --role scim") }
    }
}

impl Scim {
    /// `request` is a method and a path. Gives the status and the body.
    pub(super) fn call(&self, request: &str, body: Value) -> (u16, Value) {
        let (method, path) = request.split_once(' ').unwrap();
        let url = quote(&format!(
            "https://gw:8443/scim/v2/{}",
            path.replace(' ', "%20").replace('"', "%22")
        ));
        let curl = format!(
            "curl -gsk --path-as-is -X {method} -H 'authorization: Bearer {}' -w '\\n%{{http_code}}' -d @- {url}",
            self.token
        );
        let said = self.from.script(&curl).stdin(body.to_string()).run().stdout;
        let (body, status) = said.rsplit_once('\n').unwrap();
        (status.parse().unwrap(), body.parse().unwrap_or_default())
    }

    #[track_caller]
    pub(super) fn ok(&self, request: &str, body: Value) -> Value {
        let (status, body) = self.call(request, body);
        assert!((200..300).contains(&status), "{request}: {body}");
        body
    }

    #[track_caller]
    fn add(&self, kind: &str, body: Value) -> String {
        self.ok(&format!("POST {kind}"), body)["id"].as_str().unwrap().into()
    }

    fn patch(&self, path: &str, operation: Value) -> (u16, Value) {
        self.call(&format!("PATCH {path}"), json!({ "Operations": [operation] }))
    }
}

#[test]
fn scim2_tester_passes_on_postgresql() {
    let (fleet, ..) = cluster("");
    let token = fleet.gw.admin("token add idp --role scim");
    fleet.ws1.lend_network();
    let python = bin_dir().join("../scim2-tester/bin/python");
    let url = format!("https://{}:8443/scim/v2", fleet.gw.host.address());
    let output = Command::new(python)
        .args(["-c", include_str!("../programs/scim_checks.py"), &url, &token])
        .output();
    let output = output.expect("scim2-tester is missing; use tests/run");
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && !said.starts_with("0 passed"), "{said}");
    println!("{said}");
}

#[test]
fn entras_and_oktas_habits_join_disable_and_rename_under_the_rules_of_a_source() {
    let site = Site::new("");
    let scim = site.scim();
    let shown = |field: &str| site.shown("user show ann")[field].take();
    let found = |filter: &str| {
        scim.ok(&format!("GET Users?filter={filter}"), json!({}))["totalResults"].take()
    };
    assert_eq!(found(r#"userName eq "ann""#), 0);
    let extension = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
    let ann = scim.add("Users", json!({ "userName": "ann", "active": "True", "password": "hunter2", extension: { "department": "x" } }));
    let user = format!("Users/{ann}");
    assert!(!scim.ok(&format!("GET {user}"), json!({})).to_string().contains("hunter2"));
    assert_eq!(scim.call("POST Users", json!({ "userName": "ANN" })).0, 409);
    scim.patch(
        &user,
        json!({ "op": "Add", "path": "emails[type eq \"work\"].value", "value": "ann@corp.test" }),
    );
    assert_eq!(
        scim.patch(
            &user,
            json!({ "op": "Replace", "path": format!("{extension}:department"), "value": "y" })
        )
        .0,
        200
    );
    assert_eq!(
        [
            found(r#"userName eq "Ann""#),
            found(r#"emails[type eq "work"].value eq "ann@corp.test""#)
        ],
        [1, 1]
    );
    assert_eq!(shown("contact"), "ann@corp.test");

    let group = format!("Groups/{}", scim.add("Groups", json!({ "displayName": "dba" })));
    let members =
        |op| json!({ "op": op, "path": "members", "value": [{ "value": ann, "display": "ann" }] });
    for leaving in [
        members("Remove"),
        json!({ "op": "remove", "path": format!("members[value eq \"{ann}\"]") }),
    ] {
        scim.patch(&group, members("Add"));
        assert_eq!(shown("groups"), json!(["dba"]));
        site.gw.try_admin("group leave dba ann").fails_with("come from the directory");
        scim.patch(&group, leaving);
        assert_eq!(shown("groups"), json!([]));
    }

    let (by_entra, by_okta) = (
        json!({ "op": "Replace", "path": "active", "value": "False" }),
        |active| json!({ "op": "replace", "value": { "active": active } }),
    );
    scim.patch(&user, by_entra);
    scim.ok(&format!("PUT {user}"), json!({ "userName": "alee" }));
    assert_eq!([shown("standing"), shown("source")], ["locked", "scim, as alee"]);
    scim.patch(&user, by_okta(true));
    assert_eq!(shown("standing"), "active");
    site.gw.admin("user lock ann");
    [false, true].into_iter().for_each(|active| drop(scim.patch(&user, by_okta(active))));
    assert_eq!(shown("standing"), "locked");
    scim.patch(&user, by_okta(false));
    site.gw.try_admin("user unlock ann").fails_with("the provider has disabled");

    scim.ok(&format!("DELETE {user}"), json!({}));
    scim.add("Users", json!({ "userName": "ann" }));
    assert_eq!(site.shown("user show ann-2")["standing"], "active");
    site.gw.admin("user add cy; avouch group add ops");
    let other = scim.add("Users", json!({ "userName": "other" }));
    assert_eq!(scim.call(&format!("PUT Users/{other}"), json!({ "userName": "cy" })).0, 409);
    assert_eq!(
        [
            scim.call("POST Users", json!({ "userName": "cy" })).0,
            scim.call("POST Groups", json!({ "displayName": "ops" })).0
        ],
        [409, 409]
    );
}

#[test]
fn a_scim_token_does_nothing_else_and_many_locks_wait_for_an_officer() {
    let site = Site::new("");
    let scim = site.scim();
    for path in ["me", "user/list", "audit/follow", "request/list"] {
        let curl = format!(
            "curl -sk -o /dev/null -w '%{{http_code}}' -H 'authorization: Bearer {}' https://gw:8443/api/v1/{path}",
            scim.token
        );
        assert_eq!(site.idp.sh(&curl).ok(), "403", "{path}");
    }
    let as_token =
        |token: String| Scim { from: site.idp.clone(), token }.call("GET Users", json!({})).0;
    assert_eq!(
        [as_token("x".into()), as_token(site.gw.admin("token add other --role officer"))],
        [401, 403]
    );

    let users: Vec<_> =
        (0..7).map(|it| scim.add("Users", json!({ "userName": format!("p{it}") }))).collect();
    scim.add("Groups", json!({ "displayName": "all", "members": Vec::from_iter(users.iter().map(|it| json!({ "value": it }))) }));
    site.gw.admin("group link all db1; avouch group unlink all db1");
    let delete = |id: &String| scim.call(&format!("DELETE Users/{id}"), json!({})).0;
    assert_eq!(Vec::from_iter(users.iter().map(delete)), [204; 7]);
    site.gw.wait_for_event(&[("reason", "sync-held")]);
    assert_eq!(site.shown("user show p6")["standing"], "active");
    assert_eq!(
        site.gw.try_admin("source status --json").stdout.matches(r#""held":["p5","p6"]"#).count(),
        1
    );
    site.gw.admin("sync --force");
    assert_eq!(site.shown("user show p6")["standing"], "locked");
}

#[test]
fn a_leaver_is_locked_whatever_else_is_wrong_with_the_call() {
    let site = Site::new("");
    let scim = site.scim();
    site.gw.admin("user add taken");
    let id = scim.add("Users", json!({ "userName": "ann" }));
    let (status, _) =
        scim.call(&format!("PUT Users/{id}"), json!({ "userName": "taken", "active": false }));
    assert_eq!(site.shown("user show ann")["standing"], "locked", "{status}");
}
