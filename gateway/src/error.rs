//! Why an operation, a sign-in or a provider's request was not carried out.

use avouch_api::{ErrorKind, Malformed, Outcome, RequestRow};
use avouch_protocol::{Invalid, Refusal};
use avouch_sources::scim;
use avouch_store::StoreError;
use tokio::task::JoinError;

use crate::officers::actor::Denied;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// The first few are the kinds of [`ErrorKind`], each with its sentence.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Unacceptable(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Internal(String),
    /// The refusal goes into the audit, and the sentence to the caller.
    #[error("{1}")]
    Denied(Refusal, String),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Scim(#[from] scim::Error),
    /// The change was taken back, and has become this request.
    #[error("the change waits for a second officer")]
    Waiting(Box<Outcome<RequestRow>>),
}

impl Error {
    pub(crate) fn kind(&self) -> ErrorKind {
        match self {
            Self::Malformed(_) => ErrorKind::Malformed,
            Self::NotFound(_) => ErrorKind::NotFound,
            Self::Conflict(_) | Self::Waiting(_) => ErrorKind::Conflict,
            Self::Unacceptable(_) | Self::Scim(_) => ErrorKind::Unacceptable,
            Self::Internal(_)
            | Self::Store(StoreError::Unusable(_) | StoreError::Damaged(_) | StoreError::Keys(_)) => {
                ErrorKind::Internal
            }
            Self::Unavailable(_) | Self::Store(_) => ErrorKind::Unavailable,
            Self::Denied(Refusal::UnknownPass, _) => ErrorKind::Unauthenticated,
            Self::Denied(..) => ErrorKind::Denied,
        }
    }

    /// For a mistake in a file, with the place at which it is.
    pub(crate) fn in_file(mistake: anyhow::Error) -> Self {
        Self::Unacceptable(format!("{mistake:#}"))
    }

    /// For what cannot fail unless the gateway has a fault.
    pub(crate) fn internal(fault: impl std::fmt::Display) -> Self {
        tracing::error!("an operation failed: {fault:#}");
        Self::Internal(format!("a fault in the gateway: {fault:#}"))
    }
}

/// Returns an [`Error`] of the given kind unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $kind:ident, $($sentence:tt)+) => {
        if !$condition {
            return Err($crate::error::Error::$kind(format!($($sentence)+)));
        }
    };
}
pub(crate) use ensure;

impl From<Denied> for Error {
    fn from(Denied(reason): Denied) -> Self {
        Self::Denied(reason, reason.to_string())
    }
}

/// A refusal of someone else than the caller, such as the person who would hold a certificate.
impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Busy | Refusal::Unavailable => Self::Unavailable(refusal.to_string()),
            _ => Self::Conflict(refusal.to_string()),
        }
    }
}

impl From<Invalid> for Error {
    fn from(invalid: Invalid) -> Self {
        Self::Malformed(invalid.to_string())
    }
}

impl From<Malformed> for Error {
    fn from(Malformed(why): Malformed) -> Self {
        Self::Malformed(why)
    }
}

impl From<avouch_pki::Error> for Error {
    fn from(error: avouch_pki::Error) -> Self {
        use avouch_pki::Error::*;
        match error {
            NotAPublicKey => Self::Malformed(error.to_string()),
            WrongRootKey => Self::Unacceptable(error.to_string()),
            RootKeyOffline | Rotating => Self::Conflict(error.to_string()),
            X509(_) | OpenSsh(_) | WrongMasterKey => Self::internal(error),
        }
    }
}

impl From<JoinError> for Error {
    fn from(error: JoinError) -> Self {
        Self::internal(error)
    }
}
