//! Turns the frames of one transmission into evenly spaced packets.
//!
//! The gateway hands an adapter a frame in every frame time, but not exactly on time. A [`Pacer`]
//! queues the frames, joins as many as a packet of the protocol holds, and fills in silence for any
//! that do not come, because a transmitter cannot wait.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::{Codec, DropCause, Frame};

/// When this much speech waits, each new frame displaces the oldest.
const MAX_QUEUED: Duration = Duration::from_secs(5);
/// The first packet waits this long, so that a later frame may be this late.
const MARGIN: Duration = Duration::from_millis(20);
/// A transmission that gets no frames for this long leaves the air until it gets one.
const UNDERRUN_TIMEOUT: Duration = Duration::from_secs(2);
/// What is still sent of a transmission whose channel is closed.
const MAX_AFTER_CLOSE: Duration = Duration::from_millis(240);

/// The send clock of one transmission.
///
/// Give it frames with [`Self::push`], and call [`Self::start`] once the transmission may go on the
/// air. Whenever the time of [`Self::poll_timeout`] has come, call [`Self::poll_beat`] and do as it
/// says. After [`Self::end`] it sends what is queued, and then says [`Beat::Finished`].
#[derive(Debug)]
pub(crate) struct Pacer {
    codec: Codec,
    frames_per_packet: usize,
    /// [`MAX_QUEUED`] in frames.
    capacity: usize,
    queue: VecDeque<Frame>,
    /// When the next packet should leave. `None` while off the air.
    due: Option<Instant>,
    last_frame: Instant,
    state: State,
    ended: bool,
    overflowed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// No speech has left yet.
    Filling,
    /// The last packet was full of speech.
    Flowing,
    /// Silence is going out in the place of frames.
    Underrun,
}

/// What to do now.
#[derive(Debug)]
pub(crate) enum Beat {
    /// Send these frames, joined. Silence stands for any that are lost or late.
    Speech(Vec<u8>),
    /// Leave the air; the transmission may go on later.
    Starved,
    /// Every frame has been sent. This repeats at the packet rate.
    Finished,
}

/// The frames of `codec` that it takes to hold `speech`.
fn frames_in(speech: Duration, codec: Codec) -> usize {
    speech.as_micros().div_ceil(codec.frame_duration().as_micros()) as usize
}

impl Pacer {
    pub(crate) fn new(now: Instant, codec: Codec, frames_per_packet: usize) -> Self {
        Self {
            codec,
            frames_per_packet,
            capacity: frames_in(MAX_QUEUED, codec),
            queue: VecDeque::new(),
            due: None,
            last_frame: now,
            state: State::Filling,
            ended: false,
            overflowed: false,
        }
    }

    /// Goes on the air. The first packet leaves no sooner than `first`.
    pub(crate) fn start(&mut self, first: Instant) {
        (self.due, self.state) = (Some(first), State::Filling);
        self.last_frame = self.last_frame.max(first);
    }

    pub(crate) fn is_started(&self) -> bool {
        self.due.is_some()
    }

    pub(crate) fn has_frames(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(crate) fn is_ended(&self) -> bool {
        self.ended
    }

    /// Returns a cause to report, the first time that an older frame has to make room.
    #[must_use]
    pub(crate) fn push(&mut self, now: Instant, frame: Frame) -> Option<DropCause> {
        if self.ended {
            return None;
        }
        let full = self.queue.len() == self.capacity;
        if full {
            self.queue.pop_front();
        }
        self.queue.push_back(frame);
        self.last_frame = now;
        // If a packet had to wait for its frames, all later packets leave that much later too, so
        // that they need not wait.
        if self.queue.len() == self.frames_per_packet {
            let ready = if self.state == State::Filling { now + MARGIN } else { now };
            self.due = self.due.map(|due| due.max(ready));
        }
        (full && !std::mem::replace(&mut self.overflowed, true)).then_some(DropCause::Overload)
    }

    pub(crate) fn end(&mut self) {
        self.ended = true;
    }

    /// Ends soon, however much is queued.
    pub(crate) fn close(&mut self) {
        self.close_after(Duration::ZERO);
    }

    /// Like [`Self::close`], for a transmission that is known to run `delay` behind its talker.
    pub(crate) fn close_after(&mut self, delay: Duration) {
        let behind = delay.div_duration_f32(self.codec.frame_duration()).ceil() as usize;
        self.queue.truncate(frames_in(MAX_AFTER_CLOSE, self.codec) + behind);
        self.end();
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let ready = self.ended || self.queue.len() >= self.frames_per_packet;
        // The far end has a buffer: a packet a little late is better than a hole in a word.
        let grace_packets = if ready || self.state == State::Underrun { 0 } else { 2 };
        Some(self.due? + self.interval() * grace_packets)
    }

    pub(crate) fn poll_beat(&mut self, now: Instant) -> Option<Beat> {
        let due = self.poll_timeout().filter(|due| *due <= now)?;
        // After a late wake-up the packets leave at least three quarters of an interval apart, so
        // that the far end is not sent a bunch.
        self.due = Some((due + self.interval()).max(now + self.interval() * 3 / 4));
        if self.queue.is_empty() && self.ended {
            return Some(Beat::Finished);
        }
        if self.queue.is_empty() && now >= self.last_frame + UNDERRUN_TIMEOUT {
            self.due = None;
            return Some(Beat::Starved);
        }
        let whole = self.queue.len() >= self.frames_per_packet;
        self.state = if whole { State::Flowing } else { State::Underrun };
        let mut speech = Vec::with_capacity(self.frames_per_packet * self.codec.frame_len());
        for _ in 0..self.frames_per_packet {
            let frame = self.queue.pop_front().filter(|frame| frame.codec() == self.codec);
            speech.extend(frame.as_ref().and_then(Frame::data).unwrap_or(self.codec.silence()));
        }
        Some(Beat::Speech(speech))
    }

    fn interval(&self) -> Duration {
        self.codec.frame_duration() * self.frames_per_packet as u32
    }
}
