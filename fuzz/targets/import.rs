//! A CSV file in any encoding, down to the names in its cells.
#![no_main]
#![allow(dead_code, reason = "the product uses the rest of that module")]

#[path = "../../cli/src/text_file.rs"]
mod text_file;

mod output {
    pub(crate) fn remark(_: &str) {}
}

use avouch_fuzz::seeds::plant;
use avouch_gateway::columns;
use avouch_protocol::{AccountName, HostName, PersonId, Timestamp};

libfuzzer_sys::fuzz_target!(init: plant("import", SEEDS), |bytes: &[u8]| drop(import(bytes)));

fn import(bytes: &[u8]) -> anyhow::Result<()> {
    let text = text_file::decode(bytes, None)?;
    let (mut table, mut last) = (columns::Table::find(&text)?, 0);
    while let Some((number, cells)) = table.next_row()? {
        assert!(std::mem::replace(&mut last, number) < number);
        let Ok(row) = table.row(&cells) else { continue };
        drop(row.get("person", str::parse::<PersonId>));
        drop(row.get("account", str::parse::<AccountName>));
        drop(row.get("host", str::parse::<HostName>));
        drop(row.get("expires", str::parse::<Timestamp>));
    }
    Ok(())
}

const SEEDS: [&[u8]; 3] = [
    b"person,account,host,expires\nalice,asmith,db1,2027-01-31\n",
    b"Staff\r\n\r\nHost;Person;Account\r\ndb1;ren\xe9; \"'=r\"\r\n",
    b"\xff\xfep\0e\0r\0s\0o\0n\0\t\0h\0o\0s\0t\0",
];
