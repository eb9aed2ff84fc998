//! Who talks to the radios. Every leg of a call is told; this folds that into one answer.

use std::time::{Duration, Instant};

use mcptt_core::{CallId, LegId, floor::Taken, system::System};

use super::{Interworking, Output, uplink::Uplink};

/// How long the host's copy of a radio's speech may trail the speech itself.
const ECHO_DELAY: Duration = Duration::from_millis(500);
/// Speech is reported every 200 ms. After this long without a report, the radios have had it all.
const SILENCE: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Downlink {
    /// The talker, and the leg that announced them. Only that leg's Floor Idle counts, since the
    /// legs do not keep step.
    talker: Option<(LegId, Taken)>,
    /// Counts the talk bursts.
    pub burst: u64,
    /// The SSRC of the latest burst by a local radio, whose copies may still be arriving.
    pub echo: Option<u32>,
    /// Until then, RTP that no Floor Taken has announced is taken for such a copy.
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

    pub(super) fn replace_leg(&mut self, gone: LegId, successor: Option<LegId>) {
        if let Some((_, taken)) = self.talker.take_if(|(leg, _)| *leg == gone) {
            self.talker = successor.map(|leg| (leg, taken));
        }
    }
}

impl Interworking {
    pub(super) fn handle_taken(&mut self, now: Instant, call: CallId, leg: LegId, taken: Taken) {
        let local = taken.user.as_ref().is_some_and(|user| self.serves(user));
        let Some(patch) = self.patches.get_mut(&call) else { return };
        taken.user.iter().for_each(|user| patch.introduce(user));
        let downlink = &mut patch.downlink;
        if local {
            downlink.yield_to_radio(taken.ssrc.or(downlink.echo));
        } else {
            match downlink.talker() {
                Some(known) if (&known.user, known.ssrc) == (&taken.user, taken.ssrc) => return,
                // A talker who is named late is still the same talker (TS 23.283 10.13.3).
                Some(known) if known.user.is_none() => {}
                _ => downlink.burst += 1,
            }
            // Some hosts give every talker the same SSRC.
            downlink.echo.take_if(|echo| taken.ssrc.is_none_or(|ssrc| ssrc == *echo));
            tracing::debug!(%call, talker = ?taken.user, "floor taken");
            downlink.talker = Some((leg, taken));
            self.yield_to_mcptt(now, call);
        }
        self.outputs.push_back(Output::RoutesChanged(call));
    }

    pub(super) fn handle_idle(&mut self, call: CallId, leg: LegId) {
        let Some(patch) = self.patches.get_mut(&call) else { return };
        if patch.downlink.talker.take_if(|(announcer, _)| *announcer == leg).is_some() {
            self.outputs.push_back(Output::RoutesChanged(call));
        }
    }

    /// A local radio's burst is over.
    pub(super) fn await_stragglers(&mut self, now: Instant, call: CallId) {
        self.patches
            .entry(call)
            .and_modify(|patch| patch.downlink.echo_until = Some(now + ECHO_DELAY));
    }

    /// RTP is arriving on `from`. It keeps the talker known, and stands in for a lost Floor Taken.
    pub(crate) fn handle_speech(&mut self, now: Instant, system: &mut System, from: LegId) {
        let Some((&call, patch)) =
            system.call_of(from).and_then(|call| self.patches.get_key_value(&call))
        else {
            return;
        };
        let radio_legs = system.listeners(from).into_iter().find(|leg| self.legs.contains_key(leg));
        let Some(listener) = radio_legs else { return };
        let echo = self.find_uplink(call, Uplink::is_on_air).is_some()
            || patch.downlink.echo_until.is_some_and(|until| now < until);
        let leg = match patch.downlink.talker {
            Some((announcer, _)) => announcer,
            None if echo => return,
            None => listener,
        };
        self.with_floor(now, system, leg, |floor| floor.handle_speech_received(now));
        if let Some(patch) = self.patches.get_mut(&call).filter(|it| it.downlink.talker.is_some()) {
            patch.downlink.heard_at = Some(now);
            self.yield_to_mcptt(now, call);
        }
    }
}
