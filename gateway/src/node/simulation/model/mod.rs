//! Who should be in which call, worked out from what users and operators did and saw.
//!
//! On a faulty network a user often cannot know whether a request arrived. The model keeps only
//! what is certain, so it never expects too much. From a node it takes which calls exist, who is
//! registered, and which call a radio was in when it acted, since a radio is never told that.

mod calls;
mod criteria;
mod facts;
mod observe;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use mcptt_core::{GroupId, McpttId};

pub(super) use self::{calls::Call, criteria::Criteria};
use self::{calls::Group, facts::Facts, observe::RadioRequest};
use super::{cast::Radio, network::Network};

/// On a steady network, a request has had all its effects after this.
const SETTLING: Duration = Duration::from_millis(250);
/// The longest pause between two copies of a SIP request.
const LONGEST_RETRANSMISSION: Duration = Duration::from_secs(16);

#[derive(Debug, Default)]
pub(super) struct Model {
    facts: BTreeMap<McpttId, Facts>,
    groups: BTreeMap<GroupId, Group>,
    /// What each radio asked for last, and when.
    radio_requests: BTreeMap<Radio, (RadioRequest, Instant)>,
    /// The criteria of the alerts that each client has raised.
    alerts: BTreeMap<usize, Vec<Option<Criteria>>>,
    /// The clients that have asked for a broadcast.
    broadcasters: BTreeSet<usize>,
    /// The users who have left a call of their own before it had a group.
    cancelled_early: BTreeSet<McpttId>,
    /// The users who were at some time not allowed to take part in calls.
    forbidden: BTreeSet<McpttId>,
    /// The clients that have crashed, and have not started again.
    pub crashed: BTreeSet<usize>,
}

/// Whether a request that was sent at `sent` had surely arrived, once and in order, by `time`.
fn had_arrived(network: &Network, sent: Instant, time: Instant) -> bool {
    sent + SETTLING <= time && network.was_steady(sent - LONGEST_RETRANSMISSION, sent + SETTLING)
}
