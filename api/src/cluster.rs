//! `avouch gateway` and `avouch pki`: a fleet's gateways and its keys.

use std::sync::Arc;

use avouch_protocol::{Digest, HostName, PublicKey, Secret, SigningKey, Timestamp};
use clap::Args;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// List the fleet's gateways
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct GatewayList {}

/// Stop telling agents of a gateway that is gone
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct GatewayRemove {
    /// As `avouch gateway list` gives it
    pub name: HostName,
}

/// End a halt: accept the store as it is, after tampering or a roll-back
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct GatewayReseal {
    /// Say what is lost, and change nothing
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
    /// Go on although what is lost may have held access back
    #[arg(long)]
    #[serde(default)]
    pub force: bool,
}

/// Replaces `master.key` on every gateway.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct GatewayReplaceKey {
    /// Without it, one is made.
    #[schemars(with = "Option<String>")]
    pub key: Option<Secret>,
    #[serde(flatten)]
    pub options: KeyOptions,
}

#[derive(Args, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct KeyOptions {
    /// The old key may be in other hands: also end all that it could read or forge
    #[arg(long)]
    #[serde(default)]
    pub stolen: bool,
    /// Go on without the gateways that are down; each will need a copy of the new key
    #[arg(long)]
    #[serde(default)]
    pub force: bool,
}

/// Show the authorities, and the hosts that hold a rotation up
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct PkiStatus {}

/// Replace the issuing and SSH authorities, in stages that go on by themselves
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct PkiRotate {}

/// End a rotation's stage now, without the hosts that hold it up
#[derive(Args, Clone, Serialize, Deserialize, JsonSchema)]
pub struct PkiAdvance {}

/// Begins a rotation for which the caller brings a root's key.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct PkiRotateWithRoot {
    /// Needed while the root is offline.
    #[schemars(with = "Option<String>")]
    pub root_key: Option<Arc<SigningKey>>,
    /// Replaces the root too.
    #[schemars(with = "Option<String>")]
    pub new_root: Option<Arc<SigningKey>>,
}

/// Gives the root's key.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct PkiExportRoot {}

/// Has the gateways forget the root's key.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct PkiTakeRootOffline {
    /// Shows that the caller has it.
    #[schemars(with = "String")]
    pub kept: Arc<SigningKey>,
}

/// One gateway of the fleet.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct GatewayRow {
    pub name: HostName,
    pub aliases: Vec<HostName>,
    pub port: u16,
    pub alive: bool,
    pub seen: Option<Timestamp>,
    pub software: Option<String>,
    /// What is wrong with it. Only the gateway that answers lists its own.
    pub problems: Vec<String>,
}

/// What a halted store has lost.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct DamageRow {
    /// The names of the rows.
    pub rows: Vec<String>,
    /// What else is wrong.
    pub remarks: Vec<String>,
    /// What hosts still held, and is in force again.
    pub recovered: Vec<String>,
}

/// What is public of the fleet's authorities.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Authorities {
    pub generation: u32,
    /// `announce` or `reissue` during a rotation.
    pub stage: Option<String>,
    pub issuing_expires: Timestamp,
    /// The pin that invitations carry.
    pub root: Digest,
    pub root_expires: Timestamp,
    /// `online` or `offline`.
    pub root_key: String,
}

/// The authorities, and how far a rotation has come.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PkiRow {
    #[serde(flatten)]
    pub authorities: Authorities,
    pub stage_since: Option<Timestamp>,
    /// The hosts that hold the stage up.
    pub waiting_for: Vec<HostName>,
    pub audit_key: PublicKey,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RootKeyRow {
    #[schemars(with = "String")]
    pub key: Arc<SigningKey>,
}
