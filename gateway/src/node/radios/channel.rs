//! The channels that are open at the adapters.
//!
//! An address has at most one channel, which a call, a relay and a tone may all need at once. Each of
//! them claims it, and it is closed when the last claim is released. They take turns to talk on it.
//!
//! A channel's members and priority are derived from its users whenever they may have changed, and
//! the adapter is told only if the result differs from what it was last told.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::{Duration, Instant},
};

use iwf_speech::plan::LmrId;
use lmr_adapters::{Channel, ChannelId, Command, Destination, Priority};
use mcptt_core::{Urgency, flow::ReleaseReason, system::System};

use super::{Interworking, Output, Timer};

/// The pause between a transmission that is cut off and the next on its channel. Speech bridges run
/// on several threads, so without it the end of the old one could overtake the start of the new
/// one.
pub(super) const HANDOVER: Duration = Duration::from_millis(60);
/// How long a channel stays open after a relay or a tone. The adapter may still be sending, and an
/// answer often follows.
const HANG_TIME: Duration = Duration::from_secs(3);

/// Where radios are reached: a talkgroup, one radio, or the whole of an analog channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address {
    pub lmr: LmrId,
    pub destination: Destination,
}

impl Address {
    pub(super) fn new(lmr: LmrId, destination: Destination) -> Self {
        Self { lmr, destination }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.lmr.0, self.destination)
    }
}

#[derive(Debug, Default)]
pub(super) struct Channels {
    pub open: BTreeMap<Address, OpenChannel>,
    /// Those whose members or priority may have changed since the adapter was last told.
    pub stale: BTreeSet<Address>,
    last_id: u64,
}

#[derive(Debug)]
pub(super) struct OpenChannel {
    pub id: ChannelId,
    /// How many calls, relays, tones and hang timers need it.
    claims: usize,
    /// What the adapter was last told about it. None if the adapter does not know it.
    last_sent: Option<Channel>,
}

fn priority(urgency: Urgency) -> Priority {
    match urgency {
        Urgency::Normal => Priority::Normal,
        Urgency::ImminentPeril => Priority::ImminentPeril,
        Urgency::Emergency => Priority::Emergency,
    }
}

impl Interworking {
    /// Adds a claim. A new channel is opened by the next [`Self::update_channel`].
    pub(super) fn claim_channel(&mut self, address: Address) {
        let last = &mut self.channels.last_id;
        let new = || {
            *last += 1;
            OpenChannel { id: ChannelId(*last), claims: 0, last_sent: None }
        };
        self.channels.open.entry(address).or_insert_with(new).claims += 1;
    }

    /// Releases a claim, and closes the channel if that was the last.
    pub(super) fn release_channel(&mut self, address: Address) {
        let Some(channel) = self.channels.open.get_mut(&address) else { return };
        channel.claims -= 1;
        if channel.claims > 0 {
            self.channels.stale.insert(address);
        } else if let Some(OpenChannel { id, .. }) = self.channels.open.remove(&address) {
            tracing::debug!(%address, channel = id.0, "channel closed");
            self.command(address.lmr, Command::Close(id));
        }
    }

    /// Hands a claim over to the hang timer.
    pub(super) fn release_channel_later(&mut self, now: Instant, address: Address) {
        // The timer releases one claim when it fires, so it must never hold two.
        if self.timers.is_running(&Timer::HangTime(address)) {
            self.release_channel(address);
        }
        self.channels.stale.insert(address);
        self.timers.set(Timer::HangTime(address), now + HANG_TIME);
    }

    /// Opens the channel, or tells the adapter at once what has changed.
    pub(super) fn update_channel(&mut self, address: Address) {
        let command = self.channel_update(address);
        self.outputs.extend(command);
    }

    /// The next command for a channel that was marked as stale. All the legs that one input has
    /// added or removed thus make one command.
    pub(super) fn next_channel_update(&mut self) -> Option<Output> {
        loop {
            let address = self.channels.stale.pop_first()?;
            if let Some(command) = self.channel_update(address) {
                return Some(command);
            }
        }
    }

    /// Derives what the channel should be, and gives a command if the adapter knows it otherwise.
    fn channel_update(&mut self, address: Address) -> Option<Output> {
        let mut channel = Channel::new(address.destination);
        let radio_call = self.radio_call_on(address);
        let legs = radio_call
            .and_then(|radio_call| radio_call.addresses.get(&address))
            .into_iter()
            .flatten();
        channel.members = legs.filter_map(|leg| self.legs.get(leg)?.subscriber?.radio).collect();
        channel.priority =
            priority(radio_call.map(|radio_call| radio_call.urgency).unwrap_or_default());
        if let Some(tone) = self.tone_on(address) {
            channel.members.extend(tone.listener());
        }
        if self.has_emergency_relay(address)
            || self.tone_on(address).is_some_and(|it| it.is_alert())
        {
            channel.priority = Priority::Emergency;
        }
        // A private call has to name its caller before anyone talks.
        if let Destination::Radio(radio) = address.destination {
            let known_talkers =
                radio_call.into_iter().flat_map(|radio_call| &radio_call.known_talkers);
            let mut shown =
                known_talkers.map(|user| self.identities.shown_as(address.lmr, Some(user)));
            // The caller stays the same for as long as the call lasts, whoever talks later.
            let last_sent =
                self.channels.open.get(&address).and_then(|open| open.last_sent.as_ref()?.caller);
            channel.caller = last_sent
                .filter(|_| radio_call.is_some())
                .or_else(|| shown.find(|caller| *caller != radio));
        }
        let open = self
            .channels
            .open
            .get_mut(&address)
            .filter(|it| it.last_sent.as_ref() != Some(&channel))?;
        open.last_sent = Some(channel.clone());
        tracing::debug!(%address, channel = open.id.0, members = channel.members.len(), priority = ?channel.priority, "channel updated");
        Some(Output::Command(address.lmr, Command::Open(open.id, channel)))
    }

    /// Tells an adapter of all its channels again. One that has failed has forgotten them, and one
    /// whose link comes up may have missed commands while it was being restarted.
    pub(super) fn reopen_channels_of(&mut self, lmr: LmrId) {
        for (&address, channel) in
            self.channels.open.iter_mut().filter(|(address, _)| address.lmr == lmr)
        {
            channel.last_sent = None;
            self.channels.stale.insert(address);
        }
    }

    /// A radio has refused or ended the private call by which it takes part in a call.
    pub(super) fn handle_hang_up(&mut self, now: Instant, system: &mut System, id: ChannelId) {
        let address =
            self.channels.open.iter().find(|(_, open)| open.id == id).map(|(address, _)| *address);
        if let Some((&address, &call)) =
            address.and_then(|address| self.call_on.get_key_value(&address))
        {
            tracing::debug!(%call, %address, "the radio has hung up");
            self.withdraw_addresses(
                now,
                system,
                call,
                |lost| lost == address,
                ReleaseReason::UserRequested,
            );
        }
    }

    /// Keeps `address` silent for [`HANDOVER`], after a transmission on it has been cut off.
    pub(super) fn begin_handover(&mut self, now: Instant, address: Address) {
        self.timers.set(Timer::Handover(address), now + HANDOVER);
    }

    pub(super) fn is_in_handover(&self, address: Address) -> bool {
        self.timers.is_running(&Timer::Handover(address))
    }

    /// Whether a relay, a tone or a handover occupies `address`, so that its call may not play there.
    pub(super) fn is_used_outside_call(&self, address: Address) -> bool {
        self.is_in_handover(address) || self.is_relayed(address) || self.tone_on(address).is_some()
    }

    /// Has the call on `address` planned again, because [`Self::is_used_outside_call`] may have changed.
    pub(super) fn reroute(&mut self, address: Address) {
        self.outputs.extend(self.call_on.get(&address).copied().map(Output::RoutesChanged));
    }
}
