//! Transmissions to radios: one after another, a frame every 20 ms.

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
    /// Each with whether it is spare.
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
    beat: Instant,
}

impl Channel {
    pub(super) fn new(now: Instant, sink: &RadioSink) -> Self {
        Self { lmr: sink.lmr, id: sink.channel, queue: VecDeque::new(), beat: now }
    }

    pub(super) fn push(
        &mut self,
        now: Instant,
        burst: BurstId,
        talker: &Talker,
        frame: Frame,
        spare: bool,
    ) {
        if self.poll_timeout().is_none() {
            self.beat = self.beat.max(now);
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

    pub(super) fn end(&mut self, burst: BurstId) {
        self.queue.iter_mut().filter(|t| t.burst == burst).for_each(|t| t.ended = true);
    }

    pub(super) fn cut(&mut self, burst: BurstId) {
        self.queue.iter_mut().filter(|t| t.burst == burst).for_each(|t| t.frames.clear());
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
        self.queue.front().filter(|front| !front.frames.is_empty()).map(|_| self.beat)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, outputs: &mut VecDeque<Output>) {
        let mut backlog = self.backlog();
        let mut send = |command| outputs.push_back(Output::Radio(self.lmr, command));
        while let Some(front) = self.queue.front_mut() {
            while self.beat <= now
                && let Some((frame, spare)) = front.frames.pop_front()
            {
                backlog -= 1;
                let frame_duration = frame.codec().frame_duration();
                if spare && frame_duration * backlog as u32 > TOLERATED_BACKLOG {
                    continue;
                }
                if !std::mem::replace(&mut front.started, true) {
                    send(Command::Start(self.id, front.talker.clone()));
                }
                send(Command::Frame(self.id, frame));
                self.beat += frame_duration;
            }
            if !front.ended || !front.frames.is_empty() {
                return;
            }
            if front.started {
                send(Command::End(self.id));
            }
            self.queue.pop_front();
            self.beat = self.beat.max(now);
        }
    }
}
