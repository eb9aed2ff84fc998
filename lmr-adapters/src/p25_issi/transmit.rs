//! The gateway's talk spurts to one RFSS. Speech waits here for the call and for the grant.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    leg::Wire,
    output::Shared,
    payload::{Body, HeaderWord, Kind, PacketType, Payload, PttWord, Voice},
};
use crate::{
    ChannelId, Codec, DropCause, Event, Frame, Priority,
    pacer::{Beat, Pacer},
};

/// One is on its way; the others wait behind its backlog.
const MAX_TRANSMISSIONS: usize = 4;
const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the home may keep us waiting.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// An end packet is not acknowledged.
const END_COPIES: usize = 2;
const MAX_TSN: u8 = 127;

/// Who talks on a group, on the gateway's behalf.
#[derive(Debug, Clone, Copy)]
pub(super) struct Talk {
    pub channel: ChannelId,
    pub ptt: PttWord,
}

#[derive(Debug)]
pub(super) struct Transmitter {
    queue: VecDeque<Transmission>,
    /// Of the first in the queue.
    state: State,
    /// Of the current or last spurt. A home uses odd numbers, a serving RFSS even ones.
    tsn: u8,
    priority: Priority,
}

#[derive(Debug)]
struct Transmission {
    talk: Talk,
    pacer: Pacer,
    emergency: bool,
    /// When the home first kept it from the floor.
    refused: Option<Instant>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Idle,
    /// Its frames have dried up, and it goes on in a new spurt when they resume.
    Paused,
    Asking {
        repeat: Instant,
        give_up: Instant,
        queued: bool,
    },
    Talking {
        frames: usize,
    },
}

impl Transmitter {
    pub(super) fn new(home: bool) -> Self {
        Self {
            queue: VecDeque::new(),
            state: State::Idle,
            tsn: home.into(),
            priority: Priority::Normal,
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Applies from the next packet.
    pub(super) fn set_priority(&mut self, priority: Priority) {
        self.priority = priority;
        if let Some(running) = self.queue.back_mut().filter(|last| !last.pacer.is_ended()) {
            running.emergency = priority == Priority::Emergency;
            self.clear_the_way();
        }
    }

    /// Whether it has a transmission that takes frames.
    pub(super) fn is_running(&self) -> bool {
        self.queue.back().is_some_and(|last| !last.pacer.is_ended())
    }

    pub(super) fn start(&mut self, now: Instant, talk: Talk, shared: &mut Shared) {
        if self.queue.len() == MAX_TRANSMISSIONS {
            self.queue.remove(1);
            shared.dropped(DropCause::Overload);
        }
        let pacer = Pacer::new(now, Codec::Imbe, shared.settings.frames_per_packet);
        let emergency = self.priority == Priority::Emergency;
        self.queue.push_back(Transmission { talk, pacer, emergency, refused: None });
        self.clear_the_way();
    }

    /// An emergency does not wait behind the backlog of normal speech.
    fn clear_the_way(&mut self) {
        if self.queue.back().is_some_and(|last| last.emergency) {
            for earlier in self.queue.iter_mut().filter(|earlier| !earlier.emergency) {
                earlier.pacer.close();
            }
        }
    }

    pub(super) fn push(&mut self, now: Instant, frame: Frame, shared: &mut Shared) {
        if let Some(cause) = self.queue.back_mut().and_then(|last| last.pacer.push(now, frame)) {
            shared.dropped(cause);
        }
    }

    pub(super) fn end(&mut self) {
        self.queue.iter_mut().for_each(|transmission| transmission.pacer.end());
    }

    /// Ends soon, however much is queued.
    pub(super) fn close(&mut self) {
        self.queue.iter_mut().for_each(|transmission| transmission.pacer.close());
    }

    /// Ends at once.
    pub(super) fn abort(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        self.end_spurt(now, wire, shared);
        self.queue.clear();
    }

    /// Takes the home's grant, wait or deny.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        packet: PacketType,
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        match (self.state, packet.kind) {
            _ if packet.tsn != self.tsn => {}
            (State::Asking { .. }, Kind::Grant) => self.go_on_air(now),
            (State::Asking { repeat, queued: false, .. }, Kind::Wait) => {
                self.state = State::Asking { repeat, give_up: now + WAIT_TIMEOUT, queued: true };
            }
            (State::Asking { .. }, Kind::Deny) => self.give_up(now, wire, shared),
            (_, Kind::Deny) => self.yield_to_home(now, wire, shared),
            _ => {}
        }
    }

    /// The home has given the floor to another.
    pub(super) fn yield_to_home(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        if let (State::Talking { .. }, Some(first)) = (self.state, self.queue.front()) {
            let channel = first.talk.channel;
            if self.ask_again(now, wire, shared) {
                return;
            }
            shared.event(Event::Displaced(channel));
            self.end_spurt(now, wire, shared);
            self.queue.pop_front();
        }
    }

    pub(super) fn advance(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        while let Some(Transmission { pacer, .. }) = self.queue.front_mut() {
            match self.state {
                State::Talking { frames } => match pacer.poll_beat(now) {
                    None => return,
                    Some(Beat::Speech(speech)) => {
                        self.send_speech(now, frames, &speech, wire, shared)
                    }
                    Some(Beat::Starved) => {
                        self.end_spurt(now, wire, shared);
                        self.state = State::Paused;
                    }
                    Some(Beat::Finished) => {
                        self.end_spurt(now, wire, shared);
                        self.queue.pop_front();
                    }
                },
                _ if pacer.is_ended() && !pacer.has_frames() => {
                    self.end_spurt(now, wire, shared);
                    self.queue.pop_front();
                }
                State::Paused if !pacer.has_frames() => return,
                State::Idle | State::Paused => self.begin_spurt(now, wire, shared),
                State::Asking { give_up, .. } if now >= give_up => self.give_up(now, wire, shared),
                State::Asking { repeat, .. } if now < repeat => return,
                // Also while queued, or a lost grant would never be repeated.
                State::Asking { give_up, queued, .. } => {
                    wire.send(now, &self.packet(Kind::Request), shared);
                    self.state = State::Asking { repeat: now + REQUEST_INTERVAL, give_up, queued };
                }
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Idle | State::Paused => None,
            State::Asking { repeat, give_up, .. } => Some(repeat.min(give_up)),
            State::Talking { .. } => self.queue.front()?.pacer.poll_timeout(),
        }
    }

    fn begin_spurt(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        // Zero is for heartbeats.
        self.tsn = if self.tsn + 2 > MAX_TSN { 2 + self.tsn % 2 } else { self.tsn + 2 };
        if wire.home {
            wire.send(now, &self.packet(Kind::Start), shared);
            self.go_on_air(now);
        } else {
            self.state =
                State::Asking { repeat: now, give_up: now + REQUEST_TIMEOUT, queued: false };
        }
    }

    fn go_on_air(&mut self, now: Instant) {
        if let Some(first) = self.queue.front_mut() {
            first.pacer.start(now);
            self.state = State::Talking { frames: 0 };
        }
    }

    fn send_speech(
        &mut self,
        now: Instant,
        sent: usize,
        speech: &[u8],
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        if sent == 0 {
            let header = Body::Header(HeaderWord::clear(wire.id.group));
            wire.send(now, &self.packet(Kind::Progress).with(header), shared);
        }
        let (frames, _) = speech.as_chunks();
        let voice =
            frames.iter().zip(sent..).map(|(imbe, count)| Body::Voice(Voice::clear(count, *imbe)));
        wire.send(now, &voice.fold(self.packet(Kind::Progress), Payload::with), shared);
        self.state = State::Talking { frames: sent + frames.len() };
    }

    /// Keeps an emergency that the home has not let through, and asks for the floor in a new spurt.
    /// Returns false for other speech, and for an emergency that has ended and waited long enough.
    fn ask_again(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) -> bool {
        let Some(first) = self.queue.front_mut().filter(|first| first.emergency) else {
            return false;
        };
        let refused = *first.refused.get_or_insert(now);
        if first.pacer.is_ended() && now >= refused + WAIT_TIMEOUT {
            return false;
        }
        self.end_spurt(now, wire, shared);
        self.begin_spurt(now, wire, shared);
        if let State::Asking { repeat, .. } = &mut self.state {
            *repeat = now + REQUEST_INTERVAL;
        }
        true
    }

    fn give_up(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        if self.ask_again(now, wire, shared) {
            return;
        }
        self.end_spurt(now, wire, shared);
        self.queue.pop_front();
        shared.dropped(DropCause::Busy);
    }

    fn end_spurt(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        if let State::Asking { .. } | State::Talking { .. } =
            std::mem::replace(&mut self.state, State::Idle)
        {
            let end = Payload::new(self.packet_type(Kind::End));
            (0..END_COPIES).for_each(|_| wire.send(now, &end, shared));
        }
    }

    fn packet_type(&self, kind: Kind) -> PacketType {
        PacketType::new(kind, self.tsn, self.priority == Priority::Emergency)
    }

    /// A packet that names the talker.
    fn packet(&self, kind: Kind) -> Payload {
        let priority_type = match self.priority {
            Priority::Normal => PttWord::NORMAL,
            Priority::ImminentPeril => PttWord::PRIORITY,
            Priority::Emergency => PttWord::PREEMPTIVE,
        };
        let ptt =
            self.queue.front().map(|first| Body::Ptt(PttWord { priority_type, ..first.talk.ptt }));
        ptt.into_iter().fold(Payload::new(self.packet_type(kind)), Payload::with)
    }
}
