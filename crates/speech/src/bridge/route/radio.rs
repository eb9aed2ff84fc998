//! A radio, or a tone, as the talker of a route.

use std::time::{Duration, Instant};

use lmr_adapters::{Codec, Frame};
use rand::Rng;

use super::Player;
use crate::{
    bridge::{
        Output,
        backlog::Backlog,
        coder::CoderSettings,
        context::{BurstId, Context, Reports},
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
    reports: Reports,
    /// When next to look whether the listeners have had everything.
    check: Option<Instant>,
}

impl RadioSource {
    pub(super) fn new(now: Instant, feed: Feed, player: &mut Player, cx: &mut Context) -> Self {
        let settings = cx.systems.get(&feed.stream().lmr).map_or(
            CoderSettings::plain(Codec::Pcm.into()),
            |system| CoderSettings {
                gain_db: system.gain_from_radios_db,
                vocoder: system.vocoder.clone(),
                ..CoderSettings::plain(system.codec.into())
            },
        );
        let backlog = Backlog::new(now, settings.coding.frame_duration());
        Self { feed: Some(feed), ..Self::start(now, settings, backlog, player, cx) }
    }

    pub(super) fn tone(now: Instant, steps: &[u16], player: &mut Player, cx: &mut Context) -> Self {
        Self::start(
            now,
            CoderSettings::plain(Codec::Pcm.into()),
            Backlog::tone(now, steps),
            player,
            cx,
        )
    }

    fn start(
        now: Instant,
        settings: CoderSettings,
        backlog: Backlog,
        player: &mut Player,
        cx: &mut Context,
    ) -> Self {
        let (burst, ssrc) = (cx.new_burst(), cx.rng.random());
        player.transcoder = Some(Transcoder::new(burst, ssrc, settings, cx.clock.start(now)));
        Self { feed: None, burst, backlog, reports: Reports::default(), check: None }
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
                self.check = self.backlog.is_over().then_some(now);
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.backlog.due().or(self.check)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, player: &mut Player, cx: &mut Context) {
        if self.poll_timeout().is_none_or(|due| due > now) {
            return;
        }
        if let Some(feed) = self.feed.filter(|_| self.reports.is_due(now)) {
            cx.outputs.push_back(Output::Event(MediaEvent::RadioSpeech(feed)));
        }
        if let Some(due) = self.backlog.due() {
            // A relay is less than a second behind, which is not worth taking frames out for.
            let catches_up = !matches!(cx.id, BridgeId::Relay(_));
            let (frame, behind) = (self.backlog.pop(), catches_up && self.backlog.is_behind());
            self.backlog.wait(player.play(now, due, frame, behind, cx));
            self.check = self.backlog.is_over().then_some(now);
            return;
        }
        player.finish(now, cx);
        self.check = cx.is_playing(self.burst).then(|| now + DRAIN_POLL);
        if self.check.is_none() {
            let event = self.feed.map_or(MediaEvent::ToneEnded(cx.id), MediaEvent::Drained);
            cx.outputs.push_back(Output::Event(event));
        }
    }
}
