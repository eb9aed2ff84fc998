//! The talk spurts that one RFSS sends: which a packet belongs to, and which are emergencies.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    output::Shared,
    payload::{Kind, PacketType, Payload},
    reasons,
    settings::Settings,
    spurt::{Spurt, Unit},
    wire::Wire,
};
use crate::{FloorVerdict, KeyDownCause, StreamId};

/// One talks; the others wait or have been denied.
const MAX_SPURTS: usize = 8;
/// A spurt that has been silent for this long may have lost its end.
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
    pub(super) fn knows(&self, tsn: u8) -> bool {
        self.spurts.contains_key(&tsn)
    }

    /// Whether a start packet would be a late copy. An RFSS may give a unit's next spurt the same
    /// TSN, which then begins with its first speech.
    pub(super) fn has_just_ended(&self, now: Instant, tsn: u8) -> bool {
        !self.knows(tsn) && self.ended.get(&tsn).is_some_and(|end| now < *end + START_REPEATS)
    }

    pub(super) fn has_emergency_spurt(&self) -> bool {
        self.spurts.values().any(Spurt::is_emergency)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.spurts.values().any(|spurt| !spurt.is_refused())
    }

    /// The call has become an emergency. That is put down to a spurt that says so itself, or else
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
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        let tsn = packet.tsn;
        let named =
            payload.ptt().filter(|word| word.unit != 0).map(|word| (word.system, word.unit));
        let known = self.spurts.get(&tsn).and_then(Spurt::unit);
        if known.zip(named).is_some_and(|(known, named)| known != named) {
            self.end(now, tsn, KeyDownCause::TimedOut, shared);
        }
        let unit = named.or(known);
        // A home also forwards the talkers that have lost the floor, and marks them with the L bit.
        // Some RFSSs set it on all speech, so it counts only beside a talker that lacks it.
        let wins = |(other, spurt): (&u8, &Spurt)| *other != tsn && !spurt.losing;
        let losing = packet.losing_audio && !wire.is_master() && self.spurts.iter().any(wins);
        let declared = match self.declarer {
            None => false,
            Some(Declarer::Next) => !losing,
            Some(Declarer::Spurt(declarer)) => declarer == tsn && self.knows(tsn),
            Some(Declarer::Unit(declarer)) => unit == Some(declarer),
        };
        if declared {
            self.declarer = Some(unit.map_or(Declarer::Spurt(tsn), Declarer::Unit));
        }
        let emergency = declared
            || packet.is_emergency()
            || self.spurts.get(&tsn).is_some_and(Spurt::is_emergency);
        if losing && !emergency {
            shared.discard(now, wire.id(), &reasons::LOSING_TALKER);
            return self.end(now, tsn, KeyDownCause::Ended, shared);
        }
        if !self.knows(tsn) {
            // The end of these was lost: a home has one talker, and a unit one spurt. But a late
            // packet of the talker before does not end an emergency.
            let superseded = |spurt: &Spurt| {
                let holds =
                    spurt.is_emergency() && packet.kind != Kind::Start && now < spurt.heard + PAUSE;
                (unit.is_some() && spurt.unit() == unit) || !(wire.is_master() || losing || holds)
            };
            for (_, mut spurt) in self.spurts.extract_if(.., |_, spurt| superseded(spurt)) {
                spurt.finish(now, KeyDownCause::TimedOut, shared);
            }
            if self.spurts.len() >= MAX_SPURTS && !(emergency && self.make_room(now, wire, shared))
            {
                wire.send(now, &Payload::new(PacketType::new(Kind::Deny, tsn, false)), shared);
                return shared.discard(now, wire.id(), &reasons::TOO_MANY_SPURTS);
            }
        }
        let spurt = self
            .spurts
            .entry(tsn)
            .or_insert_with(|| Spurt::new(now, wire.call, packet, lost_packets));
        spurt.losing = packet.losing_audio;
        if emergency {
            spurt.declare_emergency(now, shared);
        }
        spurt.handle_packet(now, payload, lost_packets, wire, shared);
    }

    pub(super) fn handle_end(&mut self, now: Instant, packet: PacketType, shared: &mut Shared) {
        if let Some(spurt) = self.spurts.get_mut(&packet.tsn).filter(|_| packet.is_emergency()) {
            spurt.declare_emergency(now, shared);
        }
        if self.knows(packet.tsn) {
            self.ended.insert(packet.tsn, now);
        }
        self.end(now, packet.tsn, KeyDownCause::Ended, shared);
    }

    /// Returns whether this verdict gives the floor to a running stream that did not have it.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        stream: StreamId,
        verdict: FloorVerdict,
        wire: &mut Wire,
        shared: &mut Shared,
    ) -> bool {
        let spurt = self.spurts.values_mut().find(|spurt| spurt.is_stream(stream));
        spurt.is_some_and(|spurt| spurt.handle_verdict(now, verdict, wire, shared))
    }

    pub(super) fn end_all(&mut self, now: Instant, cause: KeyDownCause, shared: &mut Shared) {
        for mut spurt in std::mem::take(&mut self.spurts).into_values() {
            spurt.finish(now, cause, shared);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        self.spurts.retain(|_, spurt| spurt.handle_timeout(now, wire, shared));
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Option<Instant> {
        self.spurts.values().map(|spurt| spurt.poll_timeout(settings)).min()
    }

    pub(super) fn end(&mut self, now: Instant, tsn: u8, cause: KeyDownCause, shared: &mut Shared) {
        if let Some(mut spurt) = self.spurts.remove(&tsn) {
            spurt.finish(now, cause, shared);
        }
    }

    /// Denies the spurt that matters least, unless all are emergencies.
    fn make_room(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) -> bool {
        let normal = self.spurts.iter_mut().filter(|(_, spurt)| !spurt.is_emergency());
        let Some((&tsn, spurt)) =
            normal.min_by_key(|(_, spurt)| (!spurt.is_refused(), spurt.heard))
        else {
            return false;
        };
        spurt.refuse(now, KeyDownCause::Ended, wire, shared);
        self.spurts.remove(&tsn);
        true
    }
}
