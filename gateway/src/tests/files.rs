//! An import never guesses towards more access.

use avouch_api::{ChangeOptions, DirectoryApply, DirectoryImport, Outcome};
use serde_json::json;

use super::rig::Rig;

async fn import(rig: &Rig, csv: &str, dry_run: bool) -> Result<Outcome, String> {
    let options = ChangeOptions { dry_run, ..ChangeOptions::default() };
    let outcome = rig.execute(DirectoryImport { csv: csv.into(), options }).await;
    outcome.map_err(|error| format!("{error:#}"))
}

#[tokio::test]
async fn a_file_that_could_be_misread_is_refused_with_its_row_and_a_short_error() {
    let rig = Rig::new("").await;
    let long = |filler: &str| filler.repeat(20_000_000);
    let rows = |rows: &str| format!("person,account,host,notes\n{rows}");
    for (csv, complaint) in [
        (rows("a,a,h,\"oops\nb,b,h,\n"), "row 2: a quote is opened"),
        (rows("a,a,h,\"oops\nb,b,h,\"fine\"\nc,c,h,"), "row 2: a quote is opened"),
        (rows("a,a,h,\"oops\nb,b,h,\nc,c,h,5\"\n"), "row 2: a quote is opened"),
        (rows(&format!("a,a,h,\"{}", "b,b,h,\n".repeat(20_000))), "row 2: a quote is opened"),
        ("person,account,host,Expiry,Status".into(), "\"Status\" may mean standing"),
        ("person,account,host,Valid Until".into(), "may mean expires"),
        ("person,account,host,EndDate".into(), "may mean expires"),
        ("person,account,host,vuoch".into(), "may mean vouch"),
        (rows("#bob,root,db1"), "row 2: #bob looks like a remark"),
        (rows("a,a,h\nTotal: 1,,"), "row 3: Total: 1 looks like"),
        (rows("#N/A,,"), "row 2"),
        (rows("---,,"), "row 2"),
        (rows("alice,,\nAlice,,"), "row 3: Alice differs from alice only"),
        (rows("zo\u{eb},,\nzoe\u{308},,"), "row 3"),
        (rows("al,,\na\u{200b}l,,"), "row 3"),
        (rows("a,a,h\nhost,person,account"), "row 3: it is a second header"),
        ("person,account,host,vouch\na,a,h,no\na,a,h,yes".into(), "row 3: an earlier row"),
        (format!("person,account,host{}", long(",")), "row 1 is over 64 KiB"),
        (rows(&format!("a,{},h", long("x"))), "row 2 is over 64 KiB"),
        (rows(&format!("a,{},h", "x".repeat(60_000))), "row 2: account \"xxx"),
    ] {
        let error = import(&rig, &csv, false).await.unwrap_err();
        assert!(error.contains(complaint) && error.len() < 400, "{complaint}: {error:.500}");
    }
    assert!(rig.gateway.store.directory().people.is_empty());
}

#[tokio::test]
async fn people_who_exist_stay_and_what_is_ignored_is_named() {
    let rig = Rig::new("").await;
    rig.admin("user add alice; user add Alice; user add #7").await;
    let csv =
        "person,account,host,Desk,\nAlice,a,h,\"two\nlines\",x\nperson,account,host,Desk,\n#7,b,h";
    let Outcome { rows, notes, .. } = import(&rig, csv, false).await.unwrap();
    assert_eq!((&rows[0]["people"], &rows[0]["links"]), (&json!(0), &json!(2)));
    assert_eq!(notes[0], "Ignored 2 columns: \"Desk\", number 5.");
}

#[tokio::test]
async fn no_is_honoured_and_an_empty_cell_takes_no_limit_away() {
    let rig = Rig::new("").await;
    rig.host("ws1").await;
    rig.admin("rule add --from * --to *").await;
    let limited = "person,account,host,vouch,expires\na,a,ws1,no,2099-01-31";
    for csv in
        [limited, "person,account,host\na,a,ws1", "person,account,host,vouch,expires\na,a,ws1,,"]
    {
        import(&rig, csv, false).await.unwrap();
        assert_eq!(rig.admin("explain a@ws1 ws1").await["reason"], "receive-only");
        assert!(rig.admin("user show a").await["links_end"]["a@ws1"].is_string());
    }
    import(&rig, &limited.replace("2099", "2001"), false).await.unwrap();
    assert_eq!(rig.admin("user show a").await["links"], json!([]));

    rig.admin("user link a a@ws1 --receive-only; rule add --from * --to * --reason why").await;
    let dump = rig.admin("directory dump").await["text"].as_str().unwrap().to_owned();
    assert!(dump.contains("receive = [\"a@ws1\"]") && dump.contains("reason = \"why\""), "{dump}");
    let again = DirectoryApply { toml: dump, options: ChangeOptions::default(), plan: None };
    assert!(rig.execute(again).await.unwrap().rows.is_empty());
}

#[tokio::test]
async fn a_dry_run_shows_every_change_and_remarks_on_unknown_hosts() {
    let rig = Rig::new("").await;
    rig.with_alice().await;
    let csv = "person,account,host,standing\nalice,,,locked\nbob,bob,db9,";
    let Outcome { layout, notes, .. } = import(&rig, csv, true).await.unwrap();
    let lines = layout.into_lines();
    let starts = ["Would add 1 people", "+ user add bob", "+ user link bob", "~ user lock alice"];
    assert!(
        lines.len() == 4 && lines.iter().zip(starts).all(|(it, start)| it.starts_with(start)),
        "{lines:?}"
    );
    assert_eq!(notes[0], "No host in good standing is db9 at present.");
    assert_eq!(rig.admin("user show alice").await["standing"], "active");
}
