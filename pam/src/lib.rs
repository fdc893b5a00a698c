//! `pam_avouch.so`: a thin, blocking client of the agent.
//!
//! The module can refuse and can never admit: whatever it does not refuse, it leaves to the rest
//! of the stack with `PAM_IGNORE`. It holds no key, starts no thread and never reads a password.
//!
//! ```text
//! auth     pam_avouch.so turn      before the password is checked
//! auth     pam_avouch.so failed    reached when it was wrong
//! auth     pam_avouch.so passed    reached when it was right
//! account  pam_avouch.so           turns locked people away
//! session  pam_avouch.so           redeems tickets, and reports logins and logouts
//! ```
//!
//! Each line also takes `dir=FOLDER`, for an agent that runs with `--dir`.

mod account;
mod auth;
mod call;
#[allow(unsafe_code, reason = "the boundary with libpam")]
mod ffi;
mod session;

/// All that the module can say of a login.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
enum Verdict {
    NoObjection,
    Refuse,
}
