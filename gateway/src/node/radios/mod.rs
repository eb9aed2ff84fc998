//! Flows to adapter commands and back (TS 23.283).
//!
//! To the [`System`], each radio is one more local client: it is invited, answers, calls, and asks
//! for the floor. This module plays all those clients, and folds the legs of one call into one
//! [`Patch`].

mod alert;
mod channel;
mod clash;
mod downlink;
mod emergency;
mod identity;
mod invitation;
mod key_up;
mod leg;
mod metrics;
mod origination;
mod patch;
mod pool;
mod presence;
mod radio_to_radio;
mod reasons;
mod reconfigure;
mod relay;
mod routes;
pub(crate) mod settings;
mod standing;
mod tone;
mod transmission;
mod upgrade;
mod uplink;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Instant,
};

use iwf_common::Timers;
use iwf_speech::plan::{BridgeId, Feed, LmrId, Plan, RadioStream, ToneId};
use iwf_telemetry::Metrics;
use lmr_adapters::{Command, Event, Talkgroup, notice::NoticeLog};
use mcptt_core::{
    CallId, LegId, McpttId,
    floor::{self, ParticipantEvent},
    flow::{Flow, ReleaseReason, SessionType},
    system::System,
};

pub(crate) use self::identity::Identities;
use self::{
    alert::CallAlerts,
    channel::{OpenChannel, Way},
    clash::Clash,
    emergency::{AcknowledgedAlarm, Emergency},
    identity::Subscriber,
    leg::{RadioLeg, State},
    metrics::LmrMetrics,
    origination::Origin,
    patch::Patch,
    pool::Pool,
    presence::Radio,
    relay::Relay,
    settings::{Dial, LmrSettings, Reach, Settings, StandingGroup, Trigger},
    tone::Tone,
    transmission::Transmission,
    uplink::Uplink,
};
use crate::node::{intake::Intake, report};

#[derive(Debug, PartialEq)]
pub(crate) enum Output {
    Command(LmrId, Command),
    /// The feed's speech is to go no further.
    Discard(Feed),
    /// [`Interworking::routes`] has a new answer for this call.
    RoutesChanged(CallId),
    /// The plan of a tone or a relay, which belongs to no call.
    Plan(BridgeId, Plan),
}

#[derive(Debug)]
struct Lmr {
    settings: LmrSettings,
    link_up: bool,
    /// The adapter has reported that its far end has private calls.
    private_calls_confirmed: bool,
    pool: Pool,
    metrics: LmrMetrics,
    log: NoticeLog,
    /// The latest DTMF keys, with the time of the last.
    dtmf: Option<(String, Instant)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Floor(LegId),
    /// The next call alert, or the end of waiting for the last.
    Alert(LegId),
    /// The host has had its time to answer an upgrade.
    Upgrade(LegId),
    /// The stream has waited long enough for the floor.
    FloorWait(RadioStream),
    /// Time to see whether a caller's first words can be played.
    FirstWords(RadioStream),
    /// Time to offer emergency speech to a call again.
    Held(RadioStream),
    Relay(RadioStream),
    Tone(ToneId),
    /// The next attempt to reach someone.
    Emergency(Origin),
    /// The next call alert for an emergency alert, or the end of waiting for the last.
    CallAlert(Subscriber),
    /// Time to look again at an invitation that waits for a check.
    Clash(LegId),
    Handover(Way),
    HangTime(Way),
    StandingGroups,
    /// The pause between attempts to join chat groups is over.
    ChatGroups,
    /// A repeat of this radio's alarm is from now on a new alarm.
    AlarmRepeats(Subscriber),
    /// No further DTMF key has come.
    Dtmf(LmrId),
    /// The adapter has had its time to send the latest acknowledgement of an alarm.
    Acknowledged,
}

#[derive(Debug, Default)]
pub(crate) struct Interworking {
    identities: Identities,
    names: BTreeMap<McpttId, Arc<str>>,
    triggers: Vec<Trigger>,
    groups: Vec<StandingGroup>,
    /// The ID under which standing groups take part.
    proxy: Option<McpttId>,
    lmrs: BTreeMap<LmrId, Lmr>,
    radios: BTreeMap<Subscriber, Radio>,
    legs: BTreeMap<LegId, RadioLeg>,
    /// Requests that were refused before they had a call, until the response says why.
    refused: BTreeMap<LegId, Origin>,
    /// A radio is in one call at a time.
    engaged: BTreeMap<Subscriber, LegId>,
    patches: BTreeMap<CallId, Patch>,
    /// The call that each talkgroup, or each channel without addresses, carries.
    carrying: BTreeMap<Way, CallId>,
    channels: BTreeMap<Way, OpenChannel>,
    /// Channels whose adapter is still to be told who is on them now.
    stale_channels: BTreeSet<Way>,
    last_channel: u64,
    /// Every transmission that is on the air, wanted or not, or whose speech is still to be played.
    transmissions: BTreeMap<RadioStream, Transmission>,
    uplinks: BTreeMap<RadioStream, Uplink>,
    relays: BTreeMap<RadioStream, Relay>,
    tones: BTreeMap<ToneId, Tone>,
    last_tone: u64,
    emergencies: BTreeMap<Origin, Emergency>,
    acknowledged_alarms: BTreeMap<Subscriber, AcknowledgedAlarm>,
    call_alerts: BTreeMap<Subscriber, CallAlerts>,
    clashes: BTreeMap<LegId, Clash>,
    /// Legs to hosts that the node is still to check.
    doubted: BTreeSet<LegId>,
    intake: Intake,
    timers: Timers<Timer>,
    outputs: VecDeque<Output>,
}

impl Interworking {
    pub(crate) fn new(settings: Settings, proxy: Option<McpttId>, metrics: &Metrics) -> Self {
        let mut new = Self { proxy, ..Self::default() };
        new.take_settings(settings, metrics);
        new
    }

    pub(crate) fn name(&self, user: &McpttId) -> Option<&str> {
        self.names.get(user).map(|name| &**name)
    }

    pub(crate) fn links(&self) -> Vec<report::Link> {
        let link = |lmr: &Lmr| {
            let lease = |&talkgroup: &Talkgroup| report::Lease {
                talkgroup: talkgroup.0,
                call: lmr.pool.holder_of(talkgroup).map(|call| call.0),
            };
            report::Link {
                name: lmr.settings.name.to_string(),
                kind: lmr.settings.kind.to_owned(),
                up: lmr.link_up,
                pool: lmr.settings.pool.iter().map(lease).collect(),
            }
        };
        self.lmrs.values().map(link).collect()
    }

    /// Whether `user` is on the radio side.
    pub(crate) fn serves(&self, user: &McpttId) -> bool {
        self.proxy.as_ref() == Some(user) || self.identities.subscriber(user).is_some()
    }

    /// A flow from the system to a radio.
    pub(crate) fn handle_flow(
        &mut self,
        now: Instant,
        system: &mut System,
        leg: LegId,
        flow: Flow,
    ) {
        match flow {
            Flow::Invitation(request) => self.handle_invitation(now, system, leg, request, None),
            Flow::CallResponse(response) => self.handle_call_response(now, system, leg, response),
            Flow::ModifyResponse(response) => {
                self.handle_modify_response(now, system, leg, response.result.ok())
            }
            Flow::CallTypeUpdate(update) => self.handle_call_type(leg, update.call_type.urgency()),
            Flow::FloorControl(floor) => {
                self.legs.entry(leg).and_modify(|leg| leg.floor_controlled = floor.is_some());
            }
            Flow::LeaveRequest(request) if request.reason == ReleaseReason::ConnectionLost => {
                self.keep_for_next_call(now, leg);
                self.remove_leg(now, system, leg);
            }
            Flow::ReleaseRequest(_) | Flow::LeaveRequest(_) => self.remove_leg(now, system, leg),
            _ => {}
        }
    }

    /// A floor control message from the system to a radio.
    pub(crate) fn handle_floor(
        &mut self,
        now: Instant,
        system: &mut System,
        leg: LegId,
        message: floor::Message,
    ) {
        self.with_floor(now, system, leg, |floor| floor.handle_message(now, message));
    }

    pub(crate) fn handle_event(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LmrId,
        event: Event,
    ) {
        let Some(lmr) = self.lmrs.get_mut(&id) else { return };
        let stream = |stream| RadioStream { lmr: id, id: stream };
        let subscriber = |radio| Subscriber { lmr: id, radio: Some(radio) };
        match event {
            Event::LinkUp => {
                lmr.set_link(true);
                self.reopen_channels_of(id);
                self.review_standing_groups(now);
            }
            Event::LinkDown => {
                lmr.set_link(false);
                self.replan_relays();
            }
            Event::KeyUp(id, key_up) => self.handle_key_up(now, system, stream(id), key_up),
            Event::Emergency(id) => self.handle_late_emergency(now, system, stream(id)),
            Event::CallPriority(talkgroup, priority) => {
                self.handle_call_priority(now, system, id, talkgroup, priority)
            }
            Event::KeyDown(id, cause) => self.handle_key_down(now, stream(id), cause),
            Event::Heard { radio, site } => self.handle_heard(now, system, subscriber(radio), site),
            Event::Located(radio, position) => {
                self.handle_located(now, system, subscriber(radio), position)
            }
            Event::Alert { from, to } => {
                self.handle_dial(now, system, subscriber(from), &Dial::Id(to))
            }
            Event::Query { from, to, query } => self.handle_query(now, id, (from, to), query),
            Event::Dtmf(key) => self.handle_dtmf(now, system, id, key),
            Event::AlertAcknowledged(radio) => {
                self.handle_acknowledgement(now, system, subscriber(radio));
                self.end_call_alerts(now, system, subscriber(radio), Ok(()));
            }
            Event::EmergencyAlarm(radio, talkgroup) => {
                self.handle_alarm(now, system, subscriber(radio), talkgroup)
            }
            Event::HungUp(channel) => self.handle_hang_up(now, system, channel),
            Event::Deregistered(radio) => self.handle_deregistered(now, system, subscriber(radio)),
            Event::PrivateCallsSupported => lmr.private_calls_confirmed = true,
            Event::Dropped(cause) => lmr.metrics.dropped(cause.label()),
            Event::Displaced(_) => lmr.metrics.dropped("displaced"),
            _ => {}
        }
    }

    /// The adapter has failed, and its next run knows nothing of this one's channels and streams.
    pub(crate) fn handle_adapter_failure(&mut self, now: Instant, system: &mut System, id: LmrId) {
        self.handle_event(now, system, id, Event::LinkDown);
        self.drop_transmissions_of(now, system, id);
        for call in self.patches.keys().copied().collect::<Vec<_>>() {
            self.vacate(now, system, call, |(lmr, _)| lmr == id, ReleaseReason::ConnectionLost);
        }
        self.reopen_channels_of(id);
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, system: &mut System) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Floor(leg) => {
                    self.with_floor(now, system, leg, |floor| floor.handle_timeout(now))
                }
                Timer::Alert(leg) => self.alert(now, system, leg),
                Timer::Upgrade(leg) => self.handle_upgrade_timeout(now, system, leg),
                Timer::FloorWait(stream) => {
                    self.end_uplink(now, system, stream, uplink::Outcome::Unanswered)
                }
                Timer::FirstWords(stream) => self.play_when_heard(now, system, stream),
                Timer::Held(stream) => self.offer_again(now, system, stream),
                Timer::Relay(stream) => self.advance_relay(now, stream),
                Timer::Tone(tone) => self.advance_tone(now, system, tone),
                Timer::Emergency(origin) => self.run_emergency_round(now, system, origin),
                Timer::CallAlert(subscriber) => self.repeat_call_alert(now, system, subscriber),
                Timer::Clash(leg) => self.resume_invitation(now, system, leg),
                Timer::Handover(way) => self.reroute(way),
                Timer::HangTime(way) => self.release_channel(way),
                Timer::StandingGroups | Timer::ChatGroups => {
                    self.restore_talkgroups(now);
                    self.join_chat_groups(now, system);
                }
                Timer::AlarmRepeats(subscriber) => _ = self.acknowledged_alarms.remove(&subscriber),
                Timer::Dtmf(lmr) => self.drop_dtmf(now, lmr),
                Timer::Acknowledged => {}
            }
        }
    }

    pub(crate) fn set_intake(&mut self, intake: Intake) {
        self.intake = intake;
    }

    /// Whether stopping now would cut a relay off, or give up an emergency.
    pub(crate) fn is_needed(&self) -> bool {
        !self.relays.is_empty()
            || self.has_emergency()
            || !self.call_alerts.is_empty()
            || self.timers.is_running(&Timer::Acknowledged)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front().or_else(|| self.next_channel_update())
    }

    /// The size of each table that calls fill.
    #[cfg(test)]
    pub(crate) fn inventory(&self) -> Vec<(&'static str, usize)> {
        vec![
            (
                "radio legs",
                self.legs.len() + self.refused.len() + self.engaged.len() + self.clashes.len(),
            ),
            ("patches", self.patches.len() + self.carrying.len() + self.channels.len()),
            ("leases", self.lmrs.values().map(|lmr| lmr.pool.holders().len()).sum()),
            ("transmissions", self.transmissions.len() + self.uplinks.len() + self.relays.len()),
            ("emergencies", self.emergencies.len() + self.call_alerts.len()),
            ("tones", self.tones.len()),
        ]
    }

    fn command(&mut self, lmr: LmrId, command: Command) {
        self.outputs.push_back(Output::Command(lmr, command));
    }

    /// Lets a leg's floor participant act, and carries out what follows.
    fn with_floor(
        &mut self,
        now: Instant,
        system: &mut System,
        id: LegId,
        act: impl FnOnce(&mut floor::Participant),
    ) {
        let Some(RadioLeg { floor: Some(floor), call, .. }) = self.legs.get_mut(&id) else {
            return;
        };
        act(floor);
        self.timers.update(Timer::Floor(id), floor.poll_timeout());
        while let Some(message) = floor.poll_transmit() {
            system.handle_floor(now, id, message);
        }
        let call = *call;
        for event in std::iter::from_fn(|| floor.poll_event()).collect::<Vec<_>>() {
            match event {
                ParticipantEvent::Taken(taken, _) => self.handle_taken(now, call, id, taken),
                ParticipantEvent::Idle => self.handle_idle(call, id),
                verdict => self.handle_verdict(now, system, call, id, &verdict),
            }
        }
    }
}

impl Lmr {
    /// Whether a call of this type is addressed to each of its radios, and not to a talkgroup.
    fn calls_radio_privately(&self, session_type: SessionType) -> bool {
        let can = &self.settings.capabilities;
        let is_supported = self.private_calls_confirmed || !can.private_calls_unconfirmed;
        can.private_calls
            && (self.settings.reach == Reach::Private
                || session_type == SessionType::Private && is_supported)
    }

    /// Whether a private call is a session that is set up before anyone talks, as on P25. A radio
    /// then has one at a time, and cannot address its transmissions to anyone else.
    fn sets_up_private_calls(&self) -> bool {
        let can = &self.settings.capabilities;
        can.private_calls && can.floor_control && can.signals_between_radios
    }

    fn set_link(&mut self, up: bool) {
        if std::mem::replace(&mut self.link_up, up) != up {
            self.metrics.link_up.set(u8::from(up));
            match up {
                true => tracing::info!(lmr = %self.settings.name, "link up"),
                false => tracing::warn!(lmr = %self.settings.name, "link down"),
            }
        }
    }
}
