//! What the module remembers between calls.

use avouch_protocol::Id;

/// What lasts from one call of a transaction to the next.
#[derive(Clone, Copy, Default)]
pub(crate) struct Memory {
    /// A turn whose result the agent has yet to hear.
    pub(crate) turn: Option<Id>,
    pub(crate) stage: Stage,
    /// The line before has accepted a ticket or an Avouch password, in this same try.
    pub(crate) was_accepted: bool,
    pub(crate) password_passed: bool,
    /// The agent has let a deadline pass, and this login does not wait for it again.
    pub(crate) agent_is_silent: bool,
    pub(crate) session: Option<Id>,
    /// Leave to change the password, which at a login is also the duty to.
    pub(crate) permit: Option<Id>,
    /// A ticket was typed for the password, so the login is on record.
    pub(crate) has_logged_in: bool,
}

/// How far one try has come.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Stage {
    #[default]
    Unanswered,
    /// The site's modules may check what is typed.
    ForTheStack,
    /// The `accept` line is to take the password to the gateway.
    ForTheGateway,
    /// A ticket was typed and spent, and the `accept` line has yet to say so.
    Redeemed,
    /// The `accept` line has taken a password or a ticket. A second factor may follow.
    Accepted,
    /// No module gets another answer.
    Refused,
}
