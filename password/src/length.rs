//! How long a password must be (CSC-STD-002-85, appendix C).

use avouch_protocol::{Span, view::GuessLimits};
use serde::{Deserialize, Serialize};

/// A guesser may have a familiar port as well as others.
const LANES: f64 = 2.0;

/// What a password is up against.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Exposure {
    /// Guesses a minute.
    pub rate: f64,
    pub days: f64,
    /// The chance, over its whole life, that is accepted of its being guessed.
    pub probability: f64,
}

impl Exposure {
    pub fn space(&self) -> f64 {
        self.days * 24.0 * 60.0 * self.rate / self.probability
    }

    pub fn exact_length(&self, alphabet: u32) -> f64 {
        self.space().log2() / f64::from(alphabet).log2()
    }

    /// Always rounded up, though the guideline's own example rounds 8.13 down.
    pub fn length(&self, alphabet: u32) -> u32 {
        self.exact_length(alphabet).ceil().max(1.0) as u32
    }
}

/// The most that the limits let through for one user. Waits start short again once failures are
/// forgotten, so this counts how many fit into that time.
pub fn guesses_a_minute(limits: &GuessLimits) -> f64 {
    let [first, longest, memory] = [limits.first_wait, limits.longest_wait, limits.forget_after]
        .map(|it| it.max(Span::from_millis(1)).millis() as f64);
    let (mut guesses, mut left, mut wait) = (1.0, memory, first);
    while wait < longest && wait <= left {
        (guesses, left, wait) = (guesses + 1.0, left - wait, 2.0 * wait);
    }
    LANES * (guesses + (left / longest).floor()) / (memory / 60_000.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_guidelines_worked_examples_come_out() {
        for (days, alphabet, space, exact, length) in [
            (183.0, 26, 2.23992e12, 8.73, 9),
            (365.0, 36, 4.4676e12, 8.13, 9),
            (365.0, 23_300, 4.4676e12, 2.90, 3),
        ] {
            let exposure = Exposure { rate: 8.5, days, probability: 1e-6 };
            assert!((exposure.space() / space - 1.0).abs() < 1e-9);
            assert!((exposure.exact_length(alphabet) - exact).abs() < 0.005);
            assert_eq!(exposure.length(alphabet), length);
        }
    }

    #[test]
    fn the_usual_limits_allow_twenty_guesses_in_each_lane_in_a_quarter_of_an_hour() {
        assert_eq!(guesses_a_minute(&GuessLimits::default()), 2.0 * 20.0 / 15.0);
    }
}
