//! What a running gateway holds, and the stored values that agents' calls and officers' operations
//! both work on. Start with `gateway`.

pub mod actor;
pub mod change_request;
mod console_key;
pub mod credentials;
mod encoded_view;
mod folder;
mod gateway;
mod hashing;
mod heartbeat;
mod host_views;
pub mod invitation;
pub mod limits;
pub mod live;
mod mappings;
pub mod master_key;
mod metrics;
mod passwords;
mod presence;
pub mod recovery;
pub mod rotation;
mod settings;
mod statistics;
mod views;
mod warnings;

pub use self::{
    console_key::SelfSigned,
    folder::{Node, StateFolder, key_credentials, read_master_key},
    gateway::{Console, Gateway},
    heartbeat::Heartbeat,
    limits::{
        KnownName, spend,
        streaks::Run,
        user_key::{NAME, PERSON},
        wait_cache::WaitKey,
    },
    live::LocalLogin,
    passwords::{
        ends::record_ends,
        pool::PoolCaller,
        records::{
            Codes, LONGEST_CONFIRMATION, PasswordEntry, PasswordSite, mark_stolen_passwords,
        },
    },
    presence::{AccountList, Greeting, LoginList, MAX_CLOCK_OFFSET, Presence, Presences},
    rotation::NOTICE,
    settings::{ConsoleSettings, Revalidation, Settings},
    statistics::{Bucket, Range, Ranking},
    views::fingerprints,
    warnings::warn,
};
