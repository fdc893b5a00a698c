//! What is declared of every operation, and the macro that turns the table into types.

use avouch_policy::Rank;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::{Command, Malformed, Outcome, table::DECLARATIONS};

/// The arguments of one operation.
pub trait Operation: Serialize + DeserializeOwned + JsonSchema + Into<Command> {
    /// What it answers with.
    type Row: Serialize + DeserializeOwned + JsonSchema;

    /// Its line in the table.
    const DECLARATION: Declaration;
}

/// Whatever carries an operation out, which is a gateway. It must do so for every one of them.
pub trait Perform<Op: Operation, Error> {
    /// Permission has been checked by now.
    fn perform(
        &self,
        operation: Op,
    ) -> impl Future<Output = Result<Outcome<Op::Row>, Error>> + Send;
}

/// One line of the table.
pub struct Declaration {
    /// The command's words, joined by `/`.
    pub path: &'static str,
    pub who: Who,
    pub effect: Effect,
    pub approval: Approval,
    /// Whether HTTP serves it. The others are steps of the command line's own commands.
    pub is_public: bool,
    pub(crate) arguments: fn(&mut SchemaGenerator) -> Schema,
    pub(crate) row: fn(&mut SchemaGenerator) -> Schema,
    pub(crate) read: fn(Value) -> Result<Command, Malformed>,
}

impl Declaration {
    /// Every operation, in the table's order.
    pub fn all() -> impl Iterator<Item = &'static Self> {
        DECLARATIONS.iter()
    }

    /// The operation that has this path.
    pub fn at(path: &str) -> Option<&'static Self> {
        Self::all().find(|declaration| declaration.path == path)
    }
}

/// Who may run an operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Who {
    /// Anyone who is vouched for or signed in. Without a role they see only what is their own.
    Member,
    /// A member, but not by a token that was made only to read. Each request says who may answer it.
    Party,
    Auditor,
    Officer,
    /// A member, but not by a token or a console session, neither of which may prolong itself.
    MemberInPerson,
    /// An officer, with the same exception.
    OfficerInPerson,
    /// Root on a gateway.
    Owner,
}

impl Who {
    /// The rank needed of a caller whose way in gives at most `ceiling`.
    pub fn needs(self, ceiling: Rank, is_delegated: bool) -> Rank {
        match self {
            Self::MemberInPerson | Self::OfficerInPerson if is_delegated => Rank::Owner,
            Self::Party if ceiling < Rank::Officer => Rank::Officer,
            Self::Member | Self::MemberInPerson | Self::Party => Rank::Member,
            Self::Auditor => Rank::Auditor,
            Self::Officer | Self::OfficerInPerson => Rank::Officer,
            Self::Owner => Rank::Owner,
        }
    }
}

/// What an operation does to the fleet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Nothing. It takes GET, and all others take POST.
    Reads,
    Changes,
    /// It only takes access away, and so must work on a full disk.
    ShutsOut,
}

/// When a change waits for another officer, with `second_officer` on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Approval {
    Never,
    /// The directory, before and after, shows whether it widens access.
    IfItWidens,
    Always,
    /// Always, and since it prints a secret, its asker runs it again once it is approved.
    ForItsAsker,
}

/// Makes a type of each line of the table: [`Command`], a subcommand for each noun, and the lines'
/// [`Declaration`]s.
macro_rules! operations {
    (
        $(
            $(#[$doc:meta])*
            $noun:ident $prefix:literal {
                $($word:literal $op:ident => $row:ty, $who:ident, $effect:ident, $approval:ident;)*
            }
        )*
        ---
        $($path:literal $step:ident => $step_row:ty, $step_who:ident, $step_effect:ident;)*
    ) => {
        $(
            $(#[$doc])*
            #[derive(clap::Subcommand)]
            pub enum $noun {
                $(#[command(name = $word)] $op($op),)*
            }

            impl From<$noun> for Command {
                fn from(command: $noun) -> Self {
                    match command {
                        $($noun::$op(operation) => operation.into(),)*
                    }
                }
            }
        )*
        operations!(@flat
            $($(concat!($prefix, $word), true, $op, $row, $who, $effect, $approval;)*)*
            $($path, false, $step, $step_row, $step_who, $step_effect, Never;)*
        );
    };
    (@flat $($path:expr, $is_public:literal, $op:ident, $row:ty, $who:ident, $effect:ident, $approval:ident;)*) => {
        /// Any operation, with its arguments.
        #[derive(Clone)]
        pub enum Command {
            $($op($op),)*
        }

        pub(crate) static DECLARATIONS: &[Declaration] = &[$($op::DECLARATION,)*];

        $(
            impl Operation for $op {
                type Row = $row;

                const DECLARATION: Declaration = Declaration {
                    path: $path,
                    who: Who::$who,
                    effect: Effect::$effect,
                    approval: Approval::$approval,
                    is_public: $is_public,
                    arguments: <$op as JsonSchema>::json_schema,
                    row: SchemaGenerator::subschema_for::<$row>,
                    read: |fields| fields::read(fields).map(Command::$op),
                };
            }

            impl From<$op> for Command {
                fn from(operation: $op) -> Self {
                    Self::$op(operation)
                }
            }
        )*

        impl Command {
            /// Its line in the table.
            pub fn declaration(&self) -> &'static Declaration {
                match self {
                    $(Self::$op(_) => &$op::DECLARATION,)*
                }
            }

            pub(crate) fn arguments(&self) -> Value {
                match self {
                    $(Self::$op(operation) => json!(operation),)*
                }
            }

            /// Hands the operation to its own function.
            pub fn perform_by<'a, Performer, Error>(
                self,
                performer: &'a Performer,
            ) -> Pin<Box<dyn Future<Output = Result<Outcome, Error>> + Send + 'a>>
            where
                Performer: Sync $(+ Perform<$op, Error>)*,
            {
                match self {
                    $(Self::$op(operation) => Box::pin(async move {
                        performer.perform(operation).await.map(Outcome::into_json)
                    }),)*
                }
            }
        }
    };
}
pub(crate) use operations;
