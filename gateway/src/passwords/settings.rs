//! `[passwords]` in `gateway.toml`.

use avouch_password::{Function, Lifetimes, Profile, Style};
use avouch_protocol::Span;
use serde::{Deserialize, Deserializer, de::Error};

use crate::settings::spans::at_least;

const YEAR: Span = Span::days(365);

const USUAL_RULES: &str = "Keep your password to yourself, and do not write it down or use it elsewhere.\n\
    Tell a security officer at once if someone else may know it, or if you no longer need it.";

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Passwords {
    #[serde(deserialize_with = "up_to_a_year")]
    lifetime: Option<Span>,
    #[serde(deserialize_with = "at_least::<0, _>")]
    grace: Span,
    #[serde(deserialize_with = "at_least::<0, _>")]
    warning: Span,
    #[serde(deserialize_with = "at_least::<1, _>")]
    first_use: Span,
    expire_after_failures: Option<u32>,
    lock_after_failures: Option<u32>,
    pub style: Style,
    #[serde(deserialize_with = "fraction")]
    pub(crate) probability: f64,
    /// With a profile, people may choose their own.
    pub profile: Option<Profile>,
    pub minimum: Option<u32>,
    pub dictionary: bool,
    /// How many earlier passwords may not be chosen again.
    pub history: u8,
    pub rules: String,
    pub(crate) function: Function,
    #[serde(deserialize_with = "up_to_a_second")]
    pub(crate) hash_time: Span,
    #[serde(deserialize_with = "mebibytes")]
    pub(crate) hash_memory_mib: u32,
    /// For all hashes at once.
    #[serde(deserialize_with = "mebibytes")]
    pub(crate) pool_memory_mib: u32,
}

impl Default for Passwords {
    fn default() -> Self {
        Self {
            lifetime: None,
            grace: Span::days(30),
            warning: Span::days(14),
            first_use: Span::days(7),
            expire_after_failures: None,
            lock_after_failures: None,
            style: Style::default(),
            probability: 1e-6,
            profile: None,
            minimum: None,
            dictionary: false,
            history: 5,
            rules: USUAL_RULES.into(),
            function: Function::default(),
            hash_time: Span::from_millis(500),
            hash_memory_mib: 64,
            pool_memory_mib: 256,
        }
    }
}

impl Passwords {
    /// NIST's profile has no periodic expiry, unless the site sets a lifetime all the same.
    pub(crate) fn lifetimes(&self) -> Lifetimes {
        let Self { grace, warning, first_use, expire_after_failures, lock_after_failures, .. } =
            *self;
        let lifetime = self.lifetime.or((self.profile != Some(Profile::Nist)).then_some(YEAR));
        Lifetimes {
            lifetime,
            grace,
            warning,
            first_use,
            expire_after_failures,
            lock_after_failures,
        }
    }
}

fn checked<T, E: Error>(
    value: T,
    is_good: impl FnOnce(&T) -> bool,
    otherwise: &str,
) -> Result<T, E> {
    if is_good(&value) { Ok(value) } else { Err(E::custom(otherwise)) }
}

fn up_to_a_year<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Span>, D::Error> {
    checked(at_least::<1, D>(from)?, |span| *span <= YEAR, "must be at most \"365d\"").map(Some)
}

/// Every hash of a full queue must be done within a turn.
fn up_to_a_second<'de, D: Deserializer<'de>>(from: D) -> Result<Span, D::Error> {
    checked(at_least::<0, D>(from)?, |span| *span <= Span::seconds(1), "must be at most \"1s\"")
}

fn fraction<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    checked(
        f64::deserialize(from)?,
        |it| (1e-100..=1e-3).contains(it),
        "must be above 0, and at most 1e-3",
    )
}

fn mebibytes<'de, D: Deserializer<'de>>(from: D) -> Result<u32, D::Error> {
    checked(u32::deserialize(from)?, |it| (19..=65_536).contains(it), "must be from 19 to 65536")
}
