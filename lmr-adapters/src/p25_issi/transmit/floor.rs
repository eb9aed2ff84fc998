//! What an RFSS can say about the gateway's talk spurt: grant, wait, deny and mute.

use std::time::{Duration, Instant};

use tracing::{debug, trace};

use super::{MUTE_INTERVAL, REQUEST_INTERVAL, State, Transmitter};
use crate::{
    Event,
    p25_issi::{
        output::Shared,
        payload::{Kind, PacketType},
        reasons,
        rtp_session::RtpSession,
    },
};

/// How long the master may keep us waiting.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);

impl Transmitter {
    /// Whether `packet` is of a talker that the master forwards although it has lost against ours.
    pub(in crate::p25_issi) fn wins_against(&self, packet: PacketType) -> bool {
        let has_floor = matches!(self.state, State::Talking { .. }) && self.muted.is_none();
        has_floor && packet.losing_audio && !self.grant_had_l_bit
    }

    /// Takes a mute or an unmute. Speech that falls between the two is lost to that RFSS.
    pub(in crate::p25_issi) fn handle_mute(
        &mut self,
        now: Instant,
        packet: PacketType,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        let mutes = packet.kind == Kind::Mute;
        // The repeats of an unmute may name no spurt.
        let is_current = packet.tsn == self.tsn || (packet.tsn == 0 && !mutes);
        if !is_current || matches!(self.state, State::Idle | State::Paused) {
            return;
        }
        if mutes && self.muted.is_none() {
            if !rtp.is_master() && self.ask_again(now, rtp, shared) {
                return;
            }
            shared.discard(now, rtp.id(), &reasons::MUTED);
        }
        self.muted = mutes.then_some(now + MUTE_INTERVAL);
        self.send_heartbeat(now, rtp, shared);
    }

    /// Takes the master's grant, wait or deny.
    pub(in crate::p25_issi) fn handle_verdict(
        &mut self,
        now: Instant,
        packet: PacketType,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        match (self.state, packet.kind) {
            // It is about an earlier spurt.
            _ if packet.tsn != self.tsn => {}
            (State::Asking { .. }, Kind::Grant) => {
                debug!(with = %rtp.id().party, tsn = self.tsn, "the RFSS has granted the floor");
                self.grant_had_l_bit = packet.losing_audio;
                self.go_on_air(now);
            }
            (State::Asking { repeat, queued: false, .. }, Kind::Wait) => {
                self.state = State::Asking { repeat, give_up: now + WAIT_TIMEOUT, queued: true };
            }
            (State::Asking { .. }, Kind::Deny) => self.give_up(now, rtp, shared),
            (_, Kind::Deny) => self.yield_to_master(now, rtp, shared),
            // What remains is a repeated grant or wait.
            _ => {
                trace!(with = %rtp.id().party, kind = ?packet.kind, "a repeated verdict is ignored")
            }
        }
    }

    /// The master has given the floor to someone else. An emergency asks again, and other speech
    /// ends.
    pub(in crate::p25_issi) fn yield_to_master(
        &mut self,
        now: Instant,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        if let (State::Talking { .. }, Some(first)) = (self.state, self.queue.front()) {
            let channel = first.talk.channel;
            if self.ask_again(now, rtp, shared) {
                return;
            }
            shared.event(Event::Displaced(channel));
            self.end_spurt(now, rtp, shared);
            self.queue.pop_front();
        }
    }

    /// Keeps an emergency that the master has not let through, and asks for the floor in a new spurt.
    /// Returns false for other speech, and for an emergency that has ended and waited long enough.
    fn ask_again(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) -> bool {
        let Some(first) = self.queue.front_mut().filter(|first| first.emergency) else {
            return false;
        };
        let refused = *first.refused.get_or_insert(now);
        if first.pacer.is_ended() && now >= refused + WAIT_TIMEOUT {
            return false;
        }
        self.end_spurt(now, rtp, shared);
        self.begin_spurt(now, rtp, shared);
        if let State::Asking { repeat, .. } = &mut self.state {
            *repeat = now + REQUEST_INTERVAL;
        }
        true
    }

    /// The request has failed. An emergency asks again, and other speech is dropped.
    pub(super) fn give_up(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        if self.ask_again(now, rtp, shared) {
            return;
        }
        self.end_spurt(now, rtp, shared);
        self.queue.pop_front();
        shared.discard(now, rtp.id(), &reasons::FLOOR_REFUSED);
    }
}
