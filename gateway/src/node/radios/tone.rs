//! Tones: one tells a radio that its call has failed, and one tells radios of an emergency alert.
//!
//! A tone never interrupts speech. A failure tone that finds its channel in use is dropped. An alert
//! tone waits for a pause, and starts over if speech interrupts it.

use std::time::{Duration, Instant};

use iwf_speech::plan::{BridgeId, Plan, RadioSink, RadioStream, Route, Source, ToneId};
use lmr_adapters::{Destination, RadioId, Talker};
use mcptt_core::{
    flow::{Alert, Refusal},
    system::System,
};

use super::{
    Interworking, Output, Subscriber, Timer, alert, channel::Address, origination::Origin,
};

/// A radio needs this long to turn from sending to receiving.
const TURNAROUND: Duration = Duration::from_millis(300);
/// A tone is ended after this long, even if the speech path has not reported its end.
const MAX_DURATION: Duration = Duration::from_secs(5);
/// How long an alert tone waits for a pause in the speech, and how often it looks for one.
const MAX_WAIT_FOR_PAUSE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(250);
/// How many alert tones may wait for one address.
const MAX_WAITING: usize = 8;

#[derive(Debug)]
pub(super) struct Tone {
    address: Address,
    /// The radio ID that it is sent from.
    from: RadioId,
    purpose: Purpose,
    is_playing: bool,
}

#[derive(Debug)]
enum Purpose {
    Failure {
        caller: Subscriber,
        /// The caller's transmission, whose end the tone waits for. A radio hears nothing while it
        /// talks.
        after: Option<RadioStream>,
    },
    Alert {
        alert: Box<Alert>,
        until: Instant,
        /// The alert has been reported as delivered, because its tone was played at another
        /// address.
        is_reported: bool,
    },
}

impl Tone {
    pub(super) fn is_alert(&self) -> bool {
        matches!(self.purpose, Purpose::Alert { .. })
    }

    /// The one radio that it is for.
    pub(super) fn listener(&self) -> Option<RadioId> {
        if let Purpose::Failure { caller, .. } = self.purpose { caller.radio } else { None }
    }

    fn is_for(&self, other: &Alert) -> bool {
        matches!(&self.purpose, Purpose::Alert { alert, .. } if alert::is_same(alert, other))
    }
}

impl Interworking {
    /// Schedules the tone for a call that has failed, unless the caller is to get one already.
    pub(super) fn play_failure_tone(&mut self, now: Instant, origin: Origin) {
        let Origin { subscriber: caller, address: Address { lmr, destination: addressed } } =
            origin;
        let is_its = |tone: &Tone| matches!(tone.purpose, Purpose::Failure { caller: its, .. } if its == caller);
        if self.tones.values().any(is_its) {
            return;
        }
        // A private call is answered privately, from the ID that was dialled.
        let (destination, from) = match (addressed, caller.radio) {
            (Destination::Radio(dialled), Some(radio)) => (Destination::Radio(radio), dialled),
            _ => (addressed, self.identities.shown_as(lmr, None)),
        };
        let own = self.keyed().find(|(stream, it)| it.origin(*stream).subscriber == caller);
        let after = own.map(|(stream, _)| stream);
        let id =
            self.add_tone(Address::new(lmr, destination), from, Purpose::Failure { caller, after });
        self.timers.update(Timer::Tone(id), after.is_none().then(|| now + TURNAROUND));
    }

    /// Schedules an alert's tone at each of `addresses`. The alert counts as delivered when the first of
    /// them has been played to the end.
    pub(super) fn play_alert_tones(
        &mut self,
        now: Instant,
        alert: &Alert,
        mut addresses: Vec<Address>,
    ) -> Result<(), Refusal> {
        // The alert is repeated while one of its tones still waits. That tone answers for the
        // repeat.
        if let Some(tone) = self.tones.values_mut().find(|tone| tone.is_for(alert)) {
            if let Purpose::Alert { is_reported, .. } = &mut tone.purpose {
                *is_reported = false;
            }
            return Ok(());
        }
        addresses.retain(|&address| {
            self.tones.values().filter(|it| it.address == address).count() < MAX_WAITING
        });
        if addresses.is_empty() {
            return Err(Refusal::TooManyOpen);
        }
        for address in addresses {
            let from = self.identities.shown_as(address.lmr, Some(alert.user()));
            let (alert, until) = (alert.clone().into(), now + MAX_WAIT_FOR_PAUSE);
            let id =
                self.add_tone(address, from, Purpose::Alert { alert, until, is_reported: false });
            self.timers.set(Timer::Tone(id), now);
        }
        Ok(())
    }

    pub(super) fn cancel_alert_tones(&mut self, now: Instant, cancel: &Alert) {
        let cancelled = self.tones.iter().filter(|(_, tone)| tone.is_for(cancel));
        for id in cancelled.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.remove_tone(now, id);
        }
    }

    fn add_tone(&mut self, address: Address, from: RadioId, purpose: Purpose) -> ToneId {
        self.last_tone += 1;
        self.tones
            .insert(ToneId(self.last_tone), Tone { address, from, purpose, is_playing: false });
        ToneId(self.last_tone)
    }

    /// The tone that is being played on `address`.
    pub(super) fn tone_on(&self, address: Address) -> Option<&Tone> {
        self.tones.values().find(|tone| tone.is_playing && tone.address == address)
    }

    /// Schedules the failure tones that have waited for `stream` to end.
    pub(super) fn start_tones_after(&mut self, now: Instant, stream: RadioStream) {
        for (&id, tone) in &self.tones {
            if matches!(tone.purpose, Purpose::Failure { after, .. } if after == Some(stream)) {
                self.timers.set(Timer::Tone(id), now + TURNAROUND);
            }
        }
    }

    /// Starts a tone whose timer has fired, lets it wait, or gives it up.
    pub(super) fn advance_tone(&mut self, now: Instant, system: &mut System, id: ToneId) {
        let Some(tone) = self.tones.get(&id) else { return };
        let address = tone.address;
        match tone.purpose {
            _ if tone.is_playing => self.end_tone(now, system, id, Err(Refusal::CannotAlert)),
            // It is not played over a call, or over another tone.
            Purpose::Failure { .. }
                if self.call_on.contains_key(&address) || self.is_used_outside_call(address) =>
            {
                self.remove_tone(now, id);
            }
            Purpose::Failure { .. } => self.start_tone(now, id, Source::FailureTone),
            Purpose::Alert { .. } if !self.is_link_up(address.lmr) => {
                self.end_tone(now, system, id, Err(Refusal::LinkDown))
            }
            Purpose::Alert { .. } if self.is_silent(now, address) => {
                self.start_tone(now, id, Source::AlertTone)
            }
            Purpose::Alert { until, .. } if now < until => {
                self.timers.set(Timer::Tone(id), now + POLL)
            }
            Purpose::Alert { .. } => self.end_tone(now, system, id, Err(Refusal::Busy)),
        }
    }

    /// Whether nobody talks on `address`, or is about to.
    fn is_silent(&self, now: Instant, address: Address) -> bool {
        self.radio_call_on(address).is_none_or(|radio_call| {
            radio_call.uplinks.is_empty() && radio_call.downlink.is_silent(now)
        }) && !self.is_used_outside_call(address)
            && !self.has_relay_on(address)
            && self.keyed().all(|(stream, it)| it.origin(stream).address != address)
    }

    fn start_tone(&mut self, now: Instant, id: ToneId, source: Source) {
        let Some(tone) = self.tones.get_mut(&id) else { return };
        tone.is_playing = true;
        tracing::debug!(tone = id.0, address = %tone.address, is_alert = tone.is_alert(), "tone started");
        let (address, talker) = (tone.address, Talker::new(tone.from));
        self.claim_channel(address);
        self.update_channel(address);
        self.reroute(address);
        let sink = self.channels.open.get(&address).map(|it| RadioSink {
            lmr: address.lmr,
            channel: it.id,
            talker,
        });
        let routes =
            vec![Route { source, ssrc: None, legs: Vec::new(), radios: Vec::from_iter(sink) }];
        self.outputs
            .push_back(Output::Plan(BridgeId::Announcement(id), Plan { legs: Vec::new(), routes }));
        self.timers.set(Timer::Tone(id), now + MAX_DURATION);
    }

    /// Speech needs `address`. A failure tone is given up, and an alert tone waits for the next pause.
    pub(super) fn silence_tone_on(&mut self, now: Instant, address: Address) {
        let playing =
            self.tones.iter().find(|(_, tone)| tone.is_playing && tone.address == address);
        match playing.map(|(&id, tone)| (id, tone.is_alert())) {
            Some((id, true)) => {
                self.stop_tone(now, id);
                self.timers.set(Timer::Tone(id), now + POLL);
            }
            Some((id, false)) => _ = self.remove_tone(now, id),
            None => {}
        }
    }

    /// The speech path has played a tone to its end.
    pub(crate) fn handle_tone_ended(
        &mut self,
        now: Instant,
        system: &mut System,
        bridge: BridgeId,
    ) {
        let BridgeId::Announcement(id) = bridge else { return };
        if let Some(tone) = self.tones.get(&id).filter(|tone| tone.is_playing) {
            let outcome =
                if self.is_link_up(tone.address.lmr) { Ok(()) } else { Err(Refusal::LinkDown) };
            self.end_tone(now, system, id, outcome);
        }
    }

    /// Removes a tone. An alert is reported by the first of its tones to succeed, or by the last to
    /// fail.
    fn end_tone(
        &mut self,
        now: Instant,
        system: &mut System,
        id: ToneId,
        outcome: Result<(), Refusal>,
    ) {
        let Some(Purpose::Alert { alert, is_reported: false, .. }) = self.remove_tone(now, id)
        else {
            return;
        };
        let mut others = self.tones.values_mut().filter(|tone| tone.is_for(&alert)).peekable();
        if outcome.is_err() && others.peek().is_some() {
            return;
        }
        for other in others {
            if let Purpose::Alert { is_reported, .. } = &mut other.purpose {
                *is_reported = true;
            }
        }
        alert::report(now, system, *alert, outcome);
    }

    fn remove_tone(&mut self, now: Instant, id: ToneId) -> Option<Purpose> {
        self.stop_tone(now, id);
        self.timers.stop(&Timer::Tone(id));
        self.tones.remove(&id).map(|tone| tone.purpose)
    }

    /// Stops the sound and releases the channel. The tone itself is kept.
    fn stop_tone(&mut self, now: Instant, id: ToneId) {
        let Some(tone) = self.tones.get_mut(&id).filter(|tone| tone.is_playing) else { return };
        tone.is_playing = false;
        let (address, is_alert) = (tone.address, tone.is_alert());
        self.outputs.push_back(Output::Plan(BridgeId::Announcement(id), Plan::default()));
        if is_alert {
            self.begin_handover(now, address);
            self.release_channel_later(now, address);
        } else {
            self.release_channel(address);
        }
    }
}
