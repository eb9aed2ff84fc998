//! The gateway's talk spurts to one RFSS. Speech waits here for the call and for the grant.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    output::Shared,
    payload::{Body, HeaderWord, Kind, PacketType, Payload, PttWord, Voice},
    reasons,
    wire::Wire,
};
use crate::{
    ChannelId, Codec, Event, Frame, Priority,
    common::{
        pacer::{Beat, Pacer},
        tables::earliest,
    },
};

/// One is on its way; the others wait behind its backlog.
const MAX_TRANSMISSIONS: usize = 4;
const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// How long the master may keep us waiting.
const WAIT_TIMEOUT: Duration = Duration::from_secs(10);
/// Start and end packets are not acknowledged, so each is sent this often.
const COPIES: usize = 4;
const END_INTERVAL: Duration = Duration::from_millis(20);
/// While a spurt is muted, a heartbeat this often says that it goes on.
const MUTE_INTERVAL: Duration = Duration::from_millis(500);
/// Older speech that has waited for the RFSS's port would mislead its listeners.
const STALE_AFTER: Duration = Duration::from_secs(10);
const MAX_TSN: u8 = 127;

/// Who talks, on the gateway's behalf.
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
    /// Of the current or last spurt. The master uses odd numbers, the other end even ones.
    tsn: u8,
    priority: Priority,
    /// While the RFSS has muted the current spurt: when its next heartbeat is due.
    muted: Option<Instant>,
    /// Some masters set the L bit in every packet, a grant included. It then marks no loser.
    grant_had_l_bit: bool,
    /// The current spurt is to give way to a new one.
    restart: bool,
    /// The end packet of the last spurt, with its copies that are still to be sent.
    ends: VecDeque<(Instant, PacketType)>,
}

#[derive(Debug)]
struct Transmission {
    talk: Talk,
    pacer: Pacer,
    emergency: bool,
    began: Instant,
    /// When the master first kept it from the floor.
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
    pub(super) fn new(is_master: bool) -> Self {
        Self {
            queue: VecDeque::new(),
            state: State::Idle,
            tsn: is_master.into(),
            priority: Priority::Normal,
            muted: None,
            grant_had_l_bit: false,
            restart: false,
            ends: VecDeque::new(),
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.queue.is_empty() || !self.ends.is_empty()
    }

    /// Whether `packet` is of a talker that the master forwards although it has lost against ours.
    pub(super) fn wins_against(&self, packet: PacketType) -> bool {
        let has_floor = matches!(self.state, State::Talking { .. }) && self.muted.is_none();
        has_floor && packet.losing_audio && !self.grant_had_l_bit
    }

    /// Applies from the next packet.
    pub(super) fn set_priority(&mut self, priority: Priority) {
        self.priority = priority;
        if let Some(running) = self.queue.back_mut().filter(|last| !last.pacer.is_ended()) {
            let was_emergency =
                std::mem::replace(&mut running.emergency, priority == Priority::Emergency);
            // The RFSS has muted it as normal speech, and is to judge an emergency anew.
            self.restart |= running.emergency && !was_emergency && self.muted.is_some();
            self.clear_the_way();
        }
    }

    /// Whether it has a transmission that takes frames.
    pub(super) fn is_running(&self) -> bool {
        self.queue.back().is_some_and(|last| !last.pacer.is_ended())
    }

    pub(super) fn start(&mut self, now: Instant, talk: Talk, wire: &Wire, shared: &mut Shared) {
        if self.queue.len() == MAX_TRANSMISSIONS {
            self.queue.remove(1);
            shared.discard(now, wire.id(), &reasons::BACKLOG);
        }
        let pacer = Pacer::new(now, Codec::Imbe, shared.settings.frames_per_packet);
        let emergency = self.priority == Priority::Emergency;
        self.queue.push_back(Transmission { talk, pacer, emergency, began: now, refused: None });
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

    pub(super) fn push(&mut self, now: Instant, frame: Frame, wire: &Wire, shared: &mut Shared) {
        if self.queue.back_mut().and_then(|last| last.pacer.push(now, frame)).is_some() {
            shared.discard(now, wire.id(), &reasons::BACKLOG);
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
        self.suspend(now, wire, shared);
        self.queue.clear();
    }

    /// Ends the spurt at once, and keeps the speech for a new one.
    pub(super) fn suspend(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        self.end_spurt(now, wire, shared);
        self.finish_ends(now, wire, shared);
    }

    /// Drops normal speech that is over, and has waited too long.
    pub(super) fn drop_stale(&mut self, now: Instant, wire: &Wire, shared: &mut Shared) {
        self.queue.retain(|it| {
            let is_stale = it.pacer.is_ended() && !it.emergency && now > it.began + STALE_AFTER;
            if is_stale {
                shared.discard(now, wire.id(), &reasons::NO_REMOTE_PORT);
            }
            !is_stale
        });
    }

    /// Takes a mute or an unmute. Speech that falls between the two is lost to that RFSS.
    pub(super) fn handle_mute(
        &mut self,
        now: Instant,
        packet: PacketType,
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        let mutes = packet.kind == Kind::Mute;
        // The repeats of an unmute may name no spurt.
        let is_current = packet.tsn == self.tsn || (packet.tsn == 0 && !mutes);
        if !is_current || matches!(self.state, State::Idle | State::Paused) {
            return;
        }
        if mutes && self.muted.is_none() {
            if !wire.is_master() && self.ask_again(now, wire, shared) {
                return;
            }
            shared.discard(now, wire.id(), &reasons::MUTED);
        }
        self.muted = mutes.then_some(now + MUTE_INTERVAL);
        self.send_heartbeat(now, wire, shared);
    }

    /// Takes the master's grant, wait or deny.
    pub(super) fn handle_verdict(
        &mut self,
        now: Instant,
        packet: PacketType,
        wire: &mut Wire,
        shared: &mut Shared,
    ) {
        match (self.state, packet.kind) {
            _ if packet.tsn != self.tsn => {}
            (State::Asking { .. }, Kind::Grant) => {
                self.grant_had_l_bit = packet.losing_audio;
                self.go_on_air(now);
            }
            (State::Asking { repeat, queued: false, .. }, Kind::Wait) => {
                self.state = State::Asking { repeat, give_up: now + WAIT_TIMEOUT, queued: true };
            }
            (State::Asking { .. }, Kind::Deny) => self.give_up(now, wire, shared),
            (_, Kind::Deny) => self.yield_to_master(now, wire, shared),
            _ => {}
        }
    }

    /// The master has given the floor to another.
    pub(super) fn yield_to_master(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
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
        while let Some((_, end)) = self.ends.pop_front_if(|(due, _)| *due <= now) {
            wire.send(now, &Payload::new(end), shared);
        }
        if self.restart {
            self.end_spurt(now, wire, shared);
        }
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
        let spurt = match self.state {
            State::Idle | State::Paused => None,
            State::Asking { repeat, give_up, .. } => Some(repeat.min(give_up)),
            State::Talking { .. } => {
                self.queue.front().and_then(|first| first.pacer.poll_timeout())
            }
        };
        earliest([spurt, self.ends.front().map(|(due, _)| *due)])
    }

    fn begin_spurt(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        self.finish_ends(now, wire, shared);
        // Zero is for heartbeats.
        self.tsn = if self.tsn + 2 > MAX_TSN { 2 + self.tsn % 2 } else { self.tsn + 2 };
        if wire.is_master() {
            (0..COPIES).for_each(|_| wire.send(now, &self.packet(Kind::Start), shared));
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
        let (frames, _) = speech.as_chunks();
        self.state = State::Talking { frames: sent + frames.len() };
        if let Some(heartbeat) = &mut self.muted {
            if now >= *heartbeat {
                *heartbeat = now + MUTE_INTERVAL;
                self.send_heartbeat(now, wire, shared);
            }
            return;
        }
        if sent == 0 {
            let header = Body::Header(HeaderWord::clear(wire.call.talkgroup()));
            wire.send(now, &self.packet(Kind::Progress).with(header), shared);
        }
        let voice =
            frames.iter().zip(sent..).map(|(imbe, count)| Body::Voice(Voice::clear(count, *imbe)));
        wire.send(now, &voice.fold(self.packet(Kind::Progress), Payload::with), shared);
    }

    /// Tells the RFSS that the spurt goes on, and by the M bit whether it is muted.
    fn send_heartbeat(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        let interval = shared.settings.heartbeat_interval();
        let heartbeat = PacketType { interval, ..self.packet_type(Kind::Heartbeat) };
        wire.send(now, &Payload::new(heartbeat), shared);
    }

    /// Keeps an emergency that the master has not let through, and asks for the floor in a new spurt.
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
        shared.discard(now, wire.id(), &reasons::FLOOR_REFUSED);
    }

    fn end_spurt(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        if let State::Asking { .. } | State::Talking { .. } =
            std::mem::replace(&mut self.state, State::Idle)
        {
            let end = self.packet_type(Kind::End);
            wire.send(now, &Payload::new(end), shared);
            self.ends.extend((1..COPIES).map(|copy| (now + END_INTERVAL * copy as u32, end)));
        }
        (self.muted, self.restart) = (None, false);
    }

    /// Sends the remaining copies of an end packet ahead of their time.
    fn finish_ends(&mut self, now: Instant, wire: &mut Wire, shared: &mut Shared) {
        self.ends.drain(..).for_each(|(_, end)| wire.send(now, &Payload::new(end), shared));
    }

    fn packet_type(&self, kind: Kind) -> PacketType {
        let packet = PacketType::new(kind, self.tsn, self.priority == Priority::Emergency);
        PacketType { mute: self.muted.is_some(), ..packet }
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
