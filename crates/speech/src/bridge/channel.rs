//! Sends transmissions to one channel of an LMR system: one after another, and a frame in each
//! frame time of its codec.
//!
//! A transcoder can produce frames faster than real time, when it catches up or when its route
//! ends. Radios cannot take them faster, so they wait here.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use lmr_adapters::{ChannelId, Command, Frame, Talker};

use super::{Output, context::BurstId};
use crate::plan::{LmrId, RadioSink};

/// A backlog of up to this much speech is not worth cutting a pause for.
const TOLERATED_BACKLOG: Duration = Duration::from_millis(60);

#[derive(Debug)]
struct Transmission {
    burst: BurstId,
    talker: Talker,
    /// Each frame, and whether it lies so deep in a pause that it may be left out.
    frames: VecDeque<(Frame, bool)>,
    started: bool,
    ended: bool,
}

#[derive(Debug)]
pub(super) struct Channel {
    lmr: LmrId,
    id: ChannelId,
    queue: VecDeque<Transmission>,
    /// When the next frame may leave.
    next_frame_at: Instant,
}

impl Channel {
    pub(super) fn new(now: Instant, sink: &RadioSink) -> Self {
        Self { lmr: sink.lmr, id: sink.channel, queue: VecDeque::new(), next_frame_at: now }
    }

    /// Queues a frame of `burst`. Another talker's name starts another transmission.
    pub(super) fn push(
        &mut self,
        now: Instant,
        burst: BurstId,
        talker: &Talker,
        frame: Frame,
        spare: bool,
    ) {
        // Time during which nothing waited is not made up for with a bunch of frames.
        if self.poll_timeout().is_none() {
            self.next_frame_at = self.next_frame_at.max(now);
        }
        match self.queue.iter_mut().find(|open| open.burst == burst && !open.ended) {
            Some(open) if open.talker == *talker => open.frames.push_back((frame, spare)),
            _ => {
                self.end(burst);
                let (talker, frames) = (talker.clone(), [(frame, spare)].into());
                self.queue.push_back(Transmission {
                    burst,
                    talker,
                    frames,
                    started: false,
                    ended: false,
                });
            }
        }
    }

    /// Ends `burst` after the frames that wait.
    pub(super) fn end(&mut self, burst: BurstId) {
        for transmission in self.queue.iter_mut().filter(|it| it.burst == burst) {
            transmission.ended = true;
        }
    }

    /// Ends `burst` without the frames that wait.
    pub(super) fn cut(&mut self, burst: BurstId) {
        for transmission in self.queue.iter_mut().filter(|it| it.burst == burst) {
            transmission.frames.clear();
        }
        self.end(burst);
    }

    pub(super) fn holds(&self, burst: BurstId) -> bool {
        self.queue.iter().any(|transmission| transmission.burst == burst)
    }

    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty()
    }

    /// The frames that wait.
    pub(super) fn backlog(&self) -> usize {
        self.queue.iter().map(|transmission| transmission.frames.len()).sum()
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.queue.front().filter(|front| !front.frames.is_empty()).map(|_| self.next_frame_at)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        let mut backlog = self.backlog();
        let mut send = |command| outputs.push_back(Output::Radio(self.lmr, command));
        while let Some(front) = self.queue.front_mut() {
            while self.next_frame_at <= now
                && let Some((frame, spare)) = front.frames.pop_front()
            {
                backlog -= 1;
                let frame_duration = frame.codec().frame_duration();
                if spare && frame_duration * backlog as u32 > TOLERATED_BACKLOG {
                    continue;
                }
                // The transmitter is keyed only when there is a frame to send.
                if !std::mem::replace(&mut front.started, true) {
                    tracing::debug!(
                        lmr = self.lmr.0,
                        channel = self.id.0,
                        burst = ?front.burst,
                        "a transmission to radios starts"
                    );
                    send(Command::Start(self.id, front.talker.clone()));
                }
                send(Command::Frame(self.id, frame));
                self.next_frame_at += frame_duration;
            }
            if !front.ended || !front.frames.is_empty() {
                return;
            }
            if front.started {
                tracing::debug!(
                    lmr = self.lmr.0,
                    channel = self.id.0,
                    burst = ?front.burst,
                    "the transmission to radios ends"
                );
                send(Command::End(self.id));
            }
            self.queue.pop_front();
            self.next_frame_at = self.next_frame_at.max(now);
        }
    }
}
