//! Who talks to the radios of a call.
//!
//! The host sends Floor Taken, Floor Idle and speech on every leg, and the legs do not keep step.
//! [`Downlink`] folds them into one talker for the call. The host also sends a radio's own speech
//! back on the legs of the other radios. That echo is never played, since they hear it directly.

use std::time::{Duration, Instant};

use mcptt_core::{CallId, LegId, floor::Taken, system::System};

use super::{Interworking, Output, uplink::Uplink};

/// How long the host's copy of a radio's speech may trail the speech itself.
const ECHO_DELAY: Duration = Duration::from_millis(500);
/// The speech path reports speech every 200 ms. After this long without a report, it has ended.
const SILENCE: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Downlink {
    /// The MCPTT talker, and the leg that announced them. Only that leg's Floor Idle counts, since
    /// a slower leg's may be about the talker before.
    talker: Option<(LegId, Taken)>,
    /// Counts the talk bursts, so that the speech path can tell a new one from the last.
    pub burst: u64,
    /// The SSRC of the latest burst by a local radio, whose copies may still be arriving.
    pub echo: Option<u32>,
    /// Until then, RTP that no Floor Taken has announced is treated as such an echo.
    echo_until: Option<Instant>,
    /// When speech from MCPTT was last reported.
    heard_at: Option<Instant>,
}

impl Downlink {
    pub(super) fn talker(&self) -> Option<&Taken> {
        self.talker.as_ref().map(|(_, taken)| taken)
    }

    /// Whether the radios are hearing speech from MCPTT.
    pub(super) fn is_heard(&self, now: Instant) -> bool {
        self.heard_at.is_some_and(|at| now < at + SILENCE)
    }

    /// Whether nobody has the floor, and the last talker has been played.
    pub(super) fn is_silent(&self, now: Instant) -> bool {
        self.talker.is_none() && !self.is_heard(now) && self.echo_until.is_none_or(|it| it <= now)
    }

    /// A local radio has the floor, under `ssrc`.
    pub(super) fn yield_to_radio(&mut self, ssrc: Option<u32>) {
        self.talker = None;
        self.echo = ssrc;
    }

    /// If the leg that announced the talker has `gone`, its `successor` takes over.
    pub(super) fn replace_leg(&mut self, gone: LegId, successor: Option<LegId>) {
        if let Some((_, taken)) = self.talker.take_if(|(leg, _)| *leg == gone) {
            self.talker = successor.map(|leg| (leg, taken));
        }
    }
}

impl Interworking {
    /// Takes a Floor Taken from one leg of `call`.
    pub(super) fn handle_taken(&mut self, now: Instant, call: CallId, leg: LegId, taken: Taken) {
        let local = taken.user.as_ref().is_some_and(|user| self.serves(user));
        let Some(radio_call) = self.radio_calls.get_mut(&call) else { return };
        if let Some(user) = &taken.user {
            radio_call.add_talker(user);
        }
        let downlink = &mut radio_call.downlink;
        if local {
            downlink.yield_to_radio(taken.ssrc.or(downlink.echo));
        } else {
            match downlink.talker() {
                // Another leg has announced this talker already.
                Some(known) if (&known.user, known.ssrc) == (&taken.user, taken.ssrc) => return,
                // A talker who is named late is still the same talker (TS 23.283 10.13.3).
                Some(known) if known.user.is_none() => {}
                _ => downlink.burst += 1,
            }
            // Some hosts give every talker the same SSRC, so that SSRC no longer marks an echo.
            downlink.echo.take_if(|echo| taken.ssrc.is_none_or(|ssrc| ssrc == *echo));
            tracing::debug!(%call, talker = ?taken.user, "floor taken");
            downlink.talker = Some((leg, taken));
            self.yield_to_mcptt(now, call);
        }
        self.outputs.push_back(Output::RoutesChanged(call));
    }

    /// Takes a Floor Idle from one leg of `call`.
    pub(super) fn handle_idle(&mut self, call: CallId, leg: LegId) {
        let Some(radio_call) = self.radio_calls.get_mut(&call) else { return };
        if radio_call.downlink.talker.take_if(|(announcer, _)| *announcer == leg).is_some() {
            tracing::debug!(%call, %leg, "floor idle");
            self.outputs.push_back(Output::RoutesChanged(call));
        }
    }

    /// A local radio's burst is over, but the host's echo of it may still be arriving.
    pub(super) fn expect_echo(&mut self, now: Instant, call: CallId) {
        self.radio_calls
            .entry(call)
            .and_modify(|radio_call| radio_call.downlink.echo_until = Some(now + ECHO_DELAY));
    }

    /// The speech path reports RTP on the leg `from`. That keeps the talker from timing out, and
    /// stands in for a Floor Taken that was lost.
    pub(crate) fn handle_speech(&mut self, now: Instant, system: &mut System, from: LegId) {
        let Some((&call, radio_call)) =
            system.call_of(from).and_then(|call| self.radio_calls.get_key_value(&call))
        else {
            return;
        };
        let radio_legs = system.listeners(from).into_iter().find(|leg| self.legs.contains_key(leg));
        let Some(listener) = radio_legs else { return };
        let echo = self.find_uplink(call, Uplink::is_on_air).is_some()
            || radio_call.downlink.echo_until.is_some_and(|until| now < until);
        let leg = match radio_call.downlink.talker {
            Some((announcer, _)) => announcer,
            None if echo => return,
            None => listener,
        };
        self.with_floor(now, system, leg, |floor| floor.handle_speech_received(now));
        if let Some(radio_call) =
            self.radio_calls.get_mut(&call).filter(|it| it.downlink.talker.is_some())
        {
            radio_call.downlink.heard_at = Some(now);
            self.yield_to_mcptt(now, call);
        }
    }
}
