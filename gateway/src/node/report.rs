//! What a node says of itself, in the admin API and in call records. A field may be added, but
//! never renamed or removed.

use std::{net::SocketAddr, time::SystemTime};

use serde::{Deserialize, Serialize};

/// The `version` of call records.
pub(crate) const RECORD_VERSION: u32 = 1;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub version: String,
    pub domain: String,
    pub draining: bool,
    /// `system` or `rust`.
    pub amr_wb_codec: String,
    pub links: Vec<Link>,
    pub peers: Vec<Peer>,
    /// What this node's users have asked of the peers that own their groups and functional aliases.
    #[serde(default)]
    pub affiliations: Vec<Affiliation>,
    pub calls: Vec<Call>,
    /// Newest first.
    pub recent_calls: Vec<Record>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Link {
    pub name: String,
    pub kind: String,
    pub up: bool,
    pub pool: Vec<Lease>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub talkgroup: u32,
    pub call: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub domain: String,
    pub transport: String,
    pub addresses: Vec<Address>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Address {
    pub address: SocketAddr,
    /// Unknown unless the peer is probed.
    pub up: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Affiliation {
    pub user: String,
    /// `group` or `alias`.
    pub kind: String,
    pub id: String,
    /// `refused`, `pending` or `accepted`.
    pub state: String,
    /// The owner's status and warning, if it has refused.
    pub refusal: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct User {
    pub id: String,
    pub name: Option<String>,
}

/// What a running call and the record of one have in common.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Heading {
    pub id: u64,
    pub group: Option<String>,
    pub role: String,
    pub host: String,
    pub initiator: Option<User>,
    pub urgency: String,
    pub started: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Call {
    #[serde(flatten)]
    pub heading: Heading,
    pub talker: Option<User>,
    pub participants: Vec<Participant>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Participant {
    #[serde(flatten)]
    pub user: User,
    pub state: String,
}

/// A call that is over. Its urgency is the highest that it had.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    pub version: u32,
    pub node: String,
    #[serde(flatten)]
    pub heading: Heading,
    pub ended: String,
    pub reason: String,
    /// The cause with which the call was refused, if nobody ever joined it.
    pub refusal: Option<String>,
    pub joined: Vec<User>,
    pub talkers: Vec<User>,
}

pub(crate) fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}
