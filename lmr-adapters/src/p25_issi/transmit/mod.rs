//! The gateway's talk spurts to one RFSS.
//!
//! Speech waits here until the call is set up and, if the RFSS is the master, until it grants the
//! floor. Each RFSS has a queue of its own, so a slow one delays no other. A transmission is usually
//! one spurt, but takes several if its frames pause or an emergency has to ask again.

mod floor;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use tracing::debug;

use super::{
    output::Shared,
    payload::{Body, HeaderWord, Kind, PacketType, Payload, PttWord, Voice},
    reasons,
    rtp_session::RtpSession,
};
use crate::{
    ChannelId, Codec, Frame, Priority,
    common::{
        pacer::{Beat, Pacer},
        tables::earliest,
    },
};

/// How many transmissions may be queued. One is being sent, and the others wait behind it.
const MAX_TRANSMISSIONS: usize = 4;
const REQUEST_INTERVAL: Duration = Duration::from_millis(500);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(3);
/// Start and end packets are not acknowledged, so each is sent this many times.
const COPIES: usize = 4;
const END_INTERVAL: Duration = Duration::from_millis(20);
/// While a spurt is muted, a heartbeat this often says that it goes on.
const MUTE_INTERVAL: Duration = Duration::from_millis(500);
/// Speech that has waited longer than this for the RFSS's port is dropped, since it would mislead
/// its listeners.
const STALE_AFTER: Duration = Duration::from_secs(10);
const MAX_TSN: u8 = 127;

/// Who talks, on the gateway's behalf.
#[derive(Debug, Clone, Copy)]
pub(super) struct Talk {
    pub channel: ChannelId,
    pub ptt: PttWord,
}

/// The sending half of a leg. Its methods only queue and decide: [`Self::advance`] sends what is
/// due, and must be called after each of them.
#[derive(Debug)]
pub(super) struct Transmitter {
    queue: VecDeque<Transmission>,
    /// The state of the first transmission in the queue.
    state: State,
    /// The number of the current or last spurt. The master uses odd numbers, and the other end even
    /// ones.
    tsn: u8,
    priority: Priority,
    /// While the RFSS has muted the current spurt: when its next heartbeat is due.
    muted: Option<Instant>,
    /// Some masters set the L bit in every packet, even in a grant. It then does not mark a losing
    /// talker.
    grant_had_l_bit: bool,
    /// The current spurt is to be ended, and its speech is to go on in a new one.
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
    /// The transmission has run out of frames, and goes on in a new spurt when more come.
    Paused,
    /// A request is repeated until the master grants it. `queued` says that it has sent a wait.
    Asking {
        repeat: Instant,
        give_up: Instant,
        queued: bool,
    },
    /// Speech is being sent. The count of frames gives the place in the superframe.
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

    /// Sets the priority, which applies from the next packet.
    pub(super) fn set_priority(&mut self, priority: Priority) {
        self.priority = priority;
        if let Some(running) = self.queue.back_mut().filter(|last| !last.pacer.is_ended()) {
            let was_emergency =
                std::mem::replace(&mut running.emergency, priority == Priority::Emergency);
            // If the RFSS has muted it as normal speech, a new spurt makes it decide again.
            self.restart |= running.emergency && !was_emergency && self.muted.is_some();
            self.cut_normal_backlog();
        }
    }

    /// Whether it has a transmission that takes frames.
    pub(super) fn is_running(&self) -> bool {
        self.queue.back().is_some_and(|last| !last.pacer.is_ended())
    }

    /// Queues a transmission. If the queue is full, the oldest that has not begun is dropped.
    pub(super) fn start(
        &mut self,
        now: Instant,
        talk: Talk,
        rtp: &RtpSession,
        shared: &mut Shared,
    ) {
        if self.queue.len() == MAX_TRANSMISSIONS {
            self.queue.remove(1);
            shared.discard(now, rtp.id(), &reasons::BACKLOG);
        }
        let pacer = Pacer::new(now, Codec::Imbe, shared.settings.frames_per_packet);
        let emergency = self.priority == Priority::Emergency;
        self.queue.push_back(Transmission { talk, pacer, emergency, began: now, refused: None });
        self.cut_normal_backlog();
    }

    /// Cuts normal speech short if an emergency is queued behind it.
    fn cut_normal_backlog(&mut self) {
        if self.queue.back().is_some_and(|last| last.emergency) {
            for earlier in self.queue.iter_mut().filter(|earlier| !earlier.emergency) {
                earlier.pacer.close();
            }
        }
    }

    pub(super) fn push(
        &mut self,
        now: Instant,
        frame: Frame,
        rtp: &RtpSession,
        shared: &mut Shared,
    ) {
        if self.queue.back_mut().and_then(|last| last.pacer.push(now, frame)).is_some() {
            shared.discard(now, rtp.id(), &reasons::BACKLOG);
        }
    }

    /// No more frames will come. Those that are queued are still sent.
    pub(super) fn end(&mut self) {
        for transmission in &mut self.queue {
            transmission.pacer.end();
        }
    }

    /// Cuts what is queued short, so that it ends soon.
    pub(super) fn close(&mut self) {
        for transmission in &mut self.queue {
            transmission.pacer.close();
        }
    }

    /// Ends the spurt at once, and drops all that is queued.
    pub(super) fn abort(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        self.suspend(now, rtp, shared);
        self.queue.clear();
    }

    /// Ends the spurt at once, and keeps the speech for a new one.
    pub(super) fn suspend(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        self.end_spurt(now, rtp, shared);
        self.finish_ends(now, rtp, shared);
    }

    /// Drops normal speech that is over, and has waited too long.
    pub(super) fn drop_stale(&mut self, now: Instant, rtp: &RtpSession, shared: &mut Shared) {
        self.queue.retain(|it| {
            let is_stale = it.pacer.is_ended() && !it.emergency && now > it.began + STALE_AFTER;
            if is_stale {
                shared.discard(now, rtp.id(), &reasons::NO_REMOTE_PORT);
            }
            !is_stale
        });
    }

    /// Sends all that is due: copies of an end packet, requests, and speech.
    pub(super) fn advance(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        while let Some((_, end)) = self.ends.pop_front_if(|(due, _)| *due <= now) {
            rtp.send(now, &Payload::new(end), shared);
        }
        if self.restart {
            self.end_spurt(now, rtp, shared);
        }
        while let Some(Transmission { pacer, .. }) = self.queue.front_mut() {
            match self.state {
                State::Talking { frames } => match pacer.poll_beat(now) {
                    None => return,
                    Some(Beat::Speech(speech)) => {
                        self.send_speech(now, frames, &speech, rtp, shared)
                    }
                    Some(Beat::Starved) => {
                        self.end_spurt(now, rtp, shared);
                        self.state = State::Paused;
                    }
                    Some(Beat::Finished) => {
                        self.end_spurt(now, rtp, shared);
                        self.queue.pop_front();
                    }
                },
                _ if pacer.is_ended() && !pacer.has_frames() => {
                    self.end_spurt(now, rtp, shared);
                    self.queue.pop_front();
                }
                State::Paused if !pacer.has_frames() => return,
                State::Idle | State::Paused => self.begin_spurt(now, rtp, shared),
                State::Asking { give_up, .. } if now >= give_up => self.give_up(now, rtp, shared),
                State::Asking { repeat, .. } if now < repeat => return,
                // The request is repeated even after a wait, because the master repeats a lost
                // grant only in answer to one.
                State::Asking { give_up, queued, .. } => {
                    rtp.send(now, &self.packet(Kind::Request), shared);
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

    fn begin_spurt(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        self.finish_ends(now, rtp, shared);
        // The TSN keeps its parity when it wraps. It is never zero, which is for heartbeats.
        self.tsn = if self.tsn + 2 > MAX_TSN { 2 + self.tsn % 2 } else { self.tsn + 2 };
        debug!(with = %rtp.id().party, tsn = self.tsn, is_master = rtp.is_master(), "own talk spurt begins");
        if rtp.is_master() {
            for _ in 0..COPIES {
                rtp.send(now, &self.packet(Kind::Start), shared);
            }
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
        rtp: &mut RtpSession,
        shared: &mut Shared,
    ) {
        let (frames, _) = speech.as_chunks();
        self.state = State::Talking { frames: sent + frames.len() };
        // Muted frames are dropped in real time, so that the speech resumes in step after the
        // unmute.
        if let Some(heartbeat) = &mut self.muted {
            if now >= *heartbeat {
                *heartbeat = now + MUTE_INTERVAL;
                self.send_heartbeat(now, rtp, shared);
            }
            return;
        }
        if sent == 0 {
            let header = Body::Header(HeaderWord::clear(rtp.call.talkgroup()));
            rtp.send(now, &self.packet(Kind::Progress).with(header), shared);
        }
        let voice =
            frames.iter().zip(sent..).map(|(imbe, count)| Body::Voice(Voice::clear(count, *imbe)));
        rtp.send(now, &voice.fold(self.packet(Kind::Progress), Payload::with), shared);
    }

    /// Tells the RFSS that the spurt goes on, and by the M bit whether it is muted.
    fn send_heartbeat(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        let interval = shared.settings.heartbeat_interval();
        let heartbeat = PacketType { interval, ..self.packet_type(Kind::Heartbeat) };
        rtp.send(now, &Payload::new(heartbeat), shared);
    }

    fn end_spurt(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        if let State::Asking { .. } | State::Talking { .. } =
            std::mem::replace(&mut self.state, State::Idle)
        {
            debug!(with = %rtp.id().party, tsn = self.tsn, "own talk spurt ends");
            let end = self.packet_type(Kind::End);
            rtp.send(now, &Payload::new(end), shared);
            self.ends.extend((1..COPIES).map(|copy| (now + END_INTERVAL * copy as u32, end)));
        }
        (self.muted, self.restart) = (None, false);
    }

    /// Sends the remaining copies of an end packet now, so that they do not follow a new spurt or a
    /// BYE.
    fn finish_ends(&mut self, now: Instant, rtp: &mut RtpSession, shared: &mut Shared) {
        for (_, end) in self.ends.drain(..) {
            rtp.send(now, &Payload::new(end), shared);
        }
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
