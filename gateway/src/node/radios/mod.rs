//! The radio side of a node: it turns MCPTT flows into adapter commands, and adapter events into
//! flows (TS 23.283).
//!
//! To the [`System`], each radio is one more local client, which is invited, answers, calls and asks
//! for the floor. [`Interworking`] plays all of those clients. It is the same for DMR, P25 and
//! analog, since an adapter has already turned its protocol into [`Event`]s.
//!
//! # From a radio's key-up to its floor request
//!
//! 1. The adapter reports `Event::KeyUp`, and [`Interworking::handle_event`] passes it on. The speech
//!    itself never comes here. The speech path buffers it, until it is routed or discarded.
//! 2. `key_up.rs` records a `Transmission`, and asks `addressing.rs` which leg it belongs on. If it
//!    belongs on none, `origination.rs` may start a call for it.
//! 3. `uplink/mod.rs` queues the transmission in its call, as an `Uplink`.
//! 4. **`uplink/floor.rs` sends the Floor Request**, in the radio's name, and handles the answer. The
//!    `System` arbitrates if this node hosts the call, and otherwise passes the request to the host.
//! 5. After a grant, [`Output::RoutesChanged`] makes the node ask `routes.rs` for the call's new
//!    routes, and the buffered speech is played from its first frame.
//! 6. When the last frame has been played, `end_uplink` releases the floor.
//!
//! # The other files
//!
//! | Subject | Files |
//! |---|---|
//! | Calls to radios | `invitation`, `pending_invitation`, and `downlink` for who is talking |
//! | Calls from radios | `dial`, `origination` |
//! | What a call holds | `leg`, `radio_call/`, `pool`, `channel` |
//! | Standing groups | `standing`, and `relay` for when MCPTT does not carry the speech |
//! | From radio to radio | `radio_to_radio`, `relay` |
//! | Emergencies | `emergency/` and `upgrade` from radios, `alert` and `tone` towards them |
//! | Systems and users | `lmr`, `identity`, `presence`, `settings`, `reconfigure` |
//! | Logs and metrics | `reasons`, `metrics` |

mod addressing;
mod alert;
mod channel;
mod dial;
mod downlink;
mod emergency;
mod identity;
mod invitation;
mod key_up;
mod leg;
mod lmr;
mod metrics;
mod origination;
mod pending_invitation;
mod pool;
mod presence;
mod radio_call;
mod radio_to_radio;
mod reasons;
mod reconfigure;
mod relay;
mod routes;
pub(crate) mod settings;
mod standing;
mod timer;
mod tone;
mod transmission;
mod upgrade;
mod uplink;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Instant,
};

use iwf_common::Timers;
use iwf_speech::plan::{BridgeId, Feed, LmrId, Plan, RadioStream, ToneId};
use iwf_telemetry::Metrics;
use lmr_adapters::{Command, Event};
use mcptt_core::{
    CallId, LegId, McpttId, floor,
    flow::{Flow, ReleaseReason},
    system::System,
};

pub(crate) use self::identity::Identities;
use self::{
    alert::CallAlerts,
    channel::{Address, Channels},
    emergency::{AcknowledgedAlarm, Emergency},
    identity::Subscriber,
    leg::{RadioLeg, State},
    lmr::Lmr,
    origination::Origin,
    pending_invitation::HostChecks,
    presence::Radio,
    radio_call::RadioCall,
    relay::Relay,
    settings::{Dial, Settings, StandingGroup, Trigger},
    timer::Timer,
    tone::Tone,
    transmission::Transmission,
    uplink::Uplink,
};
use crate::node::intake::Intake;

/// What the node is to do for the radio side.
#[derive(Debug, PartialEq)]
pub(crate) enum Output {
    /// Send this to the adapter of that LMR system.
    Command(LmrId, Command),
    /// Drop the buffered speech of this feed, and any more that comes.
    Discard(Feed),
    /// Plan this call's speech again, since [`Interworking::routes`] has changed for it.
    RoutesChanged(CallId),
    /// Apply the plan of a tone or a relay, which belong to no call. An empty plan ends it.
    Plan(BridgeId, Plan),
}

/// The radios of a node, as local users of its [`System`]. It has no socket and no clock.
///
/// Its methods are of four kinds:
///
/// 1. **Inputs.** From the system come [`handle_flow`](Self::handle_flow),
///    [`handle_floor`](Self::handle_floor) and [`handle_message`](Self::handle_message), for the
///    users that it [`serves`](Self::serves). From an adapter come
///    [`handle_event`](Self::handle_event) and
///    [`handle_adapter_failure`](Self::handle_adapter_failure). The speech path reports through
///    [`handle_speech`](Self::handle_speech), [`handle_radio_speech`](Self::handle_radio_speech),
///    [`handle_drained`](Self::handle_drained) and [`handle_tone_ended`](Self::handle_tone_ended),
///    and the clock through [`handle_timeout`](Self::handle_timeout).
/// 2. **Outputs**, which are polled: see below.
/// 3. **Questions**, such as [`routes`](Self::routes) and [`has_unfinished_work`](Self::has_unfinished_work). They
///    change nothing.
/// 4. **Control**: [`set_intake`](Self::set_intake), and the two steps of
///    [`reconfigure`](Self::reconfigure).
///
/// An input acts on the `System` that it is given, as a client's request would. The system queues
/// its answers, so no input is ever entered twice. After each input, the node must:
///
/// 1. Deliver the system's outputs, and check the legs that
///    [`poll_leg_to_check`](Self::poll_leg_to_check) names, until neither has any left. Either may be a
///    further input here.
/// 2. Drain [`poll_output`](Self::poll_output), and keep the order. Doing this second lets all the
///    legs of one invitation or release make one command to the adapter. A channel's `Open` comes
///    before any plan that uses the channel.
/// 3. Ask [`poll_timeout`](Self::poll_timeout) again, since any input may have moved it.
///
/// `now` must never go backwards. An input about a leg, stream or LMR system that is gone is
/// ignored, because reports from other threads can cross its removal.
#[derive(Debug, Default)]
pub(crate) struct Interworking {
    // From the configuration.
    identities: Identities,
    config: Config,
    lmrs: BTreeMap<LmrId, Lmr>,
    /// The radios that have been heard.
    radios: BTreeMap<Subscriber, Radio>,

    // Calls.
    legs: BTreeMap<LegId, RadioLeg>,
    /// A radio is in one call at a time, on this leg.
    leg_of_radio: BTreeMap<Subscriber, LegId>,
    /// Call requests that the system has refused, until its response says why.
    refused: BTreeMap<LegId, Origin>,
    checks: HostChecks,
    radio_calls: BTreeMap<CallId, RadioCall>,
    /// The call that each address carries.
    call_on: BTreeMap<Address, CallId>,
    channels: Channels,

    // Speech.
    /// Every transmission that is on the air, wanted or not, or whose speech is still to be played.
    transmissions: BTreeMap<RadioStream, Transmission>,
    /// Those of them that a call has taken.
    uplinks: BTreeMap<RadioStream, Uplink>,
    /// Those of them that may go to other radios without a call. One can be in both tables.
    relays: BTreeMap<RadioStream, Relay>,
    tones: BTreeMap<ToneId, Tone>,
    last_tone: u64,

    // Emergencies.
    /// Those of radios that have reached nobody yet.
    emergencies: BTreeMap<Origin, Emergency>,
    acknowledged_alarms: BTreeMap<Subscriber, AcknowledgedAlarm>,
    /// Emergency alerts to radios that have not acknowledged them yet.
    call_alerts: BTreeMap<Subscriber, CallAlerts>,

    intake: Intake,
    timers: Timers<Timer>,
    outputs: VecDeque<Output>,
}

/// The settings that are not those of one LMR system.
#[derive(Debug, Default)]
struct Config {
    /// The display names of users.
    names: BTreeMap<McpttId, Arc<str>>,
    triggers: Vec<Trigger>,
    groups: Vec<StandingGroup>,
    /// The gateway's own MCPTT ID, under which standing groups take part. A reload keeps it.
    proxy: Option<McpttId>,
}

impl Interworking {
    /// `proxy` is the gateway's own MCPTT ID. Every link is down until its adapter says otherwise.
    pub(crate) fn new(settings: Settings, proxy: Option<McpttId>, metrics: &Metrics) -> Self {
        let mut new = Self { config: Config { proxy, ..Config::default() }, ..Self::default() };
        new.take_settings(settings, metrics);
        new
    }

    /// The display name that the configuration gives `user`.
    pub(crate) fn name(&self, user: &McpttId) -> Option<&str> {
        self.config.names.get(user).map(|name| &**name)
    }

    /// Whether `user` is a radio, a channel or the gateway's own ID, so that their flows belong
    /// here.
    pub(crate) fn serves(&self, user: &McpttId) -> bool {
        self.config.proxy.as_ref() == Some(user) || self.identities.subscriber(user).is_some()
    }

    /// Takes a flow that the system sends to a radio on `leg`.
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
                if let Some(leg) = self.legs.get_mut(&leg) {
                    leg.floor_controlled = floor.is_some();
                }
            }
            Flow::LeaveRequest(request) if request.reason == ReleaseReason::ConnectionLost => {
                self.keep_for_next_call(now, leg);
                self.remove_leg(now, system, leg);
            }
            Flow::ReleaseRequest(_) | Flow::LeaveRequest(_) => self.remove_leg(now, system, leg),
            // A radio has no use for these, or they are never sent to a client.
            Flow::CallRequest(_)
            | Flow::RequestReturn(_)
            | Flow::Notify(_)
            | Flow::ModifyRequest(_)
            | Flow::PreconfiguredGroupUpdate(_)
            | Flow::Redirection(_)
            | Flow::Subscribe(_)
            | Flow::SubscribeResponse(_)
            | Flow::Roster(_)
            | Flow::ReleaseResponse(_)
            | Flow::LeaveResponse(_)
            | Flow::CriteriaUpdate(_)
            | Flow::Ringing => {}
            _ => tracing::debug!(%leg, "an unknown flow to a radio is ignored"),
        }
    }

    /// Takes a floor control message that the system sends to a radio on `leg`.
    pub(crate) fn handle_floor(
        &mut self,
        now: Instant,
        system: &mut System,
        leg: LegId,
        message: floor::Message,
    ) {
        self.with_floor(now, system, leg, |floor| floor.handle_message(now, message));
    }

    /// Takes an event from the adapter of the LMR system `id`.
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
                // Calls go on, since the link may return. Only relays stop sending to it.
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
            Event::PrivateCallsSupported => lmr.state.private_calls_confirmed = true,
            Event::Dropped(cause) => lmr.metrics.dropped(cause.label()),
            Event::Displaced(_) => lmr.metrics.dropped("displaced"),
            // Frames go straight from the adapter to the speech path.
            Event::Frame(..) => {}
            _ => tracing::debug!(lmr = %lmr.settings.name, "an unknown adapter event is ignored"),
        }
    }

    /// Ends all that used a failed adapter, whose next run knows nothing of its channels and
    /// streams.
    pub(crate) fn handle_adapter_failure(&mut self, now: Instant, system: &mut System, id: LmrId) {
        self.handle_event(now, system, id, Event::LinkDown);
        self.drop_transmissions_of(now, system, id);
        for call in self.radio_calls.keys().copied().collect::<Vec<_>>() {
            self.withdraw_addresses(
                now,
                system,
                call,
                |address| address.lmr == id,
                ReleaseReason::ConnectionLost,
            );
        }
        self.reopen_channels_of(id);
    }

    /// Runs every timer that is due. It may be called early.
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
                Timer::Playout(stream) => self.start_playout(now, system, stream),
                Timer::Held(stream) => self.offer_held_speech(now, system, stream),
                Timer::Relay(stream) => self.advance_relay(now, stream),
                Timer::Tone(tone) => self.advance_tone(now, system, tone),
                Timer::Emergency(origin) => self.run_emergency_round(now, system, origin),
                Timer::CallAlert(subscriber) => self.repeat_call_alert(now, system, subscriber),
                Timer::PendingInvitation(leg) => self.resume_invitation(now, system, leg),
                Timer::Handover(address) => self.reroute(address),
                Timer::HangTime(address) => self.release_channel(address),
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

    /// Sets which new calls radios may start, as the node drains or stops.
    pub(crate) fn set_intake(&mut self, intake: Intake) {
        self.intake = intake;
    }

    /// Whether stopping now would cut a relay off, or give up an emergency.
    pub(crate) fn has_unfinished_work(&self) -> bool {
        !self.relays.is_empty()
            || self.has_emergency()
            || !self.call_alerts.is_empty()
            || self.timers.is_running(&Timer::Acknowledged)
    }

    /// When [`Self::handle_timeout`] is next to be called.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.next_deadline()
    }

    /// The next thing to do. Changes to a channel's members come last, so that many make one
    /// command.
    pub(crate) fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front().or_else(|| self.next_channel_update())
    }

    /// The size of each table that calls fill.
    #[cfg(test)]
    pub(crate) fn inventory(&self) -> Vec<(&'static str, usize)> {
        vec![
            (
                "radio legs",
                self.legs.len()
                    + self.refused.len()
                    + self.leg_of_radio.len()
                    + self.checks.invitations.len(),
            ),
            ("radio calls", self.radio_calls.len() + self.call_on.len() + self.channels.open.len()),
            ("leases", self.lmrs.values().map(|lmr| lmr.state.pool.holders().len()).sum()),
            ("transmissions", self.transmissions.len() + self.uplinks.len() + self.relays.len()),
            ("emergencies", self.emergencies.len() + self.call_alerts.len()),
            ("tones", self.tones.len()),
        ]
    }

    fn command(&mut self, lmr: LmrId, command: Command) {
        self.outputs.push_back(Output::Command(lmr, command));
    }
}
