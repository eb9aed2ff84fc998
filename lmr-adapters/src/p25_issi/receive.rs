//! The talk spurts that one RFSS sends: which one a packet belongs to, and which are emergencies.
//!
//! Several can be open at once. As master, the gateway has requests that wait or were denied. As a
//! serving RFSS, it is also sent the talkers that have lost the floor. End packets can be lost, so a
//! new spurt may also have to end earlier ones.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    output::Shared,
    payload::{Kind, PacketType, Payload},
    reasons,
    rtp_session::RtpSession,
    settings::Settings,
    spurt::{Spurt, Unit},
};
use crate::{FloorVerdict, KeyDownCause, StreamId};

/// How many spurts may be open. One talks, and the others wait or have been denied.
const MAX_SPURTS: usize = 8;
/// After this much silence, a spurt may be over with its end packet lost.
const PAUSE: Duration = Duration::from_millis(200);
/// A start packet is sent four times, 360 ms apart, so copies can follow the end of a short spurt.
const START_REPEATS: Duration = Duration::from_millis(1200);

#[derive(Debug, Default)]
pub(super) struct Receiver {
    /// By TSN.
    spurts: BTreeMap<u8, Spurt>,
    /// When the last spurt with each TSN had its end packet.
    ended: BTreeMap<u8, Instant>,
    declarer: Option<Declarer>,
}

/// For whom the RFSS has made the call an emergency. The INVITE does not say, and the other units
/// in an emergency call are not in an emergency themselves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Declarer {
    /// Whoever is heard next.
    Next,
    /// The talker of the spurt with this TSN, whose unit ID is not known yet.
    Spurt(u8),
    Unit(Unit),
}

impl Receiver {
    /// Whether a spurt with this TSN is open.
    pub(super) fn knows(&self, tsn: u8) -> bool {
        self.spurts.contains_key(&tsn)
    }

    /// Whether a start packet with this TSN is to be ignored as a late copy. If the RFSS has really
    /// reused the TSN, the new spurt begins with its first speech instead.
    pub(super) fn has_just_ended(&self, now: Instant, tsn: u8) -> bool {
        !self.knows(tsn) && self.ended.get(&tsn).is_some_and(|end| now < *end + START_REPEATS)
    }

    pub(super) fn has_emergency_spurt(&self) -> bool {
        self.spurts.values().any(Spurt::is_emergency)
    }

    /// Whether any radio is talking or waiting for the floor.
    pub(super) fn is_busy(&self) -> bool {
        self.spurts.values().any(|spurt| !spurt.is_refused())
    }

    /// The call has become an emergency. It is attributed to a spurt that is marked as one, or else
    /// to the one that is running, or else to the next.
    pub(super) fn declare_emergency(&mut self, now: Instant, shared: &mut Shared) {
        let running = self.spurts.iter_mut().filter(|(_, spurt)| !spurt.is_refused());
        let chosen = running.max_by_key(|(_, spurt)| (spurt.is_emergency(), spurt.heard));
        self.declarer = Some(Declarer::Next);
        if let Some((&tsn, spurt)) = chosen {
            spurt.declare_emergency(now, shared);
            self.declarer = Some(spurt.unit().map_or(Declarer::Spurt(tsn), Declarer::Unit));
        }
    }

    pub(super) fn cancel_emergency(&mut self) {
        self.declarer = None;
    }

    /// Takes a request, a start or a progress packet. Any of them may be the first to arrive.
    pub(super) fn handle_packet(
        &mut self,
        now: Instant,
        packet: PacketType,
        payload: &Payload,
        lost_packets: usize,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        let tsn = packet.tsn;
        let named =
            payload.ptt().filter(|word| word.unit != 0).map(|word| (word.system, word.unit));
        let known = self.spurts.get(&tsn).and_then(Spurt::unit);
        // Another unit under the same TSN is a new spurt, whose predecessor's end was lost.
        if known.zip(named).is_some_and(|(known, named)| known != named) {
            self.end(now, tsn, KeyDownCause::TimedOut, shared);
        }
        let unit = named.or(known);
        // A home also forwards the talkers that have lost the floor, and marks them with the L bit.
        // Some RFSSs set it on all speech, so it counts only beside a talker that lacks it.
        let wins = |(other, spurt): (&u8, &Spurt)| *other != tsn && !spurt.losing;
        let losing = packet.losing_audio && !rtp.is_master() && self.spurts.iter().any(wins);
        let declared = match self.declarer {
            None => false,
            Some(Declarer::Spurt(declarer)) if self.knows(declarer) => declarer == tsn,
            // A spurt that has ended without naming its unit leaves the emergency to the next.
            Some(Declarer::Next | Declarer::Spurt(_)) => !losing,
            Some(Declarer::Unit(declarer)) => unit == Some(declarer),
        };
        if declared {
            self.declarer = Some(unit.map_or(Declarer::Spurt(tsn), Declarer::Unit));
        }
        let emergency = declared
            || packet.is_emergency()
            || self.spurts.get(&tsn).is_some_and(Spurt::is_emergency);
        if losing && !emergency {
            shared.discard(now, rtp.id(), &reasons::LOSING_TALKER);
            return self.end(now, tsn, KeyDownCause::Ended, shared);
        }
        if !self.knows(tsn) {
            // A new spurt shows that the end of others was lost, since a unit has one spurt and a
            // home one winning talker. But a late packet of the previous talker must not end an
            // emergency that is still being heard.
            let superseded = |spurt: &Spurt| {
                let holds =
                    spurt.is_emergency() && packet.kind != Kind::Start && now < spurt.heard + PAUSE;
                (unit.is_some() && spurt.unit() == unit) || !(rtp.is_master() || losing || holds)
            };
            for (_, mut spurt) in self.spurts.extract_if(.., |_, spurt| superseded(spurt)) {
                spurt.finish(now, KeyDownCause::TimedOut, shared);
            }
            if self.spurts.len() >= MAX_SPURTS && !(emergency && self.make_room(now, rtp, shared)) {
                rtp.send(now, &Payload::new(PacketType::new(Kind::Deny, tsn, false)), shared);
                return shared.discard(now, rtp.id(), &reasons::TOO_MANY_SPURTS);
            }
        }
        let spurt = self
            .spurts
            .entry(tsn)
            .or_insert_with(|| Spurt::new(now, rtp.call, packet, lost_packets));
        spurt.losing = packet.losing_audio;
        if emergency {
            spurt.declare_emergency(now, shared);
        }
        spurt.handle_packet(now, payload, lost_packets, rtp, shared);
    }

    /// Takes an end packet. Even that may be the first to show that the spurt was an emergency.
    pub(super) fn handle_end(&mut self, now: Instant, packet: PacketType, shared: &mut Shared) {
        if let Some(spurt) = self.spurts.get_mut(&packet.tsn).filter(|_| packet.is_emergency()) {
            spurt.declare_emergency(now, shared);
        }
        if self.knows(packet.tsn) {
            self.ended.insert(packet.tsn, now);
        }
        self.end(now, packet.tsn, KeyDownCause::Ended, shared);
    }

    /// Passes the gateway's verdict to its spurt. Returns whether that has newly got the floor.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        stream: StreamId,
        verdict: FloorVerdict,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) -> bool {
        let spurt = self.spurts.values_mut().find(|spurt| spurt.is_stream(stream));
        spurt.is_some_and(|spurt| spurt.handle_verdict(now, verdict, rtp, shared))
    }

    pub(super) fn end_all(&mut self, now: Instant, cause: KeyDownCause, shared: &mut Shared) {
        for mut spurt in std::mem::take(&mut self.spurts).into_values() {
            spurt.finish(now, cause, shared);
        }
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        self.spurts.retain(|_, spurt| spurt.handle_timeout(now, rtp, shared));
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Option<Instant> {
        self.spurts.values().map(|spurt| spurt.poll_timeout(settings)).min()
    }

    pub(super) fn end(&mut self, now: Instant, tsn: u8, cause: KeyDownCause, shared: &mut Shared) {
        if let Some(mut spurt) = self.spurts.remove(&tsn) {
            spurt.finish(now, cause, shared);
        }
    }

    /// Denies and forgets the normal spurt that matters least. Returns false if all are
    /// emergencies.
    fn make_room(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) -> bool {
        let normal = self.spurts.iter_mut().filter(|(_, spurt)| !spurt.is_emergency());
        let Some((&tsn, spurt)) =
            normal.min_by_key(|(_, spurt)| (!spurt.is_refused(), spurt.heard))
        else {
            return false;
        };
        spurt.refuse(now, KeyDownCause::Ended, rtp, shared);
        self.spurts.remove(&tsn);
        true
    }
}
