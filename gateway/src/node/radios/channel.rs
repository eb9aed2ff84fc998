//! The channels that are open at the adapters.
//!
//! A way has one channel at most, which a call, a relay and a tone may all claim. They take turns
//! to talk on it.

use std::time::{Duration, Instant};

use iwf_speech::plan::LmrId;
use lmr_adapters::{Channel, ChannelId, Command, Destination, Priority};
use mcptt_core::{Urgency, flow::ReleaseReason, system::System};

use super::{Interworking, Output, Timer};

/// Bridges run on several threads. After one has been cut off, the next waits this long, so that
/// the end of the old transmission cannot overtake the start of the new one.
pub(super) const HANDOVER: Duration = Duration::from_millis(60);
/// The adapter may still be sending when a relay or a tone is over, and an answer often follows.
const HANG_TIME: Duration = Duration::from_secs(3);

/// An address in an LMR system.
pub(super) type Way = (LmrId, Destination);

#[derive(Debug)]
pub(super) struct OpenChannel {
    pub id: ChannelId,
    claims: usize,
    /// What the adapter has last been told.
    told: Option<Channel>,
}

fn priority(urgency: Urgency) -> Priority {
    match urgency {
        Urgency::Normal => Priority::Normal,
        Urgency::ImminentPeril => Priority::ImminentPeril,
        Urgency::Emergency => Priority::Emergency,
    }
}

impl Interworking {
    /// The channel is opened by the next [`Self::update_channel`].
    pub(super) fn claim_channel(&mut self, way: Way) {
        let last = &mut self.last_channel;
        let new = || {
            *last += 1;
            OpenChannel { id: ChannelId(*last), claims: 0, told: None }
        };
        self.channels.entry(way).or_insert_with(new).claims += 1;
    }

    pub(super) fn release_channel(&mut self, way: Way) {
        let Some(channel) = self.channels.get_mut(&way) else { return };
        channel.claims -= 1;
        if channel.claims > 0 {
            self.stale_channels.insert(way);
        } else if let Some(OpenChannel { id, .. }) = self.channels.remove(&way) {
            self.command(way.0, Command::Close(id));
        }
    }

    /// The timer holds one claim while it runs.
    pub(super) fn release_channel_later(&mut self, now: Instant, way: Way) {
        if self.timers.is_running(&Timer::HangTime(way)) {
            self.release_channel(way);
        }
        self.stale_channels.insert(way);
        self.timers.set(Timer::HangTime(way), now + HANG_TIME);
    }

    /// Opens the channel, or tells the adapter at once what has changed.
    pub(super) fn update_channel(&mut self, way: Way) {
        let command = self.channel_update(way);
        self.outputs.extend(command);
    }

    /// One command for all the legs that one input has brought or taken.
    pub(super) fn next_channel_update(&mut self) -> Option<Output> {
        loop {
            let way = self.stale_channels.pop_first()?;
            if let Some(command) = self.channel_update(way) {
                return Some(command);
            }
        }
    }

    fn channel_update(&mut self, way: Way) -> Option<Output> {
        let mut channel = Channel::new(way.1);
        let patch = self.patch_on(way);
        let legs = patch.and_then(|patch| patch.ways.get(&way)).into_iter().flatten();
        channel.members = legs.filter_map(|leg| self.legs.get(leg)?.subscriber?.radio).collect();
        channel.priority = priority(patch.map(|patch| patch.urgency).unwrap_or_default());
        if let Some(tone) = self.tone_on(way) {
            channel.members.extend(tone.listener());
        }
        if self.has_emergency_relay(way) || self.tone_on(way).is_some_and(|it| it.is_alert()) {
            channel.priority = Priority::Emergency;
        }
        if let Destination::Radio(radio) = way.1 {
            let introduced = patch.into_iter().flat_map(|patch| &patch.introduced);
            let mut shown = introduced.map(|user| self.identities.shown_as(way.0, Some(user)));
            // Later talkers do not change who has called.
            let told = self.channels.get(&way).and_then(|open| open.told.as_ref()?.caller);
            channel.caller =
                told.filter(|_| patch.is_some()).or_else(|| shown.find(|caller| *caller != radio));
        }
        let open = self.channels.get_mut(&way).filter(|it| it.told.as_ref() != Some(&channel))?;
        open.told = Some(channel.clone());
        Some(Output::Command(way.0, Command::Open(open.id, channel)))
    }

    /// An adapter that has failed has forgotten its channels, and one whose link comes up may have
    /// missed any command while it was being started again.
    pub(super) fn reopen_channels_of(&mut self, lmr: LmrId) {
        for (&way, channel) in self.channels.iter_mut().filter(|(way, _)| way.0 == lmr) {
            channel.told = None;
            self.stale_channels.insert(way);
        }
    }

    /// A radio has refused or ended the private call by which it takes part in a call.
    pub(super) fn handle_hang_up(&mut self, now: Instant, system: &mut System, id: ChannelId) {
        let way = self.channels.iter().find(|(_, open)| open.id == id).map(|(way, _)| *way);
        if let Some((&way, &call)) = way.and_then(|way| self.carrying.get_key_value(&way)) {
            self.vacate(now, system, call, |lost| lost == way, ReleaseReason::UserRequested);
        }
    }

    /// A transmission on `way` has been cut off.
    pub(super) fn begin_handover(&mut self, now: Instant, way: Way) {
        self.timers.set(Timer::Handover(way), now + HANDOVER);
    }

    pub(super) fn is_in_handover(&self, way: Way) -> bool {
        self.timers.is_running(&Timer::Handover(way))
    }

    /// Whether the call on `way` must leave it to a relay or a tone for now.
    pub(super) fn is_lent(&self, way: Way) -> bool {
        self.is_in_handover(way) || self.is_relayed(way) || self.tone_on(way).is_some()
    }

    /// Has the call on `way` planned again, because [`Self::is_lent`] may have changed.
    pub(super) fn reroute(&mut self, way: Way) {
        self.outputs.extend(self.carrying.get(&way).copied().map(Output::RoutesChanged));
    }
}
