//! Every key of the fleet, and the stages by which they are replaced.

use std::sync::Arc;

use avouch_protocol::{
    AccountName, Bytes, Digest, HostName, Id, PublicKey, Secret, SigningKey, Span, Timestamp,
    frame, ssh, transport::GATEWAY_NAME, view::Trust, wire::Credentials,
};
use serde::{Deserialize, Serialize};

use crate::{
    Error, openssh, seal,
    secrets::FleetSecrets,
    ssh_authority::SshAuthority,
    x509::{self, Role},
};

const ROOT_LIFETIME: Span = Span::days(20 * 365);
const ISSUING_LIFETIME: Span = Span::days(2 * 365);

/// TLS libraries follow only so many links, and each bridge is one.
const MAX_BRIDGES: usize = 3;

#[derive(Clone, Serialize, Deserialize)]
pub struct Keyring {
    current: Generation,
    rotation: Option<Rotation>,
    retired: Vec<PublicKey>,
    bridges: Vec<Bridge>,
    audit: Arc<SigningKey>,
    name_key: Secret,
    /// Absent from format 1.
    #[serde(default)]
    pub secrets: FleetSecrets,
    /// The audit keys that have been replaced, each with the last event that it could sign.
    #[serde(default)]
    former_audit_keys: Vec<(PublicKey, u64)>,
}

/// An issuing authority and an SSH authority, which are replaced together.
#[derive(Clone, Serialize, Deserialize)]
struct Generation {
    number: u32,
    root: Root,
    issuing: Arc<SigningKey>,
    certificate: Bytes,
    expires: Timestamp,
    ssh_user: Arc<SshAuthority>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Root {
    public: PublicKey,
    /// Absent while it is kept offline.
    key: Option<Arc<SigningKey>>,
    certificate: Bytes,
    expires: Timestamp,
}

/// Leads a host that knows only an old root to the next one.
#[derive(Clone, Serialize, Deserialize)]
struct Bridge {
    old_root: Bytes,
    new_root_signed_by_old: Bytes,
}

#[derive(Clone, Serialize, Deserialize)]
struct Rotation {
    stage: Stage,
    since: Timestamp,
    /// The generation that is trusted and does not sign.
    other: Generation,
}

/// In both stages, old and new authorities are trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The old ones sign, until every host trusts the new.
    Announce,
    /// The new ones sign, and the old stay trusted until every host has renewed.
    Reissue,
}

/// What a host's certificates are to say.
pub struct HostRequest<'a> {
    pub id: Id,
    pub name: &'a HostName,
    pub aliases: &'a [HostName],
    pub key: PublicKey,
    pub ssh_key: Option<PublicKey>,
}

impl Root {
    fn generate(key: Arc<SigningKey>, now: Timestamp) -> Result<Self, Error> {
        let (public, expires) = (key.public(), now + ROOT_LIFETIME);
        let certificate = x509::certify(&public, Role::Root, &key, now, expires)?;
        Ok(Self { public, key: Some(key), certificate, expires })
    }
}

impl Generation {
    fn generate(
        number: u32,
        root: Root,
        root_key: &SigningKey,
        now: Timestamp,
    ) -> Result<Self, Error> {
        let issuing = Arc::new(SigningKey::generate());
        let expires = root.expires.min(now + ISSUING_LIFETIME);
        Ok(Self {
            certificate: x509::certify(&issuing.public(), Role::Issuing, root_key, now, expires)?,
            ssh_user: SshAuthority::generate().into(),
            number,
            root,
            issuing,
            expires,
        })
    }
}

impl Keyring {
    pub fn generate(now: Timestamp) -> Result<Self, Error> {
        let root_key = Arc::new(SigningKey::generate());
        Ok(Self {
            current: Generation::generate(
                1,
                Root::generate(root_key.clone(), now)?,
                &root_key,
                now,
            )?,
            rotation: None,
            retired: Vec::new(),
            bridges: Vec::new(),
            audit: SigningKey::generate().into(),
            name_key: Secret::random(),
            secrets: FleetSecrets::of(Secret::random()),
            former_audit_keys: Vec::new(),
        })
    }

    pub fn seal(&self, master: &Secret) -> Bytes {
        seal::seal(master, frame::encode(self).into()).into()
    }

    pub fn unseal(sealed: &[u8], master: &Secret) -> Result<Self, Error> {
        let plain = seal::unseal(master, sealed);
        plain.and_then(|plain| frame::decode(&plain).ok()).ok_or(Error::WrongMasterKey)
    }

    /// Signs the audit's checkpoints. It is replaced only with `master.key`.
    pub fn audit_key(&self) -> &SigningKey {
        &self.audit
    }

    /// The audit key that was in force at this event. That of event 0 names the fleet for good.
    pub fn audit_key_at(&self, event: u64) -> PublicKey {
        let former = self.former_audit_keys.iter().find(|(_, last)| event <= *last);
        former.map_or(self.audit.public(), |(key, _)| *key)
    }

    pub fn replace_audit_key(&mut self, new: SigningKey, last_event: u64) {
        self.former_audit_keys.push((self.audit.public(), last_event));
        self.audit = new.into();
    }

    pub fn name_key(&self) -> &Secret {
        &self.name_key
    }

    /// What an invitation pins.
    pub fn pin(&self) -> Digest {
        Digest::of(&[&self.current.root.certificate])
    }

    pub fn trust(&self) -> Trust {
        let mut roots: Vec<_> = self.trusted().map(|g| g.root.certificate.clone()).collect();
        roots.dedup();
        Trust {
            roots,
            retired: self.retired.clone(),
            ssh_user: self.trusted().map(|g| g.ssh_user.public()).collect(),
            newest: self.trusted().map(|g| g.number).max().unwrap_or_default(),
            signing: self.current.number,
        }
    }

    /// The authorities whose host certificates a gateway accepts.
    pub fn issuers(&self) -> Vec<Bytes> {
        self.trusted().map(|generation| generation.certificate.clone()).collect()
    }

    fn trusted(&self) -> impl Iterator<Item = &Generation> {
        std::iter::once(&self.current).chain(self.rotation.as_ref().map(|r| &r.other))
    }

    /// A gateway's chain. It holds the roots too, for hosts that know only a pin.
    pub fn certify_gateway(
        &self,
        key: &PublicKey,
        names: &[HostName],
        now: Timestamp,
        lifetime: Span,
    ) -> Result<Vec<Bytes>, Error> {
        let names = names.iter().map(HostName::as_str).chain([GATEWAY_NAME]).map(Into::into);
        let Generation { issuing, certificate, root, .. } = &self.current;
        let leaf =
            x509::certify(key, Role::Gateway(names.collect()), issuing, now, now + lifetime)?;
        let bridges = self.bridges.iter().flat_map(|b| [&b.new_root_signed_by_old, &b.old_root]);
        Ok([&leaf, certificate, &root.certificate].into_iter().chain(bridges).cloned().collect())
    }

    pub fn certify_host(
        &self,
        host: &HostRequest<'_>,
        now: Timestamp,
        lifetime: Span,
    ) -> Result<Credentials, Error> {
        let Generation { issuing, certificate, number, .. } = &self.current;
        let names = [std::slice::from_ref(host.name), host.aliases].concat();
        let expires = now + lifetime;
        let role = Role::Host(names.iter().map(HostName::to_string).collect());
        Ok(Credentials {
            id: host.id,
            name: host.name.clone(),
            chain: vec![
                x509::certify(&host.key, role, issuing, now, expires)?,
                certificate.clone(),
            ],
            trust: self.trust(),
            ssh_key: host.ssh_key,
            generation: *number,
            issued: now,
            expires,
            name_key: self.name_key.clone(),
        })
    }

    /// The ticket of the vouch `event`, as a certificate for `key` into `accounts` on `host`.
    pub fn certify_ticket(
        &self,
        key: &PublicKey,
        event: u64,
        (host, accounts): (&Id, &[AccountName]),
        now: Timestamp,
    ) -> Result<Bytes, Error> {
        let principals = accounts.iter().map(|account| ssh::principal(host, account));
        let signed =
            openssh::certify_ticket(&self.current.ssh_user, key, event, principals, (now, now));
        Ok(signed?.to_bytes()?.into())
    }

    /// As a ticket, but for a sign-in's key and all of its time, and as a `.pub` file holds it.
    pub fn certify_sign_in(
        &self,
        key: &PublicKey,
        event: u64,
        (host, accounts): (&Id, &[AccountName]),
        time: (Timestamp, Timestamp),
    ) -> Result<String, Error> {
        let principals = accounts.iter().map(|account| ssh::principal(host, account));
        Ok(openssh::certify_ticket(&self.current.ssh_user, key, event, principals, time)?
            .to_openssh()?)
    }

    /// The rotation under way, and when its stage began.
    pub fn stage(&self) -> Option<(Stage, Timestamp)> {
        self.rotation.as_ref().map(|rotation| (rotation.stage, rotation.since))
    }

    pub fn issuing_expires(&self) -> Timestamp {
        self.current.expires
    }

    pub fn root_expires(&self) -> Timestamp {
        self.current.root.expires
    }

    /// The root's key, unless it is kept offline.
    pub fn root_key(&self) -> Option<&Arc<SigningKey>> {
        self.current.root.key.as_ref()
    }

    /// Forgets the root's key. `kept` shows that the caller has a copy.
    pub fn take_root_offline(&mut self, kept: &SigningKey) -> Result<(), Error> {
        self.check_root_key(kept)?;
        self.current.root.key = None;
        Ok(())
    }

    /// Announces new authorities, under `new_root` if one is given. A root whose key was offline
    /// is followed by one whose key is too.
    pub fn begin_rotation(
        &mut self,
        root_key: Option<Arc<SigningKey>>,
        new_root: Option<Arc<SigningKey>>,
        now: Timestamp,
    ) -> Result<(), Error> {
        let old_key = root_key.or(self.root_key().cloned()).ok_or(Error::RootKeyOffline)?;
        self.check_root_key(&old_key)?;
        let (root, signer) = match new_root {
            Some(key) => (self.succeed_root(&old_key, key.clone(), now)?, key),
            None => (self.current.root.clone(), old_key),
        };
        let other = Generation::generate(self.current.number + 1, root, &signer, now)?;
        self.rotation = Some(Rotation { stage: Stage::Announce, since: now, other });
        Ok(())
    }

    /// Moves a rotation to its next stage, or ends it.
    pub fn advance_rotation(&mut self, now: Timestamp) {
        match self.rotation.take() {
            Some(Rotation { stage: Stage::Announce, other, .. }) => {
                let other = std::mem::replace(&mut self.current, other);
                self.rotation = Some(Rotation { stage: Stage::Reissue, since: now, other });
            }
            Some(Rotation { stage: Stage::Reissue, other, .. }) => {
                self.retired.push(other.issuing.public());
            }
            None => {}
        }
    }

    fn succeed_root(
        &mut self,
        old_key: &SigningKey,
        key: Arc<SigningKey>,
        now: Timestamp,
    ) -> Result<Root, Error> {
        let old = &self.current.root;
        let mut root = Root::generate(key, now)?;
        root.key = root.key.filter(|_| old.key.is_some());
        self.bridges.insert(
            0,
            Bridge {
                old_root: old.certificate.clone(),
                new_root_signed_by_old: x509::certify(
                    &root.public,
                    Role::Root,
                    old_key,
                    now,
                    old.expires,
                )?,
            },
        );
        self.bridges.truncate(MAX_BRIDGES);
        Ok(root)
    }

    fn check_root_key(&self, key: &SigningKey) -> Result<(), Error> {
        match (&self.rotation, key.public() == self.current.root.public) {
            (Some(_), _) => Err(Error::Rotating),
            (None, false) => Err(Error::WrongRootKey),
            (None, true) => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sealed_keys_open_under_their_master_key_only() {
        let (keyring, master) = (Keyring::generate(Timestamp::now()).unwrap(), Secret::random());
        let sealed = keyring.seal(&master);
        assert_eq!(Keyring::unseal(&sealed, &master).unwrap().trust(), keyring.trust());
        assert!(matches!(Keyring::unseal(&sealed, &Secret::random()), Err(Error::WrongMasterKey)));
        let key = keyring.audit.pkcs8();
        assert!(!sealed.windows(key.len()).any(|window| window == key));
    }

    #[test]
    fn old_and_new_authorities_overlap_until_a_rotation_ends() {
        let now = Timestamp::now();
        let mut keyring = Keyring::generate(now).unwrap();
        let state = |keyring: &Keyring| {
            let trust = keyring.trust();
            (trust.signing, trust.roots.len(), trust.ssh_user.len(), trust.retired.len())
        };
        keyring.begin_rotation(None, Some(SigningKey::generate().into()), now).unwrap();
        assert_eq!(state(&keyring), (1, 2, 2, 0));
        assert!(matches!(keyring.begin_rotation(None, None, now), Err(Error::Rotating)));
        keyring.advance_rotation(now);
        assert_eq!(state(&keyring), (2, 2, 2, 0));
        keyring.advance_rotation(now);
        assert_eq!(state(&keyring), (2, 1, 1, 1));
    }

    #[test]
    fn an_offline_root_is_needed_for_a_rotation_and_stays_offline() {
        let now = Timestamp::now();
        let mut keyring = Keyring::generate(now).unwrap();
        let root = keyring.root_key().unwrap().clone();
        keyring.take_root_offline(&root).unwrap();
        let other = || Some(Arc::new(SigningKey::generate()));
        assert!(matches!(keyring.begin_rotation(None, None, now), Err(Error::RootKeyOffline)));
        assert!(matches!(keyring.begin_rotation(other(), None, now), Err(Error::WrongRootKey)));
        keyring.begin_rotation(Some(root), other(), now).unwrap();
        keyring.advance_rotation(now);
        assert!(keyring.root_key().is_none());
    }
}
