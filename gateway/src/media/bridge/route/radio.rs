//! A radio, or a tone, as the talker of a route.

use std::time::Instant;

use lmr_adapters::Frame;
use rand::Rng;

use super::Player;
use crate::media::{
    bridge::{
        Output,
        backlog::Backlog,
        context::{BurstId, Context, Reports},
        transcoder::{Recipe, Transcoder},
    },
    codec::{Coding, FRAME},
    meters::DropCause,
    plan::{MediaEvent, RadioStream},
};

pub(super) struct RadioSource {
    /// `None` for a tone.
    stream: Option<RadioStream>,
    burst: BurstId,
    backlog: Backlog,
    reports: Reports,
    /// When next to look whether the listeners have had everything.
    check: Option<Instant>,
}

impl RadioSource {
    pub(super) fn new(
        now: Instant,
        stream: RadioStream,
        player: &mut Player,
        cx: &mut Context,
    ) -> Self {
        let recipe =
            cx.systems.get(&stream.lmr).map_or(Recipe::plain(Coding::Pcm), |system| Recipe {
                gain_db: system.gain_from_radios_db,
                vocoder: system.vocoder.clone(),
                ..Recipe::plain(system.codec.into())
            });
        Self { stream: Some(stream), ..Self::start(now, recipe, Backlog::new(now), player, cx) }
    }

    pub(super) fn failure_tone(now: Instant, player: &mut Player, cx: &mut Context) -> Self {
        Self::start(now, Recipe::plain(Coding::Pcm), Backlog::failure_tone(now), player, cx)
    }

    fn start(
        now: Instant,
        recipe: Recipe,
        backlog: Backlog,
        player: &mut Player,
        cx: &mut Context,
    ) -> Self {
        let (burst, ssrc) = (cx.new_burst(), cx.rng.random());
        player.transcoder = Some(Transcoder::new(burst, ssrc, recipe, cx.clock.start(now)));
        Self { stream: None, burst, backlog, reports: Reports::default(), check: None }
    }

    pub(super) fn burst(&self) -> BurstId {
        self.burst
    }

    pub(super) fn handle_frame(&mut self, now: Instant, frame: Option<Frame>, cx: &mut Context) {
        match frame {
            Some(_) if self.backlog.len() >= cx.env.settings.max_buffered_frames() => {
                cx.dropped(DropCause::Overflow, 1);
            }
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
        if let Some(stream) = self.stream.filter(|_| self.reports.is_due(now)) {
            cx.outputs.push_back(Output::Event(MediaEvent::RadioSpeech(stream)));
        }
        if let Some(due) = self.backlog.due() {
            let (frame, behind) = (self.backlog.pop(), self.backlog.is_behind());
            self.backlog.wait(player.play(now, due, frame, behind, cx));
            self.check = self.backlog.is_over().then_some(now);
            return;
        }
        player.finish(now, cx);
        self.check = cx.is_playing(self.burst).then(|| now + FRAME / 2);
        if self.check.is_none() {
            let event = self.stream.map_or(MediaEvent::ToneEnded(cx.id), MediaEvent::Drained);
            cx.outputs.push_back(Output::Event(event));
        }
    }
}
