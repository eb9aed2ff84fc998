//! What can happen while a transmission waits for the floor: it becomes an emergency, its radio moves
//! to another call, a relay plays it, or its leg turns out to be lost.

use std::time::Instant;

use iwf_speech::plan::RadioStream;
use mcptt_core::{LegId, system::System};

use super::{Outcome, State, Uplink};
use crate::node::radios::{Interworking, Subscriber, Timer};

impl Interworking {
    /// A transmission has turned out to be an emergency.
    pub(in crate::node::radios) fn make_uplink_urgent(
        &mut self,
        now: Instant,
        system: &mut System,
        stream: RadioStream,
    ) {
        let origin = self.transmissions.get(&stream).map(|it| it.origin(stream));
        let (Some(uplink), Some(origin)) = (self.uplinks.get_mut(&stream), origin) else { return };
        uplink.emergency = true;
        // A request that waits in the host's queue is made again, with its new rank.
        if uplink.state == State::Requested {
            uplink.state = State::Next;
        }
        if uplink.state == State::Next {
            self.timers.stop(&Timer::FloorWait(stream));
        }
        let (leg, call) = (uplink.leg, uplink.call);
        self.start_relay(now, stream, false);
        self.declare(now, origin);
        self.upgrade_for(now, system, leg, origin.subscriber);
        self.check_emergencies_reached(now, system, call);
        self.request_floor(now, system, call);
    }

    /// Takes a radio's emergency speech off the other legs on which it waits. It is then held, and
    /// can be offered to the call that the radio has now.
    pub(in crate::node::radios) fn withdraw_emergency_speech(
        &mut self,
        now: Instant,
        system: &mut System,
        of: Subscriber,
    ) {
        let (Some(&own), Some(user)) = (self.leg_of_radio.get(&of), self.identities.user(of))
        else {
            return;
        };
        let waits_elsewhere =
            |it: &Uplink| it.emergency && it.talker == user && it.leg != own && !it.is_on_air();
        let waiting = self.uplinks.iter().filter(|(_, uplink)| waits_elsewhere(uplink));
        for stream in waiting.map(|(&stream, _)| stream).collect::<Vec<_>>() {
            self.end_uplink(now, system, stream, Outcome::Left);
        }
    }

    /// Limits how long relayed speech waits for its call to be answered. The first transmission and
    /// any emergency are kept for MCPTT, but all that was said during a long outage is not replayed
    /// to it.
    pub(in crate::node::radios) fn limit_wait_for_call(
        &mut self,
        now: Instant,
        stream: RadioStream,
    ) {
        let (Some(uplink), Some(lmr)) = (self.uplinks.get(&stream), self.lmrs.get(&stream.lmr))
        else {
            return;
        };
        let is_first = self.find_uplink(uplink.call, |_| true) == Some(stream);
        let has_joined = self.legs.get(&uplink.leg).is_some_and(|leg| leg.has_joined());
        if !is_first && !has_joined && !uplink.emergency {
            self.timers.set(Timer::FloorWait(stream), now + lmr.settings.floor_wait);
        }
    }

    /// The host no longer has the leg on which a standing group has requested the floor. That
    /// speech is held, and starts the group's next call.
    pub(in crate::node::radios) fn keep_for_next_call(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get(&id).filter(|leg| leg.standing.is_some()) else { return };
        let has_asked = |uplink: &Uplink| uplink.leg == id && uplink.state == State::Requested;
        if let Some(stream) = self.find_uplink(leg.call, has_asked) {
            self.timers.set(Timer::Held(stream), now);
        }
    }
}
