//! One talk spurt from an RFSS, and the master's answers to it.
//!
//! A spurt is reported to the gateway as a stream once its talker is known. If the gateway is the
//! master, its verdict is sent back as a grant, wait or deny, and is repeated when the RFSS repeats
//! its request.

use std::{
    mem,
    time::{Duration, Instant},
};

use tracing::debug;

use super::{
    call::Call,
    names::{SystemId, UnitId},
    output::{Origin, Shared},
    payload::{Kind, PacketType, Payload, PttWord, SUPERFRAME_LEN},
    reasons,
    rtp_session::RtpSession,
    settings::Settings,
};
use crate::{Codec, Event, FloorVerdict, Frame, KeyDownCause, KeyUp, Priority, RadioId, StreamId};

/// How many frames wait for the talker's unit ID. An RFSS may learn that only from the link
/// control, which takes a superframe to repeat.
const MAX_ANONYMOUS_FRAMES: usize = SUPERFRAME_LEN;
/// The longest gap that is passed on as lost frames.
const MAX_LOST_FRAMES: usize = 50;
/// A request that has no verdict, or is queued, is given up after this.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(60);
/// The time that an RFSS may need from a grant or a start to the first speech, beyond
/// `stream_timeout`.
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
    /// The first PTT word that has named a unit.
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
    /// When its last packet came.
    pub heard: Instant,
    /// Its last packet had the L bit, which marks a talker that has lost the floor.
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
    /// The gateway knows it as this stream.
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
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        let is_request = payload.packet_type().is_some_and(|packet| packet.kind == Kind::Request);
        self.heard = now;
        self.ptt = self.ptt.or(payload.ptt().filter(|word| word.unit != 0));
        // The deny may have been lost, so it is repeated. The speech of a denied emergency is still
        // taken, because the gateway holds it.
        if self.is_refused() || self.answer.is_some_and(|(kind, _)| kind == Kind::Deny) {
            if is_request || self.answer.is_none_or(|(_, sent)| now >= sent + DENY_INTERVAL) {
                self.answer(now, Kind::Deny, rtp, shared);
            }
            if self.is_refused() || is_request {
                return;
            }
        }
        if self.encrypted || payload.is_encrypted() {
            if !mem::replace(&mut self.encrypted, true) {
                shared.discard(now, rtp.id(), &reasons::ENCRYPTED);
            }
            // The service options are not encrypted. So an emergency is still reported, without
            // speech.
            match &mut self.state {
                State::Anonymous(held) if self.emergency => held.clear(),
                State::Anonymous(_) => self.state = State::Refused,
                State::Reported(_) | State::Refused => {}
            }
            return self.refuse(now, KeyDownCause::Encrypted, rtp, shared);
        }
        if payload.has_skipped_blocks() && !mem::replace(&mut self.skipped_blocks, true) {
            shared.discard(now, rtp.id(), &reasons::SKIPPED_BLOCK);
        }
        self.waiting |= is_request && !self.granted && self.first_speech.is_none();
        self.take_speech(now, payload, lost_packets, shared);
        let was_reported = matches!(self.state, State::Reported(_));
        let has_waited_for_id =
            matches!(&self.state, State::Anonymous(held) if held.len() >= MAX_ANONYMOUS_FRAMES);
        // A request is reported even without a unit ID, because no speech comes until it is
        // answered.
        if self.ptt.is_some() || self.call.radio().is_some() || is_request || has_waited_for_id {
            self.report(now, shared);
        }
        if was_reported && is_request {
            // The request is a repeat, so our answer was lost or is still to come. A wait keeps the
            // RFSS from giving up.
            let kind = self.answer.map_or(Kind::Wait, |(kind, _)| kind);
            self.answer(now, kind, rtp, shared);
        }
    }

    /// Answers the RFSS as the gateway has decided. Returns whether the spurt has newly got the
    /// floor.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        verdict: FloorVerdict,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) -> bool {
        debug!(with = %self.call.id().party, tsn = self.tsn, ?verdict, "verdict on a talk spurt");
        match verdict {
            FloorVerdict::Granted => {
                // The time for its first speech runs from the grant.
                if mem::take(&mut self.waiting) {
                    self.heard = now;
                }
                self.answer(now, Kind::Grant, rtp, shared);
                return !mem::replace(&mut self.granted, true);
            }
            // The gateway is holding the speech. A wait would make the RFSS stop the radio.
            FloorVerdict::Wait if self.granted => {}
            FloorVerdict::Wait => {
                self.waiting |= self.first_speech.is_none() && self.answer.is_some();
                self.answer(now, Kind::Wait, rtp, shared);
            }
            // A denied emergency stays open. The verdict may have crossed the news of the
            // emergency, and a grant may follow.
            FloorVerdict::Denied | FloorVerdict::Revoked if self.emergency => {
                (self.waiting, self.granted) = (false, false);
                self.answer(now, Kind::Deny, rtp, shared);
            }
            FloorVerdict::Denied | FloorVerdict::Revoked => {
                self.refuse(now, KeyDownCause::Ended, rtp, shared)
            }
        }
        false
    }

    /// Ends a spurt that is silent or too long. Returns whether to keep it: one that is too long is
    /// kept, so that its further speech is denied.
    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) -> bool {
        let silent = now >= self.silence_deadline(&shared.settings);
        if silent && self.waiting {
            self.refuse(now, KeyDownCause::TimedOut, rtp, shared);
        } else if silent {
            self.finish(now, KeyDownCause::TimedOut, shared);
        } else if self.length_deadline(&shared.settings).is_some_and(|limit| now >= limit) {
            self.refuse(now, KeyDownCause::TooLong, rtp, shared);
        }
        !silent
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Instant {
        let silence = self.silence_deadline(settings);
        self.length_deadline(settings).map_or(silence, |limit| limit.min(silence))
    }

    /// Passes on the frames of a packet, after a marker for each frame that was lost before it.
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
        // The gap in the RTP sequence gives only an upper limit, since heartbeats are counted too.
        // Within one superframe, the frame types give the exact number.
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
                for frame in frames {
                    shared.event(Event::Frame(*stream, frame));
                }
            }
            State::Refused => {}
        }
    }

    /// Tells the gateway of the spurt, if that is still to do.
    fn report(&mut self, now: Instant, shared: &mut Shared) {
        let call = self.call;
        let State::Anonymous(held) = &mut self.state else { return };
        // A unit of a foreign system stays unnamed, or its ID would pass for that of one of our
        // radios.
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
        debug!(with = %call.id().party, tsn = self.tsn, stream = stream.0, radio = key_up.radio.map(|it| it.0), emergency = self.emergency, "talk spurt began");
        shared.event(Event::KeyUp(stream, key_up));
        for frame in held.drain(..) {
            shared.event(Event::Frame(stream, frame));
        }
        (self.state, self.emergency_reported) = (State::Reported(stream), self.emergency);
    }

    /// Ends the spurt for the gateway. Speech or an emergency that still waits for a unit ID is
    /// reported first.
    pub(super) fn finish(&mut self, now: Instant, cause: KeyDownCause, shared: &mut Shared) {
        if self.first_speech.is_some() || self.emergency {
            self.report(now, shared);
        }
        if let State::Reported(stream) = mem::replace(&mut self.state, State::Refused) {
            debug!(with = %self.call.id().party, tsn = self.tsn, stream = stream.0, ?cause, "talk spurt ended");
            shared.event(Event::KeyDown(stream, cause));
        }
    }

    /// Ends the spurt, and denies it.
    pub(super) fn refuse(
        &mut self,
        now: Instant,
        cause: KeyDownCause,
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        self.finish(now, cause, shared);
        (self.waiting, self.granted) = (false, false);
        self.answer(now, Kind::Deny, rtp, shared);
    }

    /// Sends a grant, wait or deny, if the gateway is the master.
    fn answer(&mut self, now: Instant, kind: Kind, rtp: &mut RtpSession, shared: &mut Shared) {
        if rtp.is_master() {
            self.answer = Some((kind, now));
            rtp.send(now, &Payload::new(PacketType::new(kind, self.tsn, self.emergency)), shared);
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

/// The MCPTT floor priority, from 0 to 255. A normal request has none, so the user's profile
/// applies.
fn floor_priority(word: PttWord) -> Option<u8> {
    match word.priority_type {
        PttWord::PRIORITY => Some(128 + word.priority_level),
        PttWord::PREEMPTIVE => Some(240 + word.priority_level),
        _ => None,
    }
}
