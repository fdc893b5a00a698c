//! A real provider, in a real browser.

use avouch_tests::{Browser, Fleet, Host, quote, wait_for};
use serde_json::json;

use super::Site;

const SETTINGS: &str = r#"sed -e 's|_G_EXTRNAL_URL_|https://idp:4593|; s|^log_mode.*|log_mode="console"|; /^@include/d' \
    -e 's|^use_secure_connection.*|use_secure_connection=true|; /^secure_connection_ca_file/d' \
    -e 's|/etc/glewlwyd/cert.key|/etc/site/server.key|; s|/etc/glewlwyd/cert.pem|/etc/site/server.pem|' \
    /usr/share/glewlwyd/templates/glewlwyd-debian.conf.properties >glewlwyd.conf
echo 'static_files_path="/root/webapp/"; database = { type = "sqlite3"; path = "/root/db"; };' >>glewlwyd.conf
cp -rL /usr/share/glewlwyd/webapp . || true
rm -rf webapp/config.json; cp /usr/share/glewlwyd/templates/config.json webapp
sed 's|"data-format":{"picture"|"data-format":{"groups":{"multiple":true,"read":true,"write":true},"picture"|' \
    /usr/share/dbconfig-common/data/glewlwyd/install/sqlite3 | sqlite3 db
openssl genrsa -out signing.pem 2048"#;

fn start_glewlwyd(fleet: &Fleet) -> Host {
    let idp = fleet.host("idp");
    idp.make_site_certificate(&["idp"]);
    idp.sh(SETTINGS).ok();
    idp.spawn("glewlwyd", "exec glewlwyd -c glewlwyd.conf")
        .wait_until_ready("ss -ltn | grep -q :4593");
    let claim = |name, property| json!({ "name": name, "user-property": property, "type": "string", "mandatory": true });
    let parameters = json!({
        "iss": "https://idp:4593/api/oidc", "jwt-type": "rsa", "jwt-key-size": "256", "jwks-show": true,
        "key": idp.read("signing.pem"), "cert": idp.sh("openssl rsa -in signing.pem -pubout").ok(),
        "auth-type-code-enabled": true, "pkce-allowed": true, "pkce-required": true, "allowed-scope": ["openid"],
        "claims": [claim("preferred_username", "username"), claim("groups", "groups")],
    });
    let person = |name, groups| json!({ "username": name, "password": "right one", "scope": ["openid"], "groups": groups, "enabled": true });
    let client = json!({
        "client_id": "avouch", "name": "Avouch", "confidential": true, "password": "hunter2", "enabled": true,
        "redirect_uri": ["https://gw:8443/login/callback"], "authorization_type": ["code"],
        "token_endpoint_auth_method": ["client_secret_basic"],
    });
    for (path, body) in [
        ("auth", json!({ "username": "admin", "password": "password" })),
        (
            "mod/plugin",
            json!({ "module": "oidc", "name": "oidc", "display_name": "OIDC", "parameters": parameters }),
        ),
        ("client", client),
        ("user", person("alice", ["dba", "staff"])),
        ("user", person("bob", ["security", "staff"])),
    ] {
        let body = quote(&body.to_string());
        idp.sh(&format!(
            "curl -sk --fail-with-body -b jar -c jar --json {body} https://idp:4593/api/{path}/"
        ))
        .ok();
    }
    idp
}

/// Goes through the provider's own pages, until the browser has left them.
fn sign_in(browser: &Browser, name: &str) {
    wait_for("the form", || {
        (browser.evaluate("!!document.querySelector('#username')") == true).then_some(())
    });
    browser.evaluate("document.querySelector('#username').focus()");
    browser.type_keys(name);
    browser.evaluate("document.querySelector('#password').focus()");
    browser.type_keys("right one\n");
    go_on(browser);
}

fn go_on(browser: &Browser) {
    let step = "location.hostname != 'idp' || (() => {
        document.querySelectorAll('input[type=checkbox]:not(:checked)').forEach((it) => it.click());
        const labelled = (text) => [...document.querySelectorAll('button')].find((it) => it.textContent.includes(text));
        (labelled('Continue') ?? labelled('Grant access'))?.click();
    })()";
    wait_for("the provider is done", || (browser.evaluate(step) == true).then_some(()));
}

#[test]
fn glewlwyd_signs_people_in_to_a_laptop_and_to_the_console_where_a_request_is_approved() {
    let fleet = Fleet::new();
    let idp = start_glewlwyd(&fleet);
    let site = Site::around(fleet, idp, "issuer = 'https://idp:4593/api/oidc'");
    site.gw.admin("group add dba --from-provider; avouch group add security --from-provider; avouch role add --group security auditor --signed-in");
    site.gw.admin(
        "rule add --signed-in --to db1 --group dba --as asmith --on-request --approvers security",
    );
    let browser = || Browser::start_on(&site.laptop, &[&site.gw.host, &site.idp]);
    let (alices, bobs) = (browser(), browser());
    let start = |option: &str| {
        let command = format!(
            "BROWSER=true exec avouch login gw {option} --fingerprint {}",
            site.fingerprint
        );
        site.laptop.spawn_as("ann", "login", &command)
    };
    let line_of = |login: &avouch_tests::Daemon, start: &str| {
        wait_for("it says what to do", || {
            login.log().lines().find(|it| it.starts_with(start)).map(|it| it.trim().to_owned())
        })
    };

    let login = start("");
    alices.open(&line_of(&login, "https://idp"));
    sign_in(&alices, "alice");
    assert_eq!(login.wait(), 0, "{}", login.log());

    let login = start("--no-browser");
    alices.open("https://gw:8443/login");
    alices.wait_for("your own terminal");
    alices.evaluate("document.querySelector('input').focus()");
    alices.type_keys(&format!("{}\n", line_of(&login, "    ")));
    wait_for("it has left", || (alices.evaluate("location.pathname") != "/login").then_some(()));
    go_on(&alices);
    assert_eq!(login.wait(), 0, "{}", login.log());

    alices.open("https://gw:8443/");
    alices.press("Sign in with your provider");
    wait_for("she is back", || {
        (go_on(&alices), alices.text().contains("Your history").then_some(())).1
    });
    alices.press("Requests");
    alices.press("Ask");
    alices.type_keys("db1\t\t<b>urgent\n");
    alices.wait_for("pending");
    assert!(!alices.text().contains("Approve") && !alices.text().contains("Rules"));

    bobs.open("https://gw:8443/");
    bobs.press("Sign in with your provider");
    sign_in(&bobs, "bob");
    bobs.wait_for("Open alerts");
    bobs.press("Requests");
    bobs.wait_for("<b>urgent");
    bobs.press("Approve");
    bobs.type_keys("\n");
    bobs.wait_for("approved");
    assert_eq!(site.ssh("db1 id -un").ok(), "asmith");
    alices.press("Your access");
    alices.wait_for("asmith");
    site.gw.admin("user sign-out alice");
    alices.press("Requests");
    alices.wait_for("Sign in with your provider");
}
