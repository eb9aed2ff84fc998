//! One talk spurt from an RFSS, and the master's answers to it.

use std::{
    mem,
    time::{Duration, Instant},
};

use super::{
    call::Call,
    names::{SystemId, UnitId},
    output::{Origin, Shared},
    payload::{Kind, PacketType, Payload, PttWord, SUPERFRAME_LEN},
    reasons,
    settings::Settings,
    wire::Wire,
};
use crate::{Codec, Event, FloorVerdict, Frame, KeyDownCause, KeyUp, Priority, RadioId, StreamId};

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

/// A unit ID and its system.
pub(super) type Unit = (SystemId, u32);

#[derive(Debug)]
pub(super) struct Spurt {
    call: Call,
    tsn: u8,
    state: State,
    ptt: Option<PttWord>,
    emergency: bool,
    /// The gateway knows that it is an emergency.
    emergency_reported: bool,
    encrypted: bool,
    /// The RFSS has asked, and has not been granted.
    waiting: bool,
    /// The gateway has granted it, and has not taken that back.
    granted: bool,
    /// Our last answer, and when it was sent.
    answer: Option<(Kind, Instant)>,
    /// From when `max_transmission` runs.
    first_speech: Option<Instant>,
    pub heard: Instant,
    /// Its last packet had the L bit.
    pub losing: bool,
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
    /// It is over for the gateway, and ignored unless it turns into an emergency.
    Refused,
}

impl Spurt {
    pub(super) fn new(now: Instant, call: Call, first: PacketType, lost_packets: usize) -> Self {
        Self {
            call,
            tsn: first.tsn,
            state: State::Anonymous(Vec::new()),
            ptt: None,
            emergency: false,
            emergency_reported: false,
            encrypted: false,
            waiting: first.kind == Kind::Request,
            granted: false,
            answer: None,
            first_speech: None,
            heard: now,
            losing: false,
            position: None,
            lost_packets,
            skipped_blocks: false,
        }
    }

    pub(super) fn unit(&self) -> Option<Unit> {
        self.ptt.map(|word| (word.system, word.unit))
    }

    pub(super) fn is_emergency(&self) -> bool {
        self.emergency
    }

    pub(super) fn is_refused(&self) -> bool {
        matches!(self.state, State::Refused)
    }

    pub(super) fn is_stream(&self, stream: StreamId) -> bool {
        matches!(self.state, State::Reported(id) if id == stream)
    }

    /// Marks it as an emergency. If it was refused, it is reported anew.
    pub(super) fn declare_emergency(&mut self, now: Instant, shared: &mut Shared) {
        self.emergency = true;
        match self.state {
            _ if self.emergency_reported => {}
            State::Anonymous(_) => {}
            State::Reported(stream) => {
                self.emergency_reported = true;
                // However long the unit has talked, its emergency gets a whole `max_transmission`.
                self.first_speech = self.first_speech.map(|_| now);
                shared.event(Event::Emergency(stream));
            }
            State::Refused => {
                (self.state, self.answer, self.first_speech) =
                    (State::Anonymous(Vec::new()), None, None);
            }
        }
    }

    /// Takes a request, a start or a progress packet.
    pub(super) fn handle_packet(
        &mut self,
        now: Instant,
        payload: &Payload,
        lost_packets: usize,
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        let is_request = payload.packet_type().is_some_and(|packet| packet.kind == Kind::Request);
        self.heard = now;
        self.ptt = self.ptt.or(payload.ptt().filter(|word| word.unit != 0));
        if self.is_refused() || self.answer.is_some_and(|(kind, _)| kind == Kind::Deny) {
            if is_request || self.answer.is_none_or(|(_, sent)| now >= sent + DENY_INTERVAL) {
                self.answer(now, Kind::Deny, wire, shared);
            }
            if self.is_refused() || is_request {
                return;
            }
        }
        if self.encrypted || payload.is_encrypted() {
            if !mem::replace(&mut self.encrypted, true) {
                shared.discard(now, wire.id(), &reasons::ENCRYPTED);
            }
            // The service options are in the clear, so the gateway still learns of an emergency.
            match &mut self.state {
                State::Anonymous(held) if self.emergency => held.clear(),
                State::Anonymous(_) => self.state = State::Refused,
                _ => {}
            }
            return self.refuse(now, KeyDownCause::Encrypted, wire, shared);
        }
        if payload.has_skipped_blocks() && !mem::replace(&mut self.skipped_blocks, true) {
            shared.discard(now, wire.id(), &reasons::SKIPPED_BLOCK);
        }
        self.waiting |= is_request && !self.granted && self.first_speech.is_none();
        self.take_speech(now, payload, lost_packets, shared);
        let was_reported = matches!(self.state, State::Reported(_));
        let patience_over =
            matches!(&self.state, State::Anonymous(held) if held.len() >= MAX_ANONYMOUS_FRAMES);
        if self.ptt.is_some() || self.call.radio().is_some() || is_request || patience_over {
            self.report(now, shared);
        }
        if was_reported && is_request {
            // Our answer was lost, or is slow. A wait keeps the RFSS from giving up.
            let kind = self.answer.map_or(Kind::Wait, |(kind, _)| kind);
            self.answer(now, kind, wire, shared);
        }
    }

    /// Returns whether this verdict is what gives it the floor.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        verdict: FloorVerdict,
        wire: &mut Wire,
        shared: &mut Shared,
    ) -> bool {
        match verdict {
            FloorVerdict::Granted => {
                if mem::take(&mut self.waiting) {
                    self.heard = now;
                }
                self.answer(now, Kind::Grant, wire, shared);
                return !mem::replace(&mut self.granted, true);
            }
            // The gateway is holding the speech. A wait would make the RFSS stop the radio.
            FloorVerdict::Wait if self.granted => {}
            FloorVerdict::Wait => {
                self.waiting |= self.first_speech.is_none() && self.answer.is_some();
                self.answer(now, Kind::Wait, wire, shared);
            }
            // The verdict may have crossed the news of the emergency, and the gateway may change it.
            FloorVerdict::Denied | FloorVerdict::Revoked if self.emergency => {
                (self.waiting, self.granted) = (false, false);
                self.answer(now, Kind::Deny, wire, shared);
            }
            FloorVerdict::Denied | FloorVerdict::Revoked => {
                self.refuse(now, KeyDownCause::Ended, wire, shared)
            }
        }
        false
    }

    /// Returns whether it goes on.
    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        wire: &mut Wire,
        shared: &mut Shared,
    ) -> bool {
        let silent = now >= self.silence_deadline(&shared.settings);
        if silent && self.waiting {
            self.refuse(now, KeyDownCause::TimedOut, wire, shared);
        } else if silent {
            self.finish(now, KeyDownCause::TimedOut, shared);
        } else if self.length_deadline(&shared.settings).is_some_and(|limit| now >= limit) {
            self.refuse(now, KeyDownCause::TooLong, wire, shared);
        }
        !silent
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Instant {
        let silence = self.silence_deadline(settings);
        self.length_deadline(settings).map_or(silence, |limit| limit.min(silence))
    }

    fn take_speech(
        &mut self,
        now: Instant,
        payload: &Payload,
        lost_packets: usize,
        shared: &mut Shared,
    ) {
        let Some(first) = payload.voice().next() else { return };
        let lost_packets = lost_packets - mem::replace(&mut self.lost_packets, lost_packets);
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
    fn report(&mut self, now: Instant, shared: &mut Shared) {
        let call = self.call;
        let State::Anonymous(held) = &mut self.state else { return };
        // The unit ID of a foreign system would pass for that of one of our radios.
        let known = self.ptt.filter(|word| shared.settings.knows(word.system));
        let named = known.map(|word| UnitId { system: word.system, radio: RadioId(word.unit) });
        let talker = call.radio().or(named);
        let origin = Origin { leg: call.id(), system: talker.map(|unit| unit.system) };
        let stream = shared.new_stream(now, origin);
        let mut key_up = KeyUp::new(talker.map(|unit| unit.radio), call.destination());
        key_up.priority = if self.emergency { Priority::Emergency } else { Priority::Normal };
        key_up.floor_priority = known.and_then(floor_priority);
        if let Some(unit) = talker {
            shared.locations.note_heard(now, unit, call.peer);
            shared.event(Event::Heard { radio: unit.radio, site: None });
        }
        shared.event(Event::KeyUp(stream, key_up));
        for frame in held.drain(..) {
            shared.event(Event::Frame(stream, frame));
        }
        (self.state, self.emergency_reported) = (State::Reported(stream), self.emergency);
    }

    pub(super) fn finish(&mut self, now: Instant, cause: KeyDownCause, shared: &mut Shared) {
        if self.first_speech.is_some() || self.emergency {
            self.report(now, shared);
        }
        if let State::Reported(stream) = mem::replace(&mut self.state, State::Refused) {
            shared.event(Event::KeyDown(stream, cause));
        }
    }

    pub(super) fn refuse(
        &mut self,
        now: Instant,
        cause: KeyDownCause,
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        self.finish(now, cause, shared);
        (self.waiting, self.granted) = (false, false);
        self.answer(now, Kind::Deny, wire, shared);
    }

    /// Only the master answers: the other end has no say over the floor.
    fn answer(&mut self, now: Instant, kind: Kind, wire: &mut Wire, shared: &mut Shared) {
        if wire.is_master() {
            self.answer = Some((kind, now));
            wire.send(now, &Payload::new(PacketType::new(kind, self.tsn, self.emergency)), shared);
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
