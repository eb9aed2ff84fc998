//! A radio, or a tone, as the talker of a route.

use std::time::{Duration, Instant};

use lmr_adapters::{Codec, Frame};
use rand::Rng;

use super::Playout;
use crate::{
    bridge::{
        Output,
        backlog::Backlog,
        coder::CoderSettings,
        context::{BurstId, Context, ReportLimiter},
        transcoder::Transcoder,
    },
    plan::{BridgeId, Feed, MediaEvent},
};

/// After a radio's last frame, this is how often to look whether the listeners have had all of it.
const DRAIN_POLL: Duration = Duration::from_millis(10);

/// Plays the frames of a radio or a tone in real time, and reports when the last has been heard.
pub(super) struct RadioSource {
    /// `None` for a tone.
    feed: Option<Feed>,
    burst: BurstId,
    backlog: Backlog,
    reports: ReportLimiter,
    /// After the last frame: when next to look whether the listeners have had everything.
    drain_check: Option<Instant>,
}

impl RadioSource {
    pub(super) fn new(now: Instant, feed: Feed, playout: &mut Playout, cx: &mut Context) -> Self {
        let settings = cx.systems.get(&feed.stream().lmr).map_or(
            CoderSettings::plain(Codec::Pcm.into()),
            |system| CoderSettings {
                gain_db: system.gain_from_radios_db,
                vocoder: system.vocoder.clone(),
                ..CoderSettings::plain(system.codec.into())
            },
        );
        let backlog = Backlog::new(now, settings.coding.frame_duration());
        Self { feed: Some(feed), ..Self::start(now, settings, backlog, playout, cx) }
    }

    pub(super) fn tone(
        now: Instant,
        steps: &[u16],
        playout: &mut Playout,
        cx: &mut Context,
    ) -> Self {
        Self::start(
            now,
            CoderSettings::plain(Codec::Pcm.into()),
            Backlog::tone(now, steps),
            playout,
            cx,
        )
    }

    fn start(
        now: Instant,
        settings: CoderSettings,
        backlog: Backlog,
        playout: &mut Playout,
        cx: &mut Context,
    ) -> Self {
        let (burst, ssrc) = (cx.new_burst(), cx.rng.random());
        playout.transcoder = Some(Transcoder::new(burst, ssrc, settings, cx.clock.start(now)));
        Self { feed: None, burst, backlog, reports: ReportLimiter::default(), drain_check: None }
    }

    pub(super) fn burst(&self) -> BurstId {
        self.burst
    }

    pub(super) fn wants_frame(&self) -> bool {
        self.backlog.has_room()
    }

    pub(super) fn handle_frame(&mut self, now: Instant, frame: Option<Frame>) {
        match frame {
            Some(frame) => self.backlog.push(now, frame.into()),
            None => {
                self.backlog.end();
                self.drain_check = self.backlog.is_over().then_some(now);
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.backlog.due().or(self.drain_check)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, playout: &mut Playout, cx: &mut Context) {
        if self.poll_timeout().is_none_or(|due| due > now) {
            return;
        }
        if let Some(feed) = self.feed.filter(|_| self.reports.is_due(now)) {
            cx.outputs.push_back(Output::Event(MediaEvent::RadioSpeech(feed)));
        }
        if let Some(due) = self.backlog.due() {
            // A relay between radios is less than a second behind, which is not worth shortening
            // pauses for.
            let catches_up = !matches!(cx.id, BridgeId::Relay(_));
            let (frame, behind) = (self.backlog.pop(), catches_up && self.backlog.is_behind());
            self.backlog.wait(playout.play(now, due, frame, behind, cx));
            self.drain_check = self.backlog.is_over().then_some(now);
            return;
        }
        // The last frame has been played. Signalling holds the floor until it hears of that, so it
        // is told only when the last radio channel has sent it.
        playout.finish(now, cx);
        self.drain_check = cx.is_playing(self.burst).then(|| now + DRAIN_POLL);
        if self.drain_check.is_none() {
            let event = self.feed.map_or(MediaEvent::ToneEnded(cx.id), MediaEvent::Drained);
            tracing::debug!(?event, "all of it has been played");
            cx.outputs.push_back(Output::Event(event));
        }
    }
}
