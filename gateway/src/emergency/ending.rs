//! Ends emergency certificates.

use avouch_policy::{Directory, Emergency, Host};
use avouch_store::Event;

use crate::{admin::wording::some_of, directory::draft::Draft, officers::actor::NOTHING};

pub(crate) fn about(certificate: &Emergency) -> Event {
    let Emergency { holder, account, fingerprint, .. } = certificate.clone();
    Event { person: holder, account: Some(account), fingerprint, ..Event::default() }
}

impl Draft {
    pub(crate) fn end_emergency(&mut self, action: &str, certificate: Emergency) {
        self.record(action, about(&certificate), Some(&certificate), NOTHING);
        self.set(Emergency { ended: Some(self.now), ..certificate });
    }

    /// Ends the certificates of people who are shut out, or who have less of a role than `before`.
    /// An officer may have put their own key in one for someone else, so those go too. Neither an
    /// unlock nor a new role brings them back.
    pub(crate) fn revoke_unbacked_emergencies(&mut self, before: &Directory) {
        let after = self.directory.clone();
        for certificate in
            after.emergencies.values().filter(|certificate| certificate.ended.is_none())
        {
            let mut people = certificate.holder.iter().chain(&certificate.issuer);
            let cause = if people.clone().any(|person| after.is_shut_out(person)) {
                "lock"
            } else if people.any(|person| after.highest_role(person) < before.highest_role(person))
            {
                "role"
            } else {
                continue;
            };
            self.remark(format!(
                "The emergency certificate {} goes with the {cause}.",
                certificate.id
            ));
            self.remarks.extend(where_it_still_works(&after, certificate));
            self.end_emergency("emergency revoke", certificate.clone());
        }
    }
}

/// A revoked host hears of nothing, and reaches no gateway, so the certificate always opens it.
pub(crate) fn where_it_still_works(
    directory: &Directory,
    certificate: &Emergency,
) -> Option<String> {
    let has_heard =
        |host: &&Host| host.revoked.is_some_and(|revoked| revoked >= certificate.issued);
    let deaf: Vec<_> = directory
        .every_host_among(&certificate.to)
        .filter(has_heard)
        .map(|host| &host.name)
        .collect();
    (!deaf.is_empty()).then(|| {
        let until = certificate.expires.readable();
        format!(
            "It still works on {}, until {until}, since a revoked host hears nothing.",
            some_of(deaf)
        )
    })
}
