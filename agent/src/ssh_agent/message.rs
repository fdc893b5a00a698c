//! The few messages of the ssh agent protocol that we read or write ourselves
//! (draft-miller-ssh-agent, and OpenSSH's `PROTOCOL.agent`). All others are relayed unread.

use avouch_protocol::{Signature, frame::wrap as string};

/// The limit of OpenSSH's own agent.
pub(super) const MAX_MESSAGE: usize = 256 << 10;

const RESERVED: u8 = 0;
pub(super) const FAILURE: u8 = 5;
pub(super) const SUCCESS: u8 = 6;
pub(super) const REQUEST_IDENTITIES: u8 = 11;
const IDENTITIES_ANSWER: u8 = 12;
const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
const EXTENSION: u8 = 27;

/// The comment of our certificate, by which `ssh -v` names it.
pub(crate) const TICKET: &str = "avouch ticket";

const USERAUTH_REQUEST: u8 = 50;
const ED25519: &[u8] = b"ssh-ed25519";
const MAX_SESSION_ID: usize = 128;

pub(super) enum Request<'a> {
    /// Absent if it cannot be read, which still makes it a bind.
    Bind(Option<Bind<'a>>),
    /// No agent's request. The hook sends it to see that we answer, and must not wait on the own agent.
    Probe,
    List,
    Sign {
        key: &'a [u8],
        data: &'a [u8],
    },
    Other,
}

/// ssh's word on which connection this socket serves.
pub(super) struct Bind<'a> {
    pub(super) host_key: &'a [u8],
    pub(super) session: &'a [u8],
    /// The host's signature over `session`.
    pub(super) signature: &'a [u8],
    pub(super) is_forwarding: bool,
}

/// What a client signs to log in (RFC 4252, section 7).
pub(super) struct UserAuth<'a> {
    pub(super) session: &'a [u8],
    pub(super) key: &'a [u8],
    /// Present under OpenSSH's host-bound method.
    pub(super) host_key: Option<&'a [u8]>,
}

/// The data types of RFC 4251, section 5.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn number(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.0.split_off(..4)?.try_into().ok()?))
    }

    fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.number()?.try_into().ok()?;
        self.0.split_off(..length)
    }

    fn end<T>(self, read: T) -> Option<T> {
        self.0.is_empty().then_some(read)
    }
}

impl<'a> Request<'a> {
    pub(super) fn parse(message: &'a [u8]) -> Self {
        let mut reader = Reader(message);
        match reader.byte() {
            Some(RESERVED) => Self::Probe,
            Some(REQUEST_IDENTITIES) => Self::List,
            Some(SIGN_REQUEST) => match (reader.string(), reader.string()) {
                (Some(key), Some(data)) => Self::Sign { key, data },
                _ => Self::Other,
            },
            Some(EXTENSION) if reader.string() == Some(b"session-bind@openssh.com") => {
                Self::Bind(Bind::parse(reader))
            }
            _ => Self::Other,
        }
    }
}

impl<'a> Bind<'a> {
    fn parse(mut reader: Reader<'a>) -> Option<Self> {
        let host_key = reader.string()?;
        let session = reader.string().filter(|id| (1..=MAX_SESSION_ID).contains(&id.len()))?;
        let signature = reader.string()?;
        let is_forwarding = reader.byte()? != 0;
        reader.end(Self { host_key, session, signature, is_forwarding })
    }
}

impl<'a> UserAuth<'a> {
    pub(super) fn parse(data: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(data);
        let session = reader.string()?;
        reader.byte().filter(|kind| *kind == USERAUTH_REQUEST)?;
        let (_account, service, method) = (reader.string()?, reader.string()?, reader.string()?);
        let (_is_signed, _algorithm, key) = (reader.byte()?, reader.string()?, reader.string()?);
        let host_key = match (service, method) {
            (b"ssh-connection", b"publickey") => None,
            (b"ssh-connection", b"publickey-hostbound-v00@openssh.com") => Some(reader.string()?),
            _ => return None,
        };
        reader.end(Self { session, key, host_key })
    }
}

/// The keys in another agent's answer, each with its comment, as far as they are readable.
pub(super) fn keys_in(answer: &[u8]) -> Vec<(&[u8], &[u8])> {
    let mut reader = Reader(answer);
    let count = reader.byte().filter(|kind| *kind == IDENTITIES_ANSWER).and(reader.number());
    (0..count.unwrap_or(0)).map_while(|_| reader.string().zip(reader.string())).collect()
}

/// Our certificate, and then another agent's keys.
pub(super) fn identities(ours: Option<&[u8]>, theirs: Vec<(&[u8], &[u8])>) -> Vec<u8> {
    let all = ours.map(|certificate| (certificate, TICKET.as_bytes())).into_iter().chain(theirs);
    let (mut count, mut listed) = (0_u32, Vec::new());
    for entry in all.map(|(key, comment)| [string(key), string(comment)].concat()) {
        if 5 + listed.len() + entry.len() <= MAX_MESSAGE {
            listed.extend(entry);
            count += 1;
        }
    }
    [&[IDENTITIES_ANSWER][..], &count.to_be_bytes(), &listed].concat()
}

pub(super) fn signed(signature: &Signature) -> Vec<u8> {
    [vec![SIGN_RESPONSE], string(&[string(ED25519), string(&signature.0)].concat())].concat()
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(crate) fn bind(host_key: &[u8], session: &[u8], by: &Signature, forwards: bool) -> Vec<u8> {
        let fields = [&b"session-bind@openssh.com"[..], host_key, session].map(string).concat();
        [&[EXTENSION], &fields[..], &signed(by)[1..], &[forwards.into()]].concat()
    }

    pub(crate) fn user_auth(session: &[u8], key: &[u8], host_key: &[u8]) -> Vec<u8> {
        let method = [&b"pat"[..], b"ssh-connection", b"publickey-hostbound-v00@openssh.com"];
        let (method, keys) = (method.map(string), [ED25519, key, host_key].map(string));
        [string(session), vec![USERAUTH_REQUEST], method.concat(), vec![1], keys.concat()].concat()
    }

    #[test]
    fn a_cut_or_padded_message_is_not_read() {
        let whole = bind(b"key", b"session", &Signature::random(), false);
        let is_read = |bytes: &[u8]| matches!(Request::parse(bytes), Request::Bind(Some(_)));
        assert!(is_read(&whole) && !is_read(&[&whole[..], &[0]].concat()));
        assert!((0..whole.len()).all(|end| !is_read(&whole[..end])));

        let whole = user_auth(b"session", b"key", b"host");
        assert!(UserAuth::parse(&whole).is_some());
        assert!((0..whole.len()).all(|end| UserAuth::parse(&whole[..end]).is_none()));
    }

    #[test]
    fn ours_is_listed_first_whatever_the_other_agent_answers() {
        let (ours, theirs) =
            (identities(Some(b"ours"), vec![]), identities(Some(b"theirs"), vec![]));
        let both = [&[IDENTITIES_ANSWER, 0, 0, 0, 2], &ours[5..], &theirs[5..]].concat();
        assert_eq!(identities(Some(b"ours"), keys_in(&theirs)), both);
        for broken in [&[FAILURE][..], &[], &[IDENTITIES_ANSWER, 255, 255, 255, 255], &theirs[..9]]
        {
            assert_eq!(identities(Some(b"ours"), keys_in(broken)), ours);
        }
    }
}
