//! What the provider's claims say of a person.

use anyhow::{Context, Result, ensure};
use avouch_protocol::HostName;
use serde_json::{Map, Value};

use super::settings::Oidc;

const MOST_GROUPS: usize = 1000;

#[derive(Clone)]
pub struct Identity {
    pub issuer: String,
    pub subject: String,
    /// What may be a source's ID for them.
    pub ids: Vec<String>,
    pub name: Option<String>,
    pub full_name: Option<String>,
    /// Absent unless the provider says that it has verified it.
    pub email: Option<String>,
    /// Absent if the provider does not say.
    pub groups: Option<Vec<String>>,
}

impl Identity {
    /// The claims must be those of a token that has been verified.
    pub fn of(claims: &Map<String, Value>, settings: &Oidc) -> Result<Self> {
        let text = |name: &str| claims.get(name)?.as_str().map(str::to_owned);
        let is_fit = |it: &String| (1..=255).contains(&it.len()) && !it.contains(char::is_control);
        // Amazon Cognito sends the flag as text.
        let is_verified =
            claims.get("email_verified").is_some_and(|flag| *flag == true || flag == "true");
        let email = text("email").filter(|_| is_verified);
        ensure!(
            is_verified || settings.name_claim != "email",
            "names come from mail addresses, and it has not said that this one is verified"
        );
        let name =
            if settings.name_claim == "email" { email.clone() } else { text(&settings.name_claim) };
        let name = match &settings.domain {
            None => name,
            Some(domain) => {
                let bare = name.as_deref().and_then(|name| without_domain(name, domain));
                Some(
                    bare.with_context(|| {
                        format!("its {} is not in {domain}", settings.name_claim)
                    })?
                    .into(),
                )
            }
        };
        Ok(Self {
            issuer: settings.issuer().into(),
            subject: text("sub").filter(is_fit).context("its subject is malformed")?,
            ids: settings.id_claims.iter().filter_map(|it| text(it)).collect(),
            name,
            full_name: text("name"),
            email,
            groups: groups(claims, &settings.groups_claim),
        })
    }
}

/// `ann`, for `ann@DOMAIN`.
pub fn without_domain<'a>(name: &'a str, domain: &HostName) -> Option<&'a str> {
    name.rsplit_once('@')
        .filter(|(_, its)| its.eq_ignore_ascii_case(domain.as_str()))
        .map(|it| it.0)
}

/// Most providers leave an empty list out. Entra leaves out one that is too long, and says so.
fn groups(claims: &Map<String, Value>, claim: &str) -> Option<Vec<String>> {
    let is_left_out = claims.get("_claim_names").is_some_and(|it| it.get(claim).is_some())
        || claims.contains_key("hasgroups");
    match claims.get(claim) {
        Some(Value::Array(all)) => {
            Some(all.iter().filter_map(Value::as_str).take(MOST_GROUPS).map(Into::into).collect())
        }
        Some(Value::String(one)) => Some(vec![one.clone()]),
        _ => (!is_left_out).then(Vec::new),
    }
}
