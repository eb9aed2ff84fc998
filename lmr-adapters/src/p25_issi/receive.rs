//! The talk spurts that one RFSS sends, and the home's answers to them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{
    leg::{LegId, Wire},
    output::{Origin, Shared},
    payload::{Kind, PacketType, Payload, PttWord, SUPERFRAME_LEN},
    settings::Settings,
};
use crate::{
    Codec, Destination, DropCause, Event, FloorVerdict, Frame, KeyDownCause, KeyUp, Priority,
    RadioId, StreamId,
};

/// One talks; the others wait or have been denied.
const MAX_SPURTS: usize = 8;
/// An RFSS may learn the unit ID only from the link control, which takes a superframe to repeat.
const MAX_ANONYMOUS_FRAMES: usize = SUPERFRAME_LEN;
/// The longest gap that is passed on as lost frames.
const MAX_LOST_FRAMES: usize = 50;
/// A request that has no verdict, or is queued, is given up after this.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(60);
/// From a grant or a start to the first speech, in addition to the stream timeout.
const CHANNEL_SETUP: Duration = Duration::from_secs(2);
/// Speech that goes on after a deny is denied again this often.
const DENY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Receiver {
    /// By TSN.
    spurts: BTreeMap<u8, Spurt>,
    /// The call was set up as an emergency, which makes its first spurt one.
    pub emergency_call: bool,
}

#[derive(Debug)]
struct Spurt {
    state: State,
    ptt: Option<PttWord>,
    emergency: bool,
    /// The RFSS has asked, and has not been granted.
    waiting: bool,
    /// Our last answer, and when it was sent.
    answer: Option<(Kind, Instant)>,
    first_speech: Option<Instant>,
    heard: Instant,
    /// The place in the superframe of the last frame.
    position: Option<usize>,
    /// The leg's count of lost packets at the last frame.
    lost_packets: usize,
    skipped_blocks: bool,
}

#[derive(Debug)]
enum State {
    /// These frames wait for the talker's unit ID.
    Anonymous(Vec<Frame>),
    Reported(StreamId),
    /// It is over for the gateway, and ignored until it ends.
    Refused,
}

impl Receiver {
    pub(super) fn knows(&self, tsn: u8) -> bool {
        self.spurts.contains_key(&tsn)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.spurts.values().any(|spurt| !matches!(spurt.state, State::Refused))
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
        let ptt = payload.ptt().filter(|word| word.unit != 0);
        let repeated = self.knows(packet.tsn);
        if !repeated {
            // The end of these was lost: a home has one talker, and a unit one spurt.
            let same_unit = |spurt: &Spurt| {
                spurt.ptt.zip(ptt).is_some_and(|(a, b)| (a.system, a.unit) == (b.system, b.unit))
            };
            for (_, mut spurt) in
                self.spurts.extract_if(.., |_, spurt| !wire.home || same_unit(spurt))
            {
                spurt.finish(now, KeyDownCause::TimedOut, wire.id, shared);
            }
            if self.spurts.len() >= MAX_SPURTS {
                wire.send(
                    now,
                    &Payload::new(PacketType::new(Kind::Deny, packet.tsn, false)),
                    shared,
                );
                return shared.dropped(DropCause::Overload);
            }
        }
        let spurt = self.spurts.entry(packet.tsn).or_insert_with(|| Spurt {
            state: State::Anonymous(Vec::new()),
            ptt: None,
            emergency: std::mem::take(&mut self.emergency_call),
            waiting: packet.kind == Kind::Request,
            answer: None,
            first_speech: None,
            heard: now,
            position: None,
            lost_packets,
            skipped_blocks: false,
        });
        spurt.heard = now;
        spurt.ptt = spurt.ptt.or(ptt);
        if let State::Refused = spurt.state {
            if packet.kind == Kind::Request
                || spurt.answer.is_none_or(|(_, sent)| now >= sent + DENY_INTERVAL)
            {
                spurt.answer(now, packet.tsn, Kind::Deny, wire, shared);
            }
            return;
        }
        if payload.is_encrypted() {
            shared.dropped(DropCause::Encrypted);
            if let State::Anonymous(_) = spurt.state {
                spurt.state = State::Refused;
            }
            return spurt.refuse(now, packet.tsn, KeyDownCause::Encrypted, wire, shared);
        }
        if payload.has_skipped_blocks() && !std::mem::replace(&mut spurt.skipped_blocks, true) {
            shared.dropped(DropCause::Malformed);
        }
        if packet.is_emergency()
            && !std::mem::replace(&mut spurt.emergency, true)
            && let State::Reported(stream) = spurt.state
        {
            shared.event(Event::Emergency(stream));
        }
        spurt.take_speech(now, payload, lost_packets, shared);
        let patience_over =
            matches!(&spurt.state, State::Anonymous(held) if held.len() >= MAX_ANONYMOUS_FRAMES);
        if spurt.ptt.is_some() || packet.kind == Kind::Request || patience_over {
            spurt.report(now, wire.id, shared);
        }
        if repeated && packet.kind == Kind::Request {
            // Our answer was lost, or is slow. A wait keeps the RFSS from giving up.
            let kind = spurt.answer.map_or(Kind::Wait, |(kind, _)| kind);
            spurt.answer(now, packet.tsn, kind, wire, shared);
        }
    }

    pub(super) fn handle_end(&mut self, now: Instant, tsn: u8, leg: LegId, shared: &mut Shared) {
        if let Some(mut spurt) = self.spurts.remove(&tsn) {
            spurt.finish(now, KeyDownCause::Ended, leg, shared);
        }
    }

    /// Returns whether the stream is still running.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        stream: StreamId,
        verdict: FloorVerdict,
        wire: &mut Wire,
        shared: &mut Shared,
    ) -> bool {
        let is_it = |spurt: &Spurt| matches!(spurt.state, State::Reported(id) if id == stream);
        let Some((&tsn, spurt)) = self.spurts.iter_mut().find(|(_, spurt)| is_it(spurt)) else {
            return false;
        };
        match verdict {
            FloorVerdict::Granted => {
                if std::mem::take(&mut spurt.waiting) {
                    spurt.heard = now;
                }
                spurt.answer(now, tsn, Kind::Grant, wire, shared);
            }
            FloorVerdict::Wait => spurt.answer(now, tsn, Kind::Wait, wire, shared),
            FloorVerdict::Denied | FloorVerdict::Revoked => {
                spurt.refuse(now, tsn, KeyDownCause::Ended, wire, shared)
            }
        }
        true
    }

    pub(super) fn refuse_all(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        for (&tsn, spurt) in &mut self.spurts {
            spurt.refuse(now, tsn, KeyDownCause::Ended, wire, shared);
        }
    }

    pub(super) fn end_all(
        &mut self,
        now: Instant,
        cause: KeyDownCause,
        leg: LegId,
        shared: &mut Shared,
    ) {
        for mut spurt in std::mem::take(&mut self.spurts).into_values() {
            spurt.finish(now, cause, leg, shared);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        self.spurts.retain(|&tsn, spurt| {
            let silent = now >= spurt.silence_deadline(&shared.settings);
            if silent && spurt.waiting {
                spurt.refuse(now, tsn, KeyDownCause::TimedOut, wire, shared);
            } else if silent {
                spurt.finish(now, KeyDownCause::TimedOut, wire.id, shared);
            } else if spurt.length_deadline(&shared.settings).is_some_and(|limit| now >= limit) {
                spurt.refuse(now, tsn, KeyDownCause::TooLong, wire, shared);
            }
            !silent
        });
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Option<Instant> {
        let deadlines = |spurt: &Spurt| {
            [Some(spurt.silence_deadline(settings)), spurt.length_deadline(settings)]
        };
        self.spurts.values().flat_map(deadlines).flatten().min()
    }
}

impl Spurt {
    fn take_speech(
        &mut self,
        now: Instant,
        payload: &Payload,
        lost_packets: usize,
        shared: &mut Shared,
    ) {
        let Some(first) = payload.voice().next() else { return };
        let lost_packets = lost_packets - std::mem::replace(&mut self.lost_packets, lost_packets);
        let at_most = lost_packets * payload.voice().count();
        // Heartbeats count in the sequence too, so the frame types know better when they can.
        let lost = match self.position.zip(first.position()) {
            _ if self.first_speech.is_none() => 0,
            Some((last, next))
                if at_most < SUPERFRAME_LEN && (lost_packets > 0 || self.skipped_blocks) =>
            {
                (next + SUPERFRAME_LEN - last - 1) % SUPERFRAME_LEN
            }
            _ => at_most.min(MAX_LOST_FRAMES),
        };
        self.first_speech.get_or_insert(now);
        self.position = payload.voice().last().and_then(|voice| voice.position());
        let speech = payload.voice().map(|voice| Frame::new(Codec::Imbe, voice.imbe.to_vec()));
        let frames = std::iter::repeat_n(Frame::lost(Codec::Imbe), lost).chain(speech);
        match &mut self.state {
            State::Anonymous(held) => held.extend(frames),
            State::Reported(stream) => {
                frames.for_each(|frame| shared.event(Event::Frame(*stream, frame)))
            }
            State::Refused => {}
        }
    }

    /// Tells the gateway of the spurt, if that is still to do.
    fn report(&mut self, now: Instant, leg: LegId, shared: &mut Shared) {
        let State::Anonymous(held) = &mut self.state else { return };
        // The unit ID of a foreign system would pass for that of one of our radios.
        let known = self.ptt.filter(|word| shared.settings.knows(word.system));
        let stream = shared.new_stream(now, Origin { leg, system: known.map(|word| word.system) });
        let mut key_up =
            KeyUp::new(known.map(|word| RadioId(word.unit)), Destination::Talkgroup(leg.group));
        key_up.priority = if self.emergency { Priority::Emergency } else { Priority::Normal };
        key_up.floor_priority = known.and_then(floor_priority);
        if let Some(radio) = key_up.radio {
            shared.event(Event::Heard { radio, site: None });
        }
        shared.event(Event::KeyUp(stream, key_up));
        held.drain(..).for_each(|frame| shared.event(Event::Frame(stream, frame)));
        self.state = State::Reported(stream);
    }

    fn finish(&mut self, now: Instant, cause: KeyDownCause, leg: LegId, shared: &mut Shared) {
        if self.first_speech.is_some() {
            self.report(now, leg, shared);
        }
        if let State::Reported(stream) = std::mem::replace(&mut self.state, State::Refused) {
            shared.event(Event::KeyDown(stream, cause));
        }
    }

    fn refuse(
        &mut self,
        now: Instant,
        tsn: u8,
        cause: KeyDownCause,
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        self.finish(now, cause, wire.id, shared);
        self.waiting = false;
        self.answer(now, tsn, Kind::Deny, wire, shared);
    }

    /// Only a home answers: a serving RFSS has no say over the floor.
    fn answer(&mut self, now: Instant, tsn: u8, kind: Kind, wire: &mut Wire, shared: &mut Shared) {
        if wire.home {
            self.answer = Some((kind, now));
            wire.send(now, &Payload::new(PacketType::new(kind, tsn, self.emergency)), shared);
        }
    }

    fn silence_deadline(&self, settings: &Settings) -> Instant {
        self.heard
            + match self.first_speech {
                Some(_) => settings.stream_timeout,
                None if self.waiting => QUEUE_TIMEOUT,
                None => settings.stream_timeout + CHANNEL_SETUP,
            }
    }

    fn length_deadline(&self, settings: &Settings) -> Option<Instant> {
        let start = self.first_speech.filter(|_| !matches!(self.state, State::Refused))?;
        Some(start + settings.max_transmission)
    }
}

/// On a scale of 0 to 255. A normal request leaves it to the user's profile.
fn floor_priority(word: PttWord) -> Option<u8> {
    match word.priority_type {
        PttWord::PRIORITY => Some(128 + word.priority_level),
        PttWord::PREEMPTIVE => Some(240 + word.priority_level),
        _ => None,
    }
}
