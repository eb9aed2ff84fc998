//! An emergency alarm is acknowledged when it has reached someone, and not before.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::{Duration, Instant},
};

use lmr_adapters::{RadioId, Talkgroup, dmr_homebrew::air::Csbk};
use mcptt_core::{McpttId, Urgency};

use super::{
    Invariant::{AlarmAcknowledged, AlarmReachedSomeone},
    has_joined, is_in,
};
use crate::node::simulation::{
    cast::{self, CLIENTS, FIRE, Host, Radio, STANDING, TRIGGER, client_id},
    configuration::Options,
    model::Criteria,
    world::{Step, World},
};

/// A radio sends its alarm so many times in all, unless it is acknowledged.
const ATTEMPTS: u32 = 3;
const REPEAT_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(in crate::node::simulation) struct Alarms {
    /// Those that their radios have heard no acknowledgement of.
    open: BTreeMap<Radio, Alarm>,
    /// The radios whose emergency someone has learnt of since they last cancelled it.
    reached: BTreeSet<Radio>,
    /// When a site last heard the tone of an alert.
    pub last_tone: Option<Instant>,
}

#[derive(Debug)]
struct Alarm {
    talkgroup: Talkgroup,
    pressed: Instant,
    attempts_left: u32,
    /// Its node has learnt of it.
    is_reported: bool,
    /// The node's file at the time.
    options: Options,
}

impl Alarms {
    pub(in crate::node::simulation) fn note_reported(&mut self, radio: Radio) {
        self.open.entry(radio).and_modify(|alarm| alarm.is_reported = true);
    }

    /// Someone has received this user's alert, or has answered their emergency call.
    pub(in crate::node::simulation) fn note_reached(&mut self, user: &McpttId) {
        self.reached.extend(Radio::of(user));
    }

    pub(in crate::node::simulation) fn cancel(&mut self, radio: Radio) {
        self.open.remove(&radio);
        self.reached.remove(&radio);
    }

    /// A node that restarts has lost the alarms, and is not expected to acknowledge them.
    pub(in crate::node::simulation) fn forget_node(&mut self, node: usize) {
        self.open.retain(|radio, _| radio.node() != node);
    }
}

impl World {
    pub(in crate::node::simulation) fn raise_alarm(&mut self, radio: Radio, talkgroup: Talkgroup) {
        let (pressed, options) = (self.now, self.options[radio.node()]);
        let alarm = Alarm { talkgroup, pressed, attempts_left: 0, is_reported: false, options };
        self.alarms.open.entry(radio).or_insert(alarm).attempts_left = ATTEMPTS;
        self.tally.count("radio alarms");
        self.repeat_alarm(radio);
    }

    pub(in crate::node::simulation) fn repeat_alarm(&mut self, radio: Radio) {
        let alarm = self.alarms.open.get_mut(&radio).filter(|alarm| alarm.attempts_left > 0);
        let (Some(alarm), Some(from)) = (alarm, radio.id) else { return };
        alarm.attempts_left -= 1;
        let csbk = Csbk::EmergencyAlarm { from, to: alarm.talkgroup };
        self.send_signal(radio, csbk);
        self.after(REPEAT_INTERVAL, Step::RepeatAlarm(radio));
    }

    /// Nothing acknowledges an acknowledgement, so where the link may have lost one, or the alarm
    /// itself, the user presses the button again.
    pub(in crate::node::simulation) fn repeat_lost_alarms(&mut self) {
        let may_be_lost = |(radio, alarm): &(&Radio, &Alarm)| {
            !alarm.is_reported
                || self.link_healthy_since(radio.site()).is_none_or(|since| since > alarm.pressed)
        };
        let lost = self.alarms.open.iter().filter(may_be_lost);
        for (radio, talkgroup) in lost.map(|(it, alarm)| (*it, alarm.talkgroup)).collect::<Vec<_>>()
        {
            self.raise_alarm(radio, talkgroup);
        }
    }

    /// A call alert does not say what it is for, so one to a desk counts for every alarm.
    pub(in crate::node::simulation) fn note_call_alert(&mut self, to: Radio) {
        if self.model.has_been_desk(to) {
            let Alarms { open, reached, .. } = &mut self.alarms;
            reached.extend(open.keys().filter(|radio| **radio != to));
        }
    }

    /// A tone does not say which alarm it is for either, so it counts for all.
    pub(in crate::node::simulation) fn note_alert_tone(&mut self) {
        self.alarms.last_tone = Some(self.now);
        self.alarms.reached.extend(self.alarms.open.keys());
    }

    /// The owner of a patched group answers for its members.
    pub(in crate::node::simulation) fn note_request_to_owner(
        &mut self,
        node: usize,
        from: SocketAddr,
        message: &[u8],
    ) {
        if self.alarms.open.is_empty() || node != cast::FIRE_NODE {
            return;
        }
        let text = str::from_utf8(message).unwrap();
        let is_urgent = ["alert-ind", "emergency-ind"].iter().any(|it| text.contains(it));
        if is_urgent && text.contains(FIRE) && !text.starts_with("SIP/2.0") {
            let is_its = |radio: &&Radio| {
                Host::at(from) == Some(Host::Node(radio.node()))
                    && text.contains(radio.user().as_str())
            };
            self.alarms.reached.extend(self.alarms.open.keys().filter(is_its));
        }
    }

    /// Notes whether another user is in an emergency call with the radio, or with its talkgroup.
    pub(in crate::node::simulation) fn look_for_listeners(&mut self, radio: Radio) {
        let (node, user) = (radio.node(), radio.user());
        let on_patch = self.alarms.open.get(&radio).is_some_and(|it| it.talkgroup == STANDING);
        let is_its = |call: &_| is_in(call, user) || (on_patch && is_in(call, cast::proxy(node)));
        let calls = self.calls_at(node).into_iter();
        let calls = calls.filter(|call| call.urgency == Urgency::Emergency && is_its(call));
        for group in calls.filter_map(|call| call.group) {
            let mut clients = self.clients.iter().flatten();
            let others = Radio::all().filter(|other| *other != radio).map(Radio::user);
            let proxies = (0..cast::DOMAINS.len()).filter(|it| *it != node).map(cast::proxy);
            let is_on_air = |other: &McpttId| {
                let calls = self.calls_at(cast::node_of(other));
                calls.iter().any(|it| it.group.as_ref() == Some(&group) && has_joined(it, other))
            };
            if clients.any(|client| client.groups().any(|it| *it == group))
                || others.chain(proxies).any(is_on_air)
            {
                self.alarms.reached.insert(radio);
            }
        }
    }

    /// A radio hears an acknowledgement from this address.
    pub(in crate::node::simulation) fn check_acknowledgement(
        &mut self,
        radio: Radio,
        from: RadioId,
    ) {
        if ![STANDING, TRIGGER].contains(&Talkgroup(from.0)) {
            return;
        }
        self.look_for_listeners(radio);
        if self.alarms.open.remove(&radio).is_none() {
            return;
        }
        self.tally.count("alarms acknowledged");
        if !self.alarms.reached.contains(&radio) {
            let what = format!("the alarm of {} is acknowledged, and nobody knows", radio.user());
            self.violate(AlarmReachedSomeone, what);
        }
    }

    /// The network has been quiet for long enough.
    pub(in crate::node::simulation) fn check_alarms(&mut self) {
        let overdue = self.alarms.open.iter().find_map(|(radio, alarm)| {
            let [then, now] = [alarm.options, self.options[radio.node()]];
            let is_for = |user: &McpttId| match then.emergency_trigger && now.emergency_trigger {
                true => self.model.meets(user, Criteria::DESK),
                false => {
                    let is_patched = alarm.talkgroup == STANDING && then.patched && now.patched;
                    is_patched && then == now && self.model.is_affiliated(user, FIRE)
                }
            };
            let someone =
                (0..CLIENTS).find(|&it| is_for(client_id(it)) && self.is_reachable(it))?;
            let (user, someone) = (radio.user(), client_id(someone));
            Some(format!("the alarm of {user} is unacknowledged, though {someone} can be reached"))
        });
        if let Some(what) = overdue {
            self.violate(AlarmAcknowledged, what);
        }
    }
}
