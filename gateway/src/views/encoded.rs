//! Views as they are sent, and the latest ones, from which agents are sent differences.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Mutex, MutexGuard, PoisonError},
};

use avouch_protocol::{Bytes, Difference, Digest, frame};

/// An agent whose view is no longer among so many bytes is sent the new one whole.
const MOST_BYTES: usize = 64 << 20;
const OVERHEAD: usize = 256;

/// With the digest by which an agent says that it holds it.
#[derive(Clone)]
pub(crate) struct Encoded {
    pub(crate) bytes: Bytes,
    pub(crate) digest: Digest,
}

#[derive(Default)]
pub(crate) struct Recent(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    views: HashMap<Digest, KeptView>,
    oldest_first: VecDeque<Digest>,
    size: usize,
}

struct KeptView {
    bytes: Bytes,
    /// The latest view that was to follow it, and the way there.
    next: Option<(Digest, Difference)>,
}

impl Encoded {
    pub(crate) fn new(view: &impl serde::Serialize) -> Self {
        let bytes = frame::encode(view);
        Self { digest: Digest::of(&[&bytes]), bytes: bytes.into() }
    }
}

impl Recent {
    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn keep(&self, Encoded { bytes, digest }: Encoded) {
        let kept = &mut *self.kept();
        if kept.views.contains_key(&digest) {
            return;
        }
        kept.size += bytes.len() + OVERHEAD;
        kept.views.insert(digest, KeptView { bytes, next: None });
        kept.oldest_first.push_back(digest);
        while kept.size > MOST_BYTES
            && let Some(oldest) =
                kept.oldest_first.pop_front().and_then(|old| kept.views.remove(&old))
        {
            kept.size -= oldest.bytes.len() + OVERHEAD;
        }
    }

    pub(crate) fn get(&self, digest: Digest) -> Option<Encoded> {
        Some(Encoded { bytes: self.kept().views.get(&digest)?.bytes.clone(), digest })
    }

    /// It is worked out once for all agents that hold the same view.
    pub(crate) fn difference(&self, held: Digest, new: &Encoded) -> Option<Difference> {
        let mut kept = self.kept();
        let KeptView { bytes, next } = kept.views.get_mut(&held)?;
        next.take_if(|(digest, _)| *digest != new.digest);
        let between = || (new.digest, Difference::between(bytes, &new.bytes));
        Some(next.get_or_insert_with(between).1.clone())
    }
}
