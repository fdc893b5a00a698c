//! The difference between two encodings of a view, so that a small change is a small message.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::{Bytes, Digest, frame::MAX_REPLY};

/// A shorter run of equal bytes is sent again, and not looked for.
const BLOCK: usize = 64;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Difference {
    pieces: Vec<Piece>,
    /// Of the new bytes.
    digest: Digest,
}

/// Some new bytes, and then a run of the old ones.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Piece {
    new: Bytes,
    start: usize,
    length: usize,
}

impl Difference {
    /// As rsync does, it finds the old bytes' blocks at any place in the new.
    pub fn between(old: &[u8], new: &[u8]) -> Self {
        let numbered = old.as_chunks::<BLOCK>().0.iter().enumerate().rev();
        let blocks: HashMap<_, _> =
            numbered.map(|(number, block)| (block, number * BLOCK)).collect();
        let (mut pieces, mut rest) = (Vec::new(), new);
        while !rest.is_empty() {
            let start_of = |at: usize| Some((at, *blocks.get(rest[at..].first_chunk()?)?));
            let (at, start) = (0..rest.len()).find_map(start_of).unwrap_or((rest.len(), old.len()));
            let before = equal_run(rest[..at].iter().rev(), old[..start].iter().rev());
            let after = equal_run(rest[at..].iter(), old[start..].iter());
            let new = rest[..at - before].into();
            pieces.push(Piece { new, start: start - before, length: before + after });
            rest = &rest[at + after..];
        }
        Self { pieces, digest: Digest::of(&[new]) }
    }

    /// From any bytes at all. `digest` is that of `new`.
    pub fn whole(new: Bytes, digest: Digest) -> Self {
        Self { pieces: vec![Piece { new, start: 0, length: 0 }], digest }
    }

    /// The new bytes, if `old` are those that it was made for.
    pub fn apply(&self, old: &[u8]) -> Option<Bytes> {
        let mut result = Vec::new();
        for Piece { new, start, length } in &self.pieces {
            result.extend_from_slice(new);
            result.extend_from_slice(old.get(*start..)?.get(..*length)?);
            if result.len() > MAX_REPLY {
                return None;
            }
        }
        (Digest::of(&[&result]) == self.digest).then(|| result.into())
    }
}

fn equal_run<'a>(one: impl Iterator<Item = &'a u8>, other: impl Iterator<Item = &'a u8>) -> usize {
    one.zip(other).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(numbers: impl Iterator<Item = u32>) -> Vec<u8> {
        numbers.flat_map(|number| format!("p{number},").into_bytes()).collect()
    }

    #[test]
    fn a_difference_gives_the_new_bytes_from_the_old_and_from_no_others() {
        let texts =
            [vec![], vec![7; 3], vec![7; 500], names(0..90), names(40..200), names((0..200).rev())];
        for old in &texts {
            for new in &texts {
                assert_eq!(Difference::between(old, new).apply(old).as_deref(), Some(&new[..]));
            }
        }
        let difference = Difference::between(&texts[3], &texts[4]);
        assert!(difference.apply(&texts[5]).is_none() && difference.apply(b"").is_none());
    }

    #[test]
    fn its_size_is_that_of_the_changes_wherever_they_are() {
        let old = names((0..20_000).filter(|number| ![7, 9_000, 19_999].contains(number)));
        let new = names((0..20_000).filter(|number| *number != 500));
        assert!(crate::frame::encode(&Difference::between(&old, &new)).len() < 300);
    }
}
