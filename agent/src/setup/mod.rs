//! Wires a host's ssh, sshd and PAM to the agent.
//!
//! `install` changes the system's settings once, through drop-in files. Those only point into the
//! agent's state folder, where `apply` keeps what changes with the fleet. `alive` and `principals`
//! are the commands that ssh and sshd then run.

mod alive;
mod changes;
pub(crate) mod examine;
mod generated;
mod install;
mod pam;
mod pam_profiles;
mod pam_stack;
mod principals;
mod program;
mod site;
mod ssh;
mod ssh_config;
mod sshd;
mod state;

pub use alive::alive;
pub(crate) use alive::{own_agent_is_foreign, probe};
pub(crate) use generated::apply;
pub use install::{install, uninstall};
pub use principals::principals;
pub(crate) use program::Effective;
pub(crate) use site::ssh_host_key;
pub(crate) use state::{is_installed, takes_passwords};
