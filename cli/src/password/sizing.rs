//! `avouch password length` and `generate`.

use anyhow::{Result, ensure};
use avouch_api::{Outcome, PasswordPolicy, PolicyRow};
use avouch_password::{Exposure, Style, guesses_a_minute};
use serde_json::json;

use crate::{context::Context, output::remark};

#[derive(clap::Args)]
struct Threat {
    /// Guesses a minute; without it, what the fleet's limits allow
    #[arg(long, value_parser = positive)]
    rate: Option<f64>,
    /// The password's lifetime; without it, the fleet's
    #[arg(long, value_parser = positive)]
    days: Option<f64>,
    /// The accepted chance of its being guessed in that time; without it, the fleet's
    #[arg(long, value_parser = chance)]
    probability: Option<f64>,
}

#[derive(clap::Args)]
pub(crate) struct Length {
    #[command(flatten)]
    threat: Threat,
    /// How many characters or words there are to draw from; without it, a passphrase's
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(2..))]
    alphabet: Option<u32>,
}

#[derive(clap::Args)]
pub(crate) struct Generate {
    #[command(flatten)]
    threat: Threat,
    /// What it is made of
    #[arg(long, default_value = "passphrase")]
    style: Style,
    /// This many words, syllables or characters, whatever the limits
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(Style::LONGEST)))]
    length: Option<u32>,
}

impl Length {
    pub(super) fn run(self, context: &Context) -> Result<Outcome> {
        let (exposure, alphabet) =
            (self.threat.exposure(context)?, self.alphabet.unwrap_or(Style::default().alphabet()));
        let mut row = json!(exposure);
        (row["alphabet"], row["space"]) = (alphabet.into(), exposure.space().round().into());
        (row["exact"], row["length"]) =
            (exposure.exact_length(alphabet).into(), exposure.length(alphabet).into());
        Ok(Outcome::fields("rate days probability alphabet space exact length", row))
    }
}

impl Generate {
    pub(super) fn run(self, context: &Context) -> Result<Outcome> {
        let sized = || self.threat.exposure(context).map(|it| it.length(self.style.alphabet()));
        let length = self.length.map_or_else(sized, Ok)?;
        ensure!(length <= Style::LONGEST, "no password is long enough for that");
        let (password, bits) = (self.style.generate(length).text(), self.style.bits(length));
        let row =
            json!({ "password": *password, "bits": bits, "length": length, "style": self.style });
        Ok(Outcome::lines([password.to_string()], row)
            .noting(format!("It has {bits:.2} bits of entropy.")))
    }
}

impl Threat {
    fn exposure(&self, context: &Context) -> Result<Exposure> {
        let exposure = match *self {
            Self { rate: Some(rate), days: Some(days), probability: Some(probability) } => {
                Exposure { rate, days, probability }
            }
            Self { rate, days, probability } => {
                let fleet = fleet_exposure(context);
                let (rate, days) = (rate.unwrap_or(fleet.rate), days.unwrap_or(fleet.days));
                Exposure { rate, days, probability: probability.unwrap_or(fleet.probability) }
            }
        };
        ensure!(exposure.space().is_finite(), "no password is long enough for that");
        Ok(exposure)
    }
}

fn fleet_exposure(context: &Context) -> Exposure {
    match context.officer().and_then(|mut officer| officer.row(PasswordPolicy {})) {
        Ok(PolicyRow { rate, days, probability, .. }) => Exposure { rate, days, probability },
        Err(_) => {
            remark("No gateway gives the fleet's limits here, so these are Avouch's defaults.");
            Exposure { rate: guesses_a_minute(&Default::default()), days: 365.0, probability: 1e-6 }
        }
    }
}

fn positive(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|it: &f64| it.is_finite() && *it > 0.0)
        .ok_or("expected a number above 0")
}

fn chance(text: &str) -> Result<f64, &'static str> {
    positive(text)
        .ok()
        .filter(|it| *it <= 1.0)
        .ok_or("expected a number above 0 and at most 1, such as 1e-6")
}
