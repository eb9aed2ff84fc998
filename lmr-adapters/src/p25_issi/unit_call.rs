//! Unit-to-unit calls between a radio and a unit that the gateway stands for.
//!
//! A radio's INVITE is reported as a call alert, which the gateway acknowledges if the called ID
//! leads somewhere. In the other direction, a channel to one radio becomes an INVITE. A call
//! between two radios is one of each.

use std::time::{Duration, Instant};

use sip_ua::{Content, Hop, Incoming, Request, SessionId};

use super::{
    call::{Call, LegId, Party, Subject},
    leg::{Leg, Tenure},
    names::{self, CALLED_HOME, CALLING_HOME, MAX_UNIT, UnitId},
    output::{Origin, Shared},
    parameters::{self, Flag},
    priority::{CallPriority, Negotiation},
    reasons::{self, Refusal},
    rfss::{Rfss, Timer},
    sdp::Description,
    settings::PeerId,
    wire::Role,
};
use crate::{Destination, Event, KeyDownCause, KeyUp, Priority, RadioId};

/// The gateway acknowledges a call and opens a channel to the radio at once, or not at all.
const TAKE_UP_TIME: Duration = Duration::from_secs(1);
/// In an emergency, the radio's user gets this long to begin talking whatever the gateway does.
const EMERGENCY_TAKE_UP_TIME: Duration = Duration::from_secs(5);
/// Emergencies may take twice as many.
const MAX_CALLS: usize = 256;

/// A radio's INVITE with an availability check, which waits for the gateway's acknowledgement.
#[derive(Debug)]
pub(super) struct Alerting {
    pub session: SessionId,
    pub call: Call,
    pub invite: Incoming,
}

/// The parameters of our answer to `invite`. An MCPTT private call is half duplex here.
pub(super) fn answer_flags(invite: &Request) -> Vec<(Flag, bool)> {
    let mut flags = vec![(Flag::CalledUnitFirst, false), (Flag::ResourcesAvailable, true)];
    flags.extend(Flag::AvailabilityCheck.of(invite).map(|asked| (Flag::AvailabilityCheck, asked)));
    flags.extend(Flag::FullDuplex.of(invite).map(|_| (Flag::FullDuplex, false)));
    flags
}

/// An emergency must not wait until the radio talks, so it is reported as a transmission without speech.
pub(super) fn report_emergency(now: Instant, call: Call, shared: &mut Shared) {
    let Some(UnitId { system, radio }) = call.radio() else { return };
    let stream = shared.new_stream(now, Origin { leg: call.id(), system: Some(system) });
    let mut key_up = KeyUp::new(Some(radio), call.destination());
    key_up.priority = Priority::Emergency;
    shared.event(Event::KeyUp(stream, key_up));
    shared.event(Event::KeyDown(stream, KeyDownCause::Ended));
}

impl Rfss {
    /// Takes a radio's INVITE to the unit `called`.
    pub(super) fn handle_unit_invite(
        &mut self,
        now: Instant,
        peer: PeerId,
        called: UnitId,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let request = &invite.request;
        let theirs = CallPriority::of_initial(request);
        let radio = self.admit_caller(peer, called, request)?;
        let call = Call::new(Subject::Units { radio, ours: called }, peer, role_in(request));
        self.check_collision(call.id(), theirs)?;
        if call.role == Role::CallingHomeToCallingServing {
            self.shared.locations.note_served(now, radio, peer);
        } else {
            self.shared.locations.note_heard(now, radio, peer);
        }
        if let Some(earlier) = self.alerting.remove(&radio.radio) {
            self.sip.hang_up(now, earlier.session, Content::new());
        }
        self.shared.confirm_unit_calls();
        self.shared.event(Event::Heard { radio: radio.radio, site: None });
        if theirs.emergency {
            // Whatever it has dialled, the gateway looks for somebody to take an emergency.
            self.timers.set(Timer::TakeUp(radio.radio), now + EMERGENCY_TAKE_UP_TIME);
            return self.accept_unit_call(now, call, session, invite);
        }
        // A radio that calls back in a running call may dial an ID that starts none.
        if Flag::AvailabilityCheck.of(request) == Some(false)
            || self.channels.is_open(call.id().party)
        {
            self.accept_unit_call(now, call, session, invite)?;
        } else {
            self.alerting.insert(radio.radio, Alerting { session, call, invite: invite.clone() });
        }
        self.shared.event(Event::Alert { from: radio.radio, to: called.radio });
        self.timers.set(Timer::TakeUp(radio.radio), now + TAKE_UP_TIME);
        Ok(())
    }

    fn admit_caller(
        &self,
        peer: PeerId,
        called: UnitId,
        invite: &Request,
    ) -> Result<UnitId, Refusal> {
        let (settings, emergency) =
            (&self.shared.settings, CallPriority::of_initial(invite).emergency);
        let is_known =
            |it: &UnitId| settings.knows(it.system) && (1..=MAX_UNIT).contains(&it.radio.0);
        if !settings.unit_calls {
            return Err(reasons::NO_UNIT_CALLS);
        }
        let caller = UnitId::of(invite, "From").filter(is_known).ok_or(reasons::UNKNOWN_CALLER)?;
        if !is_known(&called) {
            return Err(reasons::UNKNOWN_CALLEE);
        }
        if Flag::Protected.of(invite) == Some(true) && !emergency {
            return Err(reasons::PROTECTED);
        }
        if self.unit_legs().count() + self.alerting.len() >= MAX_CALLS << usize::from(emergency) {
            return Err(reasons::NO_RESOURCE);
        }
        self.check_media(peer, Description::of(invite))?;
        Ok(caller)
    }

    /// A radio is in one call at a time, so any other that it has is over.
    fn accept_unit_call(
        &mut self,
        now: Instant,
        call: Call,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let id = call.id();
        for earlier in self.legs_of(id.party).map(|(id, _)| *id).collect::<Vec<_>>() {
            self.drop_leg(now, earlier, "replaced by a new call");
        }
        let remote = Description::of(&invite.request).map(|offer| offer.address);
        let port = self.choose_port(call.peer, remote);
        let leg =
            port.and_then(|port| self.new_leg(now, call, port)).ok_or(reasons::NO_RESOURCE)?;
        // A channel that is open to the radio belongs to its last call, and so is not joined.
        self.legs.insert(id, leg);
        self.accept(now, id, session, invite, false)
    }

    /// The ID that `radio` has called leads somewhere.
    pub(super) fn handle_acknowledge(&mut self, now: Instant, radio: RadioId, dialled: RadioId) {
        let is_it = |it: &Alerting| it.call.destination() == Destination::Radio(dialled);
        if self.alerting.get(&radio).is_some_and(|waiting| !is_it(waiting)) {
            return;
        }
        if let Some(Alerting { session, call, invite }) = self.alerting.remove(&radio)
            && let Err(refusal) = self.accept_unit_call(now, call, session, &invite)
        {
            self.refuse(now, &invite, refusal);
        }
        self.each_leg(now, Party::Unit(radio), |leg, _| leg.setup.acknowledged = true);
    }

    /// Ends a radio's call for which no channel has been opened. If it has dialled a trigger, the
    /// answers come on a talkgroup, and it would not hear them.
    pub(super) fn review_unit_call(&mut self, now: Instant, radio: RadioId) {
        if let Some(Alerting { invite, .. }) = self.alerting.remove(&radio) {
            return self.refuse(now, &invite, reasons::UNKNOWN_CALLEE);
        }
        let is_open = self.channels.is_open(Party::Unit(radio));
        self.each_leg(now, Party::Unit(radio), |leg, shared| {
            if leg.tenure != Tenure::Hanging || leg.setup.partner.is_some() {
                return;
            }
            leg.tenure = if is_open { Tenure::Held } else { Tenure::Closing };
            if !(is_open || leg.setup.acknowledged || leg.negotiation.emergency) {
                shared.discard(now, leg.wire.id(), reasons::UNKNOWN_CALLEE.reason);
            }
        });
    }

    /// Tells the gateway that a radio has refused or ended its call, if that carries a channel.
    pub(super) fn report_hang_up(&mut self, id: LegId) {
        let carries = |leg: &Leg| leg.wire.call.radio().is_some() && leg.setup.partner.is_none();
        if self.legs.get(&id).is_some_and(carries)
            && let Some(channel) = self.channels.id_of(id.party)
        {
            self.shared.event(Event::HungUp(channel));
        }
    }

    /// Calls `radio` in the name of `caller`, unless it is in a call with the gateway.
    pub(super) fn call_unit(&mut self, now: Instant, radio: RadioId, caller: RadioId) {
        let party = Party::Unit(radio);
        if self.legs_of(party).next().is_some() {
            return;
        }
        // The MCPTT call that an emergency has displaced may not know that yet.
        let caller = self.emergency_caller_of(radio).unwrap_or(caller);
        let Some((radio, peer, role)) = self.locate(now, radio) else { return };
        let ours = UnitId { system: self.shared.settings.name.system, radio: caller };
        let call = Call::new(Subject::Units { radio, ours }, peer, role);
        let port = self.choose_port(peer, None);
        let Some(mut leg) = port.and_then(|port| self.new_leg(now, call, port)) else { return };
        let (own, rfss) = (self.shared.settings.name, &self.shared.settings.peers[peer]);
        let emergency = self.channels.is_emergency(party);
        let route = (role == Role::CallingHomeToCalledHome).then_some(CALLED_HOME);
        // The MCPTT call has been answered for the radio already, so this is a direct call.
        let flags = [(Flag::ResourcesAvailable, true), (Flag::AvailabilityCheck, false)];
        let invite = ours
            .invite(radio, [own, rfss.name], route, emergency)
            .with_parts([parameters::with_sdp(leg.local.offer(), &flags)]);
        let session = self.sip.invite(now, invite, Hop::udp(rfss.address));
        leg.negotiation = Negotiation::offered(emergency);
        leg.setup.partner = self.is_connected_to(caller, radio.radio).then_some(caller);
        self.add_leg(now, leg);
        self.attach(now, call.id(), session, true);
    }
}

/// What the sender of an INVITE takes the gateway for. The call's path is from the calling serving
/// RFSS by way of the two homes to the called serving RFSS.
fn role_in(invite: &Request) -> Role {
    if names::routes_by(invite, "Route", CALLING_HOME) {
        Role::CallingHomeToCallingServing
    } else if names::routes_by(invite, "Record-Route", CALLED_HOME) {
        Role::CalledServingToCalledHome
    } else {
        Role::CalledHomeToCallingHome
    }
}
