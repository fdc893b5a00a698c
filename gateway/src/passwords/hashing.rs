//! Hashes and compares passwords, under the fleet's scheme and key.

use avouch_password::{Owner, Scheme, Stored};
use avouch_protocol::{PersonId, Refusal, secrets::Password};
use avouch_store::Transaction;

use crate::{
    gateway::Gateway,
    passwords::{pool::PoolCaller, records::PasswordSite, settings::Passwords},
};

impl Gateway {
    /// The scheme and key version for new hashes. The first gateway to need a scheme tunes it for all.
    pub(crate) async fn protection(&self) -> Result<(Scheme, u32), Refusal> {
        let Passwords { function, hash_time, hash_memory_mib: mib, .. } = self.settings.passwords;
        // Root may reset a password in a halt.
        let store = self.store.despite_halt();
        let (site, wanted) = (
            self.in_time(store.write(PasswordSite::of)).await?,
            format!("{function:?} {hash_time} {mib}"),
        );
        if let Some((_, scheme)) = site.tuned.filter(|(settings, _)| *settings == wanted) {
            return Ok((scheme, site.key_version));
        }
        let scheme = self
            .pool
            .run(PoolCaller::Gateway, move || {
                Scheme::tuned(function, hash_time.duration(), mib).ok()
            })
            .await?;
        let keep = move |transaction: &mut Transaction<'_>| {
            let site =
                PasswordSite { tuned: Some((wanted, scheme)), ..PasswordSite::of(transaction)? };
            site.keep(transaction);
            Ok((scheme, site.key_version))
        };
        self.in_time(store.write(keep)).await
    }

    pub(crate) async fn protect(
        &self,
        caller: PoolCaller,
        person: &PersonId,
        password: Password,
    ) -> Result<Stored, Refusal> {
        let protection = self.protection().await?;
        self.hash(caller, person.as_str(), move |owner, site| {
            Stored::new(&password, owner, protection, site.first()?).ok()
        })
        .await
    }

    pub(crate) async fn matches(
        &self,
        caller: PoolCaller,
        person: &str,
        stored: Stored,
        password: Password,
    ) -> Result<bool, Refusal> {
        // The store is not trusted with the machine's memory.
        let Passwords { pool_memory_mib, hash_memory_mib, .. } = self.settings.passwords;
        if stored.scheme.mib() > pool_memory_mib.max(hash_memory_mib).into() {
            tracing::error!(person, "a password needs more memory than passwords.pool_memory_mib");
            return Err(Refusal::Busy);
        }
        self.hash(caller, person, move |owner, site| {
            stored.matches_under_any(&password, owner, site).ok()
        })
        .await
    }

    async fn hash<T: Send + 'static>(
        &self,
        caller: PoolCaller,
        person: &str,
        work: impl FnOnce(&Owner<'_>, &[avouch_protocol::Secret]) -> Option<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (fleet, site) =
            (self.store.directory().keyring.audit_key_at(0), self.store.keys("avouch site key 1"));
        let person = person.to_owned();
        self.pool
            .run(caller, move || work(&Owner { fleet: fleet.as_bytes(), person: &person }, &site))
            .await
    }
}
