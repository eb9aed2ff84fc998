//! What the routes of one bridge share: its listeners, its clock and its outputs.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use lmr_adapters::{ChannelId, Frame};
use mcptt_core::LegId;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::{
    Environment, Output, Systems, Timer, channel::Channel, coder::CHIP_POLL, leg::Leg,
    timeline::Clock, transcoder::Transcoder,
};
use crate::{
    meters::DropCause,
    plan::{BridgeId, RadioSink},
};

const REPORT_INTERVAL: Duration = Duration::from_millis(200);

/// Names an unbroken run of one talker's speech.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct BurstId(u64);

/// Limits how often signalling is told that someone is talking.
#[derive(Debug, Default)]
pub(super) struct ReportLimiter(Option<Instant>);

impl ReportLimiter {
    pub(super) fn is_due(&mut self, now: Instant) -> bool {
        let due = self.0.is_none_or(|next| next <= now);
        if due {
            self.0 = Some(now + REPORT_INTERVAL);
        }
        due
    }
}

/// The part of a bridge that its routes work on. It is apart from them so that a route can be
/// borrowed beside it.
pub(super) struct Context {
    pub id: BridgeId,
    pub env: Arc<Environment>,
    pub systems: Systems,
    /// Boxed, because a `BTreeMap` allocates room for eleven values even if it holds one.
    pub legs: BTreeMap<LegId, Box<Leg>>,
    pub clock: Clock,
    pub rng: SmallRng,
    pub timers: Timers<Timer>,
    pub outputs: VecDeque<Output>,
    /// Only the channels that have something to send.
    channels: BTreeMap<ChannelId, Channel>,
    /// Transcoders whose talker has stopped, and that wait for a chip's last answers.
    finishing: Vec<Transcoder>,
    bursts: u64,
    /// The causes that have been logged. Each is logged once for a call, and then only counted.
    logged: Vec<DropCause>,
}

impl Context {
    pub(super) fn new(now: Instant, id: BridgeId, env: Arc<Environment>, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            id,
            env,
            systems: Systems::default(),
            legs: BTreeMap::new(),
            clock: Clock::new(now, rng.random()),
            rng,
            timers: Timers::default(),
            outputs: VecDeque::new(),
            channels: BTreeMap::new(),
            finishing: Vec::new(),
            bursts: 0,
            logged: Vec::new(),
        }
    }

    pub(super) fn new_burst(&mut self) -> BurstId {
        self.bursts += 1;
        BurstId(self.bursts)
    }

    pub(super) fn dropped(&mut self, cause: DropCause, count: usize) {
        if count == 0 {
            return;
        }
        tracing::trace!(cause = cause.label(), count, "speech dropped");
        self.env.meters.dropped(cause, count);
        if !self.logged.contains(&cause) {
            self.logged.push(cause);
            tracing::info!(cause = cause.label(), "speech dropped; more is only counted");
        }
    }

    /// Lets a transcoder whose talker has stopped play what it still holds.
    pub(super) fn finish(&mut self, now: Instant, mut transcoder: Transcoder) {
        transcoder.end(now, self);
        self.finishing.push(transcoder);
        self.poll_finishing(now);
    }

    /// Collects the answers for the transcoders in `finishing`, and forgets those that have all of
    /// theirs.
    pub(super) fn poll_finishing(&mut self, now: Instant) {
        let mut finishing = std::mem::take(&mut self.finishing);
        finishing.retain_mut(|transcoder| {
            transcoder.collect(now, self);
            transcoder.is_waiting()
        });
        self.timers.update(Timer::Finishing, (!finishing.is_empty()).then(|| now + CHIP_POLL));
        self.finishing = finishing;
    }

    /// Whether any of `burst` has yet to reach its listeners.
    pub(super) fn is_playing(&self, burst: BurstId) -> bool {
        self.finishing.iter().any(|transcoder| transcoder.burst() == burst)
            || self.channels.values().any(|channel| channel.holds(burst))
    }

    /// Queues a frame for radios. One that is `spare` may be cut out to catch up.
    pub(super) fn transmit(
        &mut self,
        now: Instant,
        burst: BurstId,
        sink: &RadioSink,
        frame: Frame,
        spare: bool,
    ) {
        let channel = self.channels.entry(sink.channel).or_insert_with(|| Channel::new(now, sink));
        if channel.backlog() >= self.env.settings.buffer_capacity(frame.codec().frame_duration()) {
            return self.dropped(DropCause::Overflow, 1);
        }
        channel.push(now, burst, &sink.talker, frame, spare);
        self.run_channel(now, sink.channel);
    }

    /// Ends `burst` on a channel once its frames are sent.
    pub(super) fn end_transmission(&mut self, now: Instant, id: ChannelId, burst: BurstId) {
        if let Some(channel) = self.channels.get_mut(&id) {
            channel.end(burst);
            self.timers.set(Timer::Channel(id), now);
        }
    }

    /// Ends `burst` at once on the channels that `chosen` picks.
    pub(super) fn cut(&mut self, now: Instant, burst: BurstId, chosen: impl Fn(ChannelId) -> bool) {
        for (&id, channel) in self.channels.iter_mut().filter(|(id, _)| chosen(**id)) {
            channel.cut(burst);
            self.timers.set(Timer::Channel(id), now);
        }
    }

    /// Ends `burst` at once for everyone.
    pub(super) fn abandon(&mut self, now: Instant, burst: BurstId) {
        self.finishing.retain(|transcoder| transcoder.burst() != burst);
        self.cut(now, burst, |_| true);
    }

    /// Sends what is due on a channel, and sets its timer.
    pub(super) fn run_channel(&mut self, now: Instant, id: ChannelId) {
        let Some(channel) = self.channels.get_mut(&id) else { return };
        channel.handle_timeout(now, &mut self.outputs);
        self.timers.update(Timer::Channel(id), channel.poll_timeout());
        if channel.is_idle() {
            self.channels.remove(&id);
        }
    }
}
