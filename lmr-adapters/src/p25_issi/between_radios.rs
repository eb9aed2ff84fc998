//! Unit-to-unit calls from one radio to another, which the gateway connects as the called radio's
//! home.
//!
//! Such a call is two legs, each of which names the other radio as its `partner`. A radio has one
//! unit-to-unit call at a time, and whatever it says there goes to the other party of that call. So
//! this module also decides who gets a radio that is wanted twice:
//!
//! | The radio's call is with | Another radio calls | An MCPTT call wants it |
//! |---|---|---|
//! | The gateway | Busy | (Decided by the gateway) |
//! | A radio | Busy | The call between the radios ends |
//! | A radio, in an emergency | Busy | The radio leaves the MCPTT call |
//!
//! An emergency ends a normal call. Of two emergencies neither ends, and the radio hears both in
//! the call that it has.

use std::time::Instant;

use tracing::debug;

use super::{
    call::{LegId, Party},
    leg::{Leg, Release},
    reasons::{self, Refusal},
    rfss::Rfss,
    rtp_session::Role,
    unit_call::Alerting,
};
use crate::{Destination, Event, RadioId};

impl Rfss {
    /// A radio has at most one leg, whichever RFSS it is at.
    fn leg_of_radio(&self, radio: RadioId) -> Option<(LegId, &Leg)> {
        self.legs_of(Party::Unit(radio)).next().map(|(id, leg)| (*id, leg))
    }

    /// The radios that are connected to `radio`. It is called only when one of them talks, so it
    /// need not have a leg itself.
    fn radios_connected_to(&self, radio: RadioId) -> impl Iterator<Item = (RadioId, &Leg)> {
        self.unit_legs()
            .filter(move |(_, leg)| leg.setup.partner == Some(radio) && !leg.has_lost_partner())
            .filter_map(|(_, leg)| Some((leg.rtp.call.radio()?.radio, leg)))
    }

    pub(super) fn is_connected_to(&self, caller: RadioId, called: RadioId) -> bool {
        self.radios_connected_to(called).any(|(other, _)| other == caller)
    }

    /// The radio that is making an emergency call to `radio`, if there is one.
    pub(super) fn emergency_caller_of(&self, radio: RadioId) -> Option<RadioId> {
        self.radios_connected_to(radio).find(|(_, leg)| leg.is_emergency()).map(|(it, _)| it)
    }

    /// Whether `radio` is in a unit-to-unit call, or about to be, with anyone but `caller`.
    fn is_busy_for(&self, radio: RadioId, caller: RadioId) -> bool {
        match self.leg_of_radio(radio) {
            Some((_, leg)) => leg.setup.partner != Some(caller),
            None => {
                self.alerting.contains_key(&radio)
                    || self.channels.carries_call(Party::Unit(radio))
                    || self.radios_connected_to(radio).any(|(other, _)| other != caller)
            }
        }
    }

    /// Whether `radio` has a unit-to-unit call that is an emergency at either end.
    fn is_in_emergency_call(&self, radio: RadioId) -> bool {
        let Some((_, leg)) = self.leg_of_radio(radio) else { return false };
        let mut others = self.radios_connected_to(radio);
        leg.is_emergency() && !leg.has_lost_partner()
            || others.any(|(other, its)| leg.setup.partner == Some(other) && its.is_emergency())
    }

    /// The gateway has found that `caller` has called another radio. It says so again at each
    /// emergency transmission, since a call can become an emergency after it was connected.
    pub(super) fn connect_radios(&mut self, now: Instant, caller: RadioId, called: RadioId) {
        let leg = self.leg_of_radio(caller).map(|(_, leg)| leg);
        let (call, emergency, was_connected) = match (self.alerting.get(&caller), leg) {
            (Some(waiting), _) => (waiting.call, false, false),
            (None, Some(leg)) if leg.setup.partner == Some(called) => {
                (leg.rtp.call, leg.is_emergency(), true)
            }
            // Only a call that the radio has placed itself, and that is still unused, is connected.
            (None, Some(leg)) if !leg.ours && leg.rtp.call.last_talker.is_none() => {
                (leg.rtp.call, leg.is_emergency(), false)
            }
            (None, _) => return,
        };
        // The command may have crossed the radio's next call, which is to someone else.
        if call.destination() != Destination::Radio(called) || was_connected && !emergency {
            return;
        }
        // Only the called radio's home may pass the call on. Any other RFSS would send it back.
        let is_home =
            matches!(self.locate(now, called), Some((_, _, Role::CalledHomeToCalledServing)));
        if !is_home && !was_connected {
            return match emergency {
                // The call stays, because the gateway also takes its speech to MCPTT.
                true => self.shared.discard(now, call.id(), reasons::CALLEE_NOT_REGISTERED.reason),
                false => self.refuse_caller(now, caller, reasons::CALLEE_NOT_REGISTERED),
            };
        }
        if self.is_busy_for(called, caller) {
            if !emergency {
                return self.refuse_caller(now, caller, reasons::CALLEE_BUSY);
            }
            if !self.is_in_emergency_call(called) {
                self.free_for_emergency(now, called, caller);
            }
        }
        if was_connected {
            return;
        }
        debug!(%caller, %called, emergency, "connecting two radios");
        // The radio's new call has replaced the one that carried its MCPTT call. In an emergency it
        // stays in that call, which is to hear it too.
        if !emergency {
            self.report_leaving_call(caller);
        }
        self.handle_acknowledge(now, caller, called);
        self.each_leg(now, Party::Unit(caller), |leg, _| {
            (leg.setup.partner, leg.release) = (Some(called), Release::AfterHangTime);
        });
        // The called radio may still have its leg of their previous call, which then goes on.
        self.each_leg(now, Party::Unit(called), |leg, _| {
            if leg.setup.partner == Some(caller) && leg.has_lost_partner() {
                leg.release = Release::AfterHangTime;
            }
        });
    }

    /// A call with an availability check is still unanswered. A direct call has to be released.
    fn refuse_caller(&mut self, now: Instant, caller: RadioId, refusal: Refusal) {
        if let Some(Alerting { invite, .. }) = self.alerting.remove(&caller) {
            self.refuse(now, &invite, refusal);
        } else if let Some((id, _)) = self.leg_of_radio(caller) {
            self.shared.discard(now, id, refusal.reason);
            self.drop_leg(now, id, refusal.warning);
        }
    }

    /// Ends whatever normal call keeps `radio` from taking the emergency call of `caller`.
    fn free_for_emergency(&mut self, now: Instant, radio: RadioId, caller: RadioId) {
        let rivals = self.radios_connected_to(radio);
        let rivals = rivals.filter(|(other, leg)| *other != caller && !leg.is_emergency());
        for other in rivals.map(|(other, _)| other).collect::<Vec<_>>() {
            self.release_partner(now, other, Party::Unit(radio));
        }
        if !self.channels.is_emergency(Party::Unit(radio)) {
            self.report_leaving_call(radio);
        }
        if let Some((id, _)) = self.leg_of_radio(radio) {
            self.shared.discard(now, id, &reasons::UNIT_CALL_DISPLACED);
            self.drop_leg(now, id, "displaced by an emergency call");
        }
    }

    /// Takes `radio` out of the MCPTT call that has a channel to it, if there is one.
    fn report_leaving_call(&mut self, radio: RadioId) {
        let party = Party::Unit(radio);
        if let Some(channel) = self.channels.id_of(party)
            && self.channels.carries_call(party)
        {
            self.shared.event(Event::HungUp(channel));
        }
    }

    /// The gateway wants `radio` to hear `talker` in an MCPTT call. Ends the radio's call with
    /// another radio if that has to give way. Returns false if the radio cannot be had.
    pub(super) fn claim_for_call(&mut self, now: Instant, radio: RadioId, talker: RadioId) -> bool {
        let Some((id, leg)) = self.leg_of_radio(radio) else { return true };
        if leg.setup.partner.is_none_or(|partner| partner == talker) {
            return true;
        }
        if !self.is_in_emergency_call(radio) {
            self.shared.discard(now, id, &reasons::UNIT_CALL_DISPLACED);
            self.drop_leg(now, id, "displaced by an MCPTT call");
        } else if !self.channels.is_emergency(id.party) {
            self.report_leaving_call(radio);
            return false;
        }
        true
    }

    /// Whether speech that `talker` has addressed to `radio` may be played to it.
    pub(super) fn admits_radio(&mut self, now: Instant, radio: RadioId, talker: RadioId) -> bool {
        let partner = self.leg_of_radio(radio).map(|(_, leg)| leg.setup.partner);
        match partner {
            // This includes the last words of a talker who has hung up since.
            Some(Some(partner)) if partner == talker => true,
            // The talker's call was refused or has ended, and the gateway did not know that yet.
            _ if !self.is_connected_to(talker, radio) => false,
            None => true,
            Some(_) if self.channels.is_emergency(Party::Unit(radio)) => true,
            // The radio has begun another call since the talker was connected to it.
            Some(_) => {
                self.refuse_caller(now, talker, reasons::CALLEE_BUSY);
                false
            }
        }
    }

    /// The leg of `gone` is over, so that of the radio to which it was connected ends once idle.
    pub(super) fn release_partner(&mut self, now: Instant, partner: RadioId, gone: Party) {
        self.each_leg(now, Party::Unit(partner), |leg, _| {
            if leg.setup.partner.is_some_and(|its| Party::Unit(its) == gone) {
                leg.release = Release::WhenIdle;
            }
        });
    }
}
