//! The acknowledgement of an emergency alarm, and the repeats of a radio that has missed it.

use std::time::{Duration, Instant};

use iwf_speech::plan::LmrId;
use lmr_adapters::{Command, Destination, RadioId, Talkgroup};
use mcptt_core::system::System;

use super::MAX_EMERGENCIES;
use crate::node::radios::{
    Interworking, Subscriber, Timer, channel::Address, origination::Origin, upgrade::Declaration,
};

/// A node that drains leaves the adapter this long to send an acknowledgement.
const ACKNOWLEDGEMENT_TIME: Duration = Duration::from_secs(2);
/// For this long after its acknowledgement, the same alarm is taken for a repeat.
const REPEAT_WINDOW: Duration = Duration::from_secs(10);

/// An alarm that has been acknowledged, and what it had brought about by then.
#[derive(Debug, Clone, Copy)]
pub(in crate::node::radios) struct AcknowledgedAlarm {
    talkgroup: Talkgroup,
    has_alert: bool,
    has_call: bool,
}

impl Interworking {
    pub(super) fn acknowledge_alarm(
        &mut self,
        now: Instant,
        lmr: LmrId,
        radio: RadioId,
        talkgroup: Talkgroup,
    ) {
        self.command(lmr, Command::AcknowledgeAlarm { radio, talkgroup });
        self.timers.set(Timer::Acknowledged, now + ACKNOWLEDGEMENT_TIME);
    }

    /// Remembers an alarm that has just been acknowledged, since the radio may not hear that.
    pub(super) fn expect_repeats(
        &mut self,
        now: Instant,
        system: &System,
        subscriber: Subscriber,
        talkgroup: Talkgroup,
    ) {
        if self.acknowledged_alarms.len() < MAX_EMERGENCIES {
            let alarm = self.state_of_alarm(system, subscriber, talkgroup);
            self.acknowledged_alarms.insert(subscriber, alarm);
            self.timers.set(Timer::AlarmRepeats(subscriber), now + REPEAT_WINDOW);
        }
    }

    /// Whether an alarm needs no more than another acknowledgement. It is a new alarm if someone
    /// has meanwhile ended the alert or the emergency call of the first.
    pub(super) fn is_repeated_alarm(
        &self,
        system: &System,
        subscriber: Subscriber,
        talkgroup: Talkgroup,
    ) -> bool {
        let Some(first) = self.acknowledged_alarms.get(&subscriber) else { return false };
        let present = self.state_of_alarm(system, subscriber, talkgroup);
        first.talkgroup == talkgroup
            && (present.has_alert || !first.has_alert)
            && (present.has_call || !first.has_call)
            && !self.is_unreached(subscriber)
    }

    fn state_of_alarm(
        &self,
        system: &System,
        subscriber: Subscriber,
        talkgroup: Talkgroup,
    ) -> AcknowledgedAlarm {
        let origin = Origin {
            subscriber,
            address: Address::new(subscriber.lmr, Destination::Talkgroup(talkgroup)),
        };
        let leg = self.leg_in_emergency(origin).and_then(|leg| self.legs.get(&leg));
        let declaration = leg.map(|leg| leg.declaration).unwrap_or_default();
        AcknowledgedAlarm {
            talkgroup,
            has_alert: self.identities.user(subscriber).is_some_and(|user| system.has_alert(&user)),
            has_call: !matches!(
                declaration,
                Declaration::None
                    | Declaration::Refused
                    | Declaration::Withdrawn
                    | Declaration::Cancelling
            ),
        }
    }
}
