//! Passwords from the system's generator (CSC-STD-002-85, appendix A).

use std::sync::LazyLock;

use avouch_protocol::{Fixed, secrets::Password};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Style {
    /// Words from the EFF's long list
    #[default]
    Passphrase,
    /// Syllables of three letters
    Pronounceable,
    /// Letters and digits that do not look alike
    Random,
}

/// Words with a hyphen of their own are left out, so that no two draws can give one text.
static WORDS: LazyLock<Vec<String>> = LazyLock::new(|| {
    include_str!(concat!(env!("OUT_DIR"), "/passphrase-words"))
        .lines()
        .filter(|word| !word.contains('-'))
        .map(String::from)
        .collect()
});

static SYLLABLES: LazyLock<Vec<String>> = LazyLock::new(|| {
    let starts = "bdfghjklmnprstvz"
        .chars()
        .flat_map(|first| "aeiou".chars().map(move |vowel| (first, vowel)));
    starts
        .flat_map(|(first, vowel)| {
            "bdfgklmnprstvz".chars().map(move |last| [first, vowel, last].iter().collect())
        })
        .collect()
});

static CHARACTERS: LazyLock<Vec<String>> = LazyLock::new(|| {
    ('0'..='z')
        .filter(|c| c.is_ascii_alphanumeric() && !"01IOlo".contains(*c))
        .map(Into::into)
        .collect()
});

impl Style {
    /// More than this would not fit in a password.
    pub const LONGEST: u32 = 256;

    /// How many words, syllables or characters there are to draw from.
    pub fn alphabet(self) -> u32 {
        self.units().len() as u32
    }

    pub fn bits(self, length: u32) -> f64 {
        f64::from(length) * f64::from(self.alphabet()).log2()
    }

    pub fn generate(self, length: u32) -> Password {
        let random = || u32::from_be_bytes(Fixed::random().0);
        let draw = |_| self.units()[uniform(self.alphabet(), random) as usize].as_str();
        let drawn: Vec<_> = (0..length.min(Self::LONGEST)).map(draw).collect();
        let text = drawn.join(if self == Self::Random { "" } else { "-" });
        Password::new(text).expect("256 words are far below the limit on a password")
    }

    fn units(self) -> &'static [String] {
        match self {
            Self::Passphrase => &WORDS,
            Self::Pronounceable => &SYLLABLES,
            Self::Random => &CHARACTERS,
        }
    }
}

/// Numbers past the last whole multiple of `bound` would favour the low results, so they are
/// drawn again.
fn uniform(bound: u32, mut random: impl FnMut() -> u32) -> u32 {
    let whole = u32::MAX / bound * bound;
    loop {
        if let Some(number) = Some(random()).filter(|number| *number < whole) {
            return number % bound;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn a_draw_past_the_last_whole_multiple_is_not_used() {
        let mut numbers = [u32::MAX, u32::MAX - 5, u32::MAX - 6].into_iter();
        assert_eq!(uniform(10, || numbers.next().unwrap()), 9);
    }

    #[test]
    fn the_entropy_is_exact_because_every_unit_is_distinct_and_can_be_drawn() {
        for (style, size) in
            [(Style::Passphrase, 7772), (Style::Pronounceable, 1120), (Style::Random, 56)]
        {
            assert_eq!(
                (HashSet::<_>::from_iter(style.units()).len(), style.alphabet()),
                (size, size as u32)
            );
        }
        let drawn: HashSet<_> =
            (0..20).flat_map(|_| Style::Random.generate(256).expose().to_vec()).collect();
        assert_eq!(drawn.len(), 56);
        assert_eq!(Style::Passphrase.generate(5).text().split('-').count(), 5);
    }
}
