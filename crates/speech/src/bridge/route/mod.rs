//! One talker and those who listen.
//!
//! A [`Route`] has two halves. Its input decides when each frame is due: `rtp` for a SIP leg, and
//! `radio` for a radio or a tone. Its [`Playout`] gives that frame to the transcoder.

mod radio;
mod rtp;

use std::time::{Duration, Instant};

use lmr_adapters::Frame;
use mcptt_core::LegId;

use self::{radio::RadioSource, rtp::RtpSource};
use super::{
    Timer,
    backlog::{ALERT_TONE, FAILURE_TONE},
    coder::{CHIP_POLL, CoderSettings},
    context::Context,
    leg::Packet,
    selector::Selector,
    transcoder::{Listeners, Transcoder},
};
use crate::{
    codec::{Coded, Coding},
    plan::{self, Feed, Source, Vocoder},
};

/// How long the last copies may lag behind the Floor Idle that follows them.
const LINGER: Duration = Duration::from_millis(100);
/// A frame that is played this long after it was due counts in `iwf_speech_late_frames_total`.
const LATE: Duration = Duration::from_millis(20);
/// One frame in this many goes into the histogram of delays.
const DELAY_SAMPLING: u32 = 10;

/// What makes a route the same from one plan to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum RouteKey {
    Leg(LegId),
    Copies(u64),
    Radio(Feed),
    Tone,
}

impl RouteKey {
    pub(super) fn of(source: &Source) -> Self {
        match *source {
            Source::Leg(leg) => Self::Leg(leg),
            Source::Copies { burst, .. } => Self::Copies(burst),
            Source::Radio(feed) => Self::Radio(feed),
            Source::FailureTone | Source::AlertTone => Self::Tone,
        }
    }
}

enum Input {
    Rtp(Box<RtpSource>),
    Radio(RadioSource),
}

/// The running form of a [`plan::Route`]. Each input ends by setting the route's timer anew.
pub(super) struct Route {
    input: Input,
    playout: Playout,
    /// It has left the plan, and ends at this time.
    lingers_until: Option<Instant>,
}

impl Route {
    /// `copies` is what the last route of copies played.
    pub(super) fn new(
        now: Instant,
        spec: plan::Route,
        copies: &Selector,
        cx: &mut Context,
    ) -> Self {
        let mut playout = Playout { spec: spec.clone(), transcoder: None, played: 0 };
        let input = match spec.source {
            Source::Leg(_) => Input::Rtp(Box::default()),
            Source::Copies { .. } => Input::Rtp(Box::new(RtpSource::after(copies.clone()))),
            Source::Radio(feed) => Input::Radio(RadioSource::new(now, feed, &mut playout, cx)),
            Source::FailureTone => {
                Input::Radio(RadioSource::tone(now, FAILURE_TONE, &mut playout, cx))
            }
            Source::AlertTone => Input::Radio(RadioSource::tone(now, ALERT_TONE, &mut playout, cx)),
        };
        let mut route = Self { input, playout, lingers_until: None };
        route.update(now, spec, cx);
        route
    }

    /// Follows the route's entry in a new plan. Radios that it no longer names stop hearing at
    /// once.
    pub(super) fn update(&mut self, now: Instant, spec: plan::Route, cx: &mut Context) {
        tracing::debug!(
            source = ?spec.source,
            legs = ?spec.legs,
            radios = spec.radios.len(),
            "a route is set"
        );
        if let Some(transcoder) = &mut self.playout.transcoder {
            transcoder.ssrc = spec.ssrc.unwrap_or(transcoder.ssrc);
            let has_left = |channel| spec.radios.iter().all(|sink| sink.channel != channel);
            cx.cut(now, transcoder.burst(), has_left);
        }
        (self.playout.spec, self.lingers_until) = (spec, None);
        self.assign(cx);
        if let Input::Rtp(source) = &mut self.input {
            source.update(now, &mut self.playout, cx);
        }
        self.set_timer(now, cx);
    }

    /// Works out anew who is sent what.
    pub(super) fn assign(&mut self, cx: &mut Context) {
        match &mut self.input {
            Input::Rtp(source) => source.assign(&mut self.playout, cx),
            Input::Radio(_) => self.playout.assign(&self.playout.clear_legs(cx), cx),
        }
    }

    pub(super) fn takes_copies_from(&self, leg: LegId) -> bool {
        matches!(&self.input, Input::Rtp(source) if source.takes_from(leg))
    }

    pub(super) fn only_buffers(&self) -> bool {
        matches!(&self.input, Input::Rtp(source) if source.only_buffers())
    }

    pub(super) fn handle_packet(&mut self, now: Instant, packet: Packet, cx: &mut Context) {
        if let Input::Rtp(source) = &mut self.input {
            source.handle_packet(now, packet, &mut self.playout, cx);
        }
        self.set_timer(now, cx);
    }

    pub(super) fn wants_frame(&self) -> bool {
        matches!(&self.input, Input::Radio(source) if source.wants_frame())
    }

    pub(super) fn handle_radio(&mut self, now: Instant, frame: Option<Frame>, cx: &mut Context) {
        if let Input::Radio(source) = &mut self.input {
            source.handle_frame(now, frame);
        }
        self.set_timer(now, cx);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) {
        if let Some(transcoder) = &mut self.playout.transcoder {
            transcoder.collect(now, cx);
        }
        match &mut self.input {
            Input::Rtp(source) => source.handle_timeout(now, &mut self.playout, cx),
            Input::Radio(source) => source.handle_timeout(now, &mut self.playout, cx),
        }
        self.set_timer(now, cx);
    }

    /// Whether `other` has neither this route's kind of source nor any of its listeners.
    pub(super) fn may_linger_beside(&self, other: &plan::Route) -> bool {
        let own = &self.playout.spec;
        !matches!(other.source, Source::Copies { .. })
            && !own.legs.iter().any(|leg| other.legs.contains(leg))
            && !own.radios.iter().any(|a| other.radios.iter().any(|b| a.channel == b.channel))
    }

    /// The route has left the plan, but its last packets may still be on their way.
    pub(super) fn linger(&mut self, now: Instant, cx: &mut Context) {
        self.lingers_until.get_or_insert(now + LINGER);
        self.set_timer(now, cx);
    }

    pub(super) fn has_lingered(&self, now: Instant) -> bool {
        self.lingers_until.is_some_and(|end| end <= now)
    }

    /// Ends the route. A route of copies returns its selector, which knows what has been played.
    pub(super) fn retire(mut self, now: Instant, cx: &mut Context) -> Option<Selector> {
        let key = RouteKey::of(&self.playout.spec.source);
        cx.timers.stop(&Timer::Route(key));
        match self.input {
            Input::Rtp(source) => {
                let selector = source.retire(now, &mut self.playout, cx);
                matches!(key, RouteKey::Copies(_)).then_some(selector)
            }
            Input::Radio(source) => {
                // A radio's route ends early only when the radio has lost the floor, so nothing
                // more of it is played.
                cx.abandon(now, source.burst());
                None
            }
        }
    }

    fn set_timer(&self, now: Instant, cx: &mut Context) {
        let input = match &self.input {
            Input::Rtp(source) => source.poll_timeout(),
            Input::Radio(source) => source.poll_timeout(),
        };
        let chips =
            self.playout.transcoder.as_ref().filter(|t| t.is_waiting()).map(|_| now + CHIP_POLL);
        let deadline = [input, chips, self.lingers_until].into_iter().flatten().min();
        cx.timers.update(Timer::Route(RouteKey::of(&self.playout.spec.source)), deadline);
    }
}

/// The listeners' end of a route.
struct Playout {
    spec: plan::Route,
    /// It exists while a burst is being played.
    transcoder: Option<Transcoder>,
    /// Counts frames, to sample their delay.
    played: u32,
}

impl Playout {
    /// The listening legs that can be sent speech in the clear.
    fn clear_legs(&self, cx: &Context) -> Vec<LegId> {
        let clear =
            |id: &LegId| cx.legs.get(id).is_some_and(|l| l.is_listening() && !l.is_encrypted());
        self.spec.legs.iter().copied().filter(clear).collect()
    }

    /// Makes `legs` and the route's radios the listeners of the transcoder.
    fn assign(&mut self, legs: &[LegId], cx: &Context) {
        let Some(transcoder) = &mut self.transcoder else { return };
        let mut groups = Vec::new();
        for (&id, leg) in legs.iter().filter_map(|id| cx.legs.get_key_value(id)) {
            let mode = leg.mode(cx.env.settings.amr_wb_mode);
            group_with(&mut groups, CoderSettings { mode, ..CoderSettings::plain(leg.coding()) })
                .legs
                .push(id);
        }
        for sink in &self.spec.radios {
            let Some(system) = cx.systems.get(&sink.lmr) else { continue };
            let coding = Coding::from(system.codec);
            // Systems that differ only in a vocoder which they do not use can share an encoder.
            let vocoder =
                if coding.needs_vocoder() { system.vocoder.clone() } else { Vocoder::Software };
            let settings =
                CoderSettings { coding, mode: 0, gain_db: system.gain_to_radios_db, vocoder };
            group_with(&mut groups, settings).radios.push(sink.clone());
        }
        transcoder.assign(groups, cx);
    }

    /// Plays the frame that was `due`, or conceals it, and returns the time until the next.
    fn play(
        &mut self,
        now: Instant,
        due: Instant,
        frame: Option<(Coded, Instant)>,
        behind: bool,
        cx: &mut Context,
    ) -> Duration {
        // Without a transcoder the burst is over, and a frame that still comes is not waited for.
        let Some(transcoder) = &mut self.transcoder else { return Duration::ZERO };
        if now > due + LATE {
            cx.env.meters.late.increment(1);
        }
        if let Some((_, arrival)) = frame
            && self.played.is_multiple_of(DELAY_SAMPLING)
            && RouteKey::of(&self.spec.source) != RouteKey::Tone
        {
            cx.env.meters.delay.record(now.saturating_duration_since(arrival));
        }
        self.played = self.played.wrapping_add(1);
        // The time at which it was due keeps the radios' pace even, however late this thread woke.
        transcoder.push(due, &frame.map_or(Coded::Missing, |(frame, _)| frame), cx);
        transcoder.pauses.interval(behind)
    }

    fn finish(&mut self, now: Instant, cx: &mut Context) {
        if let Some(transcoder) = self.transcoder.take() {
            cx.finish(now, transcoder);
        }
    }
}

/// The listeners with these settings. An empty group is added if there is none.
fn group_with(
    groups: &mut Vec<(CoderSettings, Listeners)>,
    settings: CoderSettings,
) -> &mut Listeners {
    let index = groups.iter().position(|(known, _)| *known == settings).unwrap_or_else(|| {
        groups.push((settings, Listeners::default()));
        groups.len() - 1
    });
    &mut groups[index].1
}
