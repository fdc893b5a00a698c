//! The ways in which an operation can fail.

/// Whose fault a failure is, and so what the caller should do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    Malformed,
    Unauthenticated,
    Denied,
    NotFound,
    Conflict,
    Unacceptable,
    Internal,
    Unavailable,
}

impl ErrorKind {
    /// In the order of their statuses.
    pub const ALL: [Self; 8] = [
        Self::Malformed,
        Self::Unauthenticated,
        Self::Denied,
        Self::NotFound,
        Self::Conflict,
        Self::Unacceptable,
        Self::Internal,
        Self::Unavailable,
    ];

    /// The HTTP status that stands for it.
    pub fn status(self) -> u16 {
        match self {
            Self::Malformed => 400,
            Self::Unauthenticated => 401,
            Self::Denied => 403,
            Self::NotFound => 404,
            Self::Conflict => 409,
            Self::Unacceptable => 422,
            Self::Internal => 500,
            Self::Unavailable => 503,
        }
    }

    /// What it means, for the API's description.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::Malformed => "A field is missing, unknown or malformed, or contradicts another",
            Self::Unauthenticated => "No token, or one that has expired or was revoked",
            Self::Denied => "The caller may not do this",
            Self::NotFound => "Something that it names does not exist",
            Self::Conflict => "The fleet's present state stands in the way",
            Self::Unacceptable => "A value is past its limit, or a file has a mistake",
            Self::Internal => "A fault in the gateway, which its log has too",
            Self::Unavailable => "The store, or another server, does not answer",
        }
    }
}

/// Fields that are not those of their operation.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);
