//! Alerts, to a real rsyslog, a real SMTP server and a web server.

use avouch_tests::{Daemon, Host, Standard, standard, wait_for, wait_until};
use serde_json::Value;

use crate::receiver::Receiver;

const SECRET: &str = "a2tra2tra2tra2tra2tra2tra2tra2tra2tra2tra2s=";

const RSYSLOG: &str = r#"
global(defaultNetstreamDriverCAFile="/etc/site/ca.pem"
    defaultNetstreamDriverCertFile="/etc/site/server.pem"
    defaultNetstreamDriverKeyFile="/etc/site/server.key")
module(load="imtcp")
module(load="imudp")
input(type="imtcp" port="6514" name="tls" streamDriver.name="gtls" streamDriver.mode="1"
    streamDriver.authMode="anon")
input(type="imtcp" port="514" name="tcp")
input(type="imudp" port="514" name="udp")
template(name="parsed" type="string"
    string="%inputname% %protocol-version% %pri-text% %hostname% %app-name% %msgid% %msg%\n")
*.* action(type="omfile" file="/root/received" template="parsed")
"#;

struct Sinks {
    host: Host,
    web: Receiver,
    mail: Daemon,
}

fn sinks(fleet: &Standard) -> Sinks {
    let host = fleet.fleet.host("sinks");
    host.make_site_certificate(&["sinks"]);
    host.copy_to(&fleet.gw.host, "/etc/site/ca.pem");
    host.write("rsyslog.conf", RSYSLOG);
    let syslog =
        host.spawn("rsyslog", "touch received; exec rsyslogd -n -f ~/rsyslog.conf -i NONE");
    let tls = "--tlscert /etc/site/server.pem --tlskey /etc/site/server.key";
    let mail = host.spawn("smtp", &format!("exec python3 -u -m aiosmtpd -n -l 0.0.0.0:587 {tls}"));
    syslog.wait_until_ready("ss -ltn | grep -q :6514");
    mail.wait_until_ready("ss -ltn | grep -q :587");

    let authority = "authority = '/etc/site/ca.pem'";
    let settings = format!(
        "[[alerts.webhook]]\nurl = 'https://sinks/hook'\nsecret = 'whsec_{SECRET}'\n{authority}
        [[alerts.webhook]]\nurl = 'https://sinks/slack'\nformat = 'slack'\n{authority}
        [[alerts.smtp]]\nserver = 'sinks'\nfrom = 'avouch@gw.test'\nto = ['officer@site.test']\n{authority}
        [[alerts.syslog]]\nserver = 'sinks'\nall_events = true\n{authority}
        [[alerts.syslog]]\nserver = 'sinks'\ntransport = 'tcp'
        [[alerts.syslog]]\nserver = 'sinks'\ntransport = 'udp'\n"
    );
    fleet.gw.host.write("/etc/avouch/gateway.toml", settings);
    fleet.gw.restart();
    Sinks { web: Receiver::start(&host), host, mail }
}

/// Each is an unsuccessful attempt.
fn ask_in_vain(fleet: &Standard, times: usize) {
    let script = format!("for n in {{1..{times}}}; do ! avouch ticket db1 --service nowhere; done");
    fleet.ws1.sh_as("alice", &script).ok();
}

fn hooks(sinks: &Sinks) -> Vec<(Value, Value)> {
    let parse = |(post, body): (Value, Vec<u8>)| (post, serde_json::from_slice(&body).unwrap());
    sinks.web.posts("/hook").into_iter().map(parse).collect()
}

#[test]
fn the_fifth_failure_reaches_every_sink_and_syslog_keeps_a_checkpoint() {
    let fleet = standard();
    let (gw, sinks) = (&fleet.gw, sinks(&fleet));
    ask_in_vain(&fleet, 5);

    let (post, body) = wait_for("the webhook", || hooks(&sinks).pop());
    assert_eq!((&post["signed"], &body["data"]["person"]), (&true.into(), &"alice".into()));
    let raised = sinks.host.sh(&format!("date -d {} +%s.%N", body["timestamp"])).ok();
    println!(
        "the alert arrived after {:.3} s",
        post["time"].as_f64().unwrap() - raised.parse::<f64>().unwrap()
    );
    let (_, slack) = wait_for("Slack's form", || sinks.web.posts("/slack").pop());
    assert!(String::from_utf8(slack).unwrap().contains("5 unsuccessful attempts in a row"));
    sinks.mail.wait_for_log("Subject: Avouch: 5 unsuccessful attempts");

    gw.admin("audit checkpoint");
    let by_each =
        ["tls", "tcp", "udp"].map(|way| format!("{way} 1 authpriv.alert gw avouch alert {{"));
    let others =
        ["tls 1 authpriv.info gw avouch refused {", "tls 1 authpriv.info gw avouch checkpoint {"];
    for line in by_each.iter().map(String::as_str).chain(others) {
        wait_until(line, || sinks.host.read("received").contains(line));
    }
    gw.host.write("kept", sinks.host.read("received"));
    gw.admin("audit verify --checkpoint kept");
    gw.try_admin("audit export | head -n 5 | avouch audit verify - --checkpoint kept")
        .fails_with("cut off");

    let trials = gw.try_admin("alert test --json").json_lines();
    assert!(trials.len() == 6 && trials.iter().all(|it| it["delivered"] == true));
    gw.host.sh("rm -r /etc/site").ok();
    gw.host.make_site_certificate(&["sinks"]);
    let untrusted = gw.try_admin("alert test");
    untrusted.fails();
    assert_eq!(
        untrusted.stdout.lines().filter(|it| it.contains("certificate")).count(),
        4,
        "{untrusted}"
    );
    assert!(!gw.daemon.log().contains(SECRET) && !untrusted.stdout.contains("/hook"));
}

#[test]
fn a_dead_sink_delays_nothing_and_a_storm_outlasts_a_crash_as_summaries() {
    let fleet = standard();
    let (gw, sinks) = (&fleet.gw, sinks(&fleet));
    sinks.host.write("down", "");
    sinks.mail.signal("STOP");
    ask_in_vain(&fleet, 150);
    fleet.assert_login_works();
    wait_until("the webhook is tried again", || hooks(&sinks).len() >= 2);

    gw.daemon.kill();
    sinks.host.sh("rm down").ok();
    sinks.mail.signal("CONT");
    gw.start();
    let raised = gw.events_with(&[("kind", "alert")]).len() as u64;
    let taken =
        || Vec::from_iter(hooks(&sinks).into_iter().filter(|(post, _)| post["taken"] == true));
    let count = |(_, body): &(Value, Value)| match body["type"].as_str() {
        Some("avouch.alert.summary") => body["data"]["count"].as_u64().unwrap(),
        _ => 1,
    };
    wait_until("every alert is told of", || taken().iter().map(count).sum::<u64>() == raised);
    assert!(raised == 30 && taken().len() <= 3, "{raised} in {}", taken().len());
    assert_eq!(taken()[0].0["id"], hooks(&sinks)[0].0["id"]);
    sinks.mail.wait_for_log(" alerts");
}
