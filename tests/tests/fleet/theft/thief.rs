//! Someone who holds a fleet's real keys, and uses them as no gateway would.

use avouch_policy::Ticket;
use avouch_protocol::{Account, PublicKey, Secret, TicketId, Timestamp, ssh};
use avouch_store::{Location, Store, StoreError};
use avouch_tests::Host;
use data_encoding::{BASE64, HEXLOWER};

pub(super) struct Thief {
    host: Host,
    store: Store,
}

impl Thief {
    /// Opens a store of `host`'s, and leaves the key of its user authority there as `authority`.
    pub(super) fn open(host: &Host, store: &str, key_file: &str) -> Result<Self, StoreError> {
        let master =
            Secret::from_slice(&HEXLOWER.decode(host.read(key_file).trim().as_bytes()).unwrap())
                .unwrap();
        let store =
            host.among_its_files(|| Store::open(Location::Sqlite(store.into()), &master.into()))?;
        let keyring = serde_json::json!(*store.directory().keyring);
        let key = keyring["current"]["ssh_user"].as_str().unwrap();
        host.sh(&format!(
            "umask 077; echo {key} | base64 -d | openssl pkey -inform DER -out authority"
        ))
        .ok();
        Ok(Self { host: host.clone(), store })
    }

    /// Whether a new key gets into `account` on db1, with a certificate that has these options. A ticket
    /// for it is in the store, as if alice had asked in the vouch of this event.
    pub(super) fn enters(&self, account: &str, vouch: u64, options: &str) -> bool {
        self.host.sh("rm -f mine*; ssh-keygen -q -t ed25519 -N '' -f mine").ok();
        let blob = BASE64
            .decode(self.host.read("/root/mine.pub").split(' ').nth(1).unwrap().as_bytes())
            .unwrap();
        let key = PublicKey::from_slice(&blob[blob.len() - 32..]).unwrap();
        let directory = wait(self.store.current_directory()).unwrap();
        let [ws1, db1] =
            ["ws1", "db1"].map(|name| directory.host(&name.parse().unwrap()).unwrap().clone());
        let ticket = Ticket {
            is_service: false,
            vouch,
            issued: Timestamp::now(),
            person: "alice".parse().unwrap(),
            origin: (ws1.name, ws1.id),
            caller: Account { name: "alice".parse().unwrap(), uid: 1000, system: false },
            switched: false,
            confirmed: None,
            target: db1.id,
            service: "ssh".parse().unwrap(),
            accounts: vec![account.parse().unwrap()],
            explained: false,
            is_accepted: false,
            used: None,
            earlier: Vec::new(),
        };
        let keep = self.store.write(move |it| {
            it.put(&TicketId::of_ssh_key(&key).to_string(), &ticket, ticket.kept_until());
            Ok::<_, StoreError>(())
        });
        wait(keep).unwrap();
        let name = account.parse().unwrap();
        let principals = format!(
            "{},{},{account}",
            ssh::principal(&db1.id, &name),
            ssh::emergency_principal(&name)
        );
        self.host
            .sh(&format!("ssh-keygen -q -s authority -I x -z 1 -n {principals} {options} mine.pub"))
            .ok();
        self.host
            .sh(&format!(
                "ssh -i mine -o BatchMode=yes -o StrictHostKeyChecking=no {account}@db1 true"
            ))
            .succeeded()
    }
}

pub(super) const AS_TICKET: &str = "-O extension:ticket@avouch.invalid";

fn wait<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(work)
}
