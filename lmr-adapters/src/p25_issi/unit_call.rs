//! Unit-to-unit calls between a radio and a unit that the gateway stands for.
//!
//! A radio's INVITE is reported as a call alert. The gateway acknowledges it if the called ID leads
//! somewhere, and opens a channel to the radio if the call is to carry the replies. In the other
//! direction, a channel to one radio becomes an INVITE. `between_radios` joins one call of each kind.

use std::time::{Duration, Instant};

use sip_ua::{Content, Hop, Incoming, Request, SessionId};
use tracing::debug;

use super::{
    call::{Call, LegId, Party, Subject},
    leg::{Leg, Release},
    names::{self, CALLED_HOME, CALLING_HOME, MAX_UNIT, UnitId},
    output::{Origin, Shared},
    parameters::{self, Flag},
    priority::{CallPriority, Negotiation},
    reasons::{self, Refusal},
    rfss::{Rfss, Timer},
    rtp_session::Role,
    sdp::Description,
    settings::PeerId,
};
use crate::{Destination, Event, KeyDownCause, KeyUp, Priority, RadioId};

/// How long the gateway has to acknowledge a radio's call and open a channel to it.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(1);
/// An emergency call lasts at least this long, so that the radio's user can begin to talk.
const EMERGENCY_ACCEPT_TIMEOUT: Duration = Duration::from_secs(5);
/// How many unit-to-unit calls there may be. The limit is twice that for an emergency.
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

/// Reports an emergency call as a transmission without speech, so that the gateway acts on it
/// before the radio talks.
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
        // An RFSS that routes a call to us as the caller's home shows that it serves the caller.
        if call.role == Role::CallingHomeToCallingServing {
            self.shared.locations.note_served(now, radio, peer);
        } else {
            self.shared.locations.note_heard(now, radio, peer);
        }
        if let Some(earlier) = self.alerting.remove(&radio.radio) {
            self.sip.hang_up(now, earlier.session, Content::new());
        }
        debug!(caller = %radio.radio, called = %called.radio, emergency = theirs.emergency, "unit-to-unit INVITE");
        self.shared.confirm_unit_calls();
        self.shared.event(Event::Heard { radio: radio.radio, site: None });
        if theirs.emergency {
            // An emergency is answered whatever it has dialled, since the gateway finds someone for
            // it.
            self.timers.set(Timer::Accept(radio.radio), now + EMERGENCY_ACCEPT_TIMEOUT);
            return self.accept_unit_call(now, call, session, invite);
        }
        // A direct call is answered at once. So is a radio that calls back into its running MCPTT
        // call, since the ID that it dials may not be one that the gateway acknowledges.
        if Flag::AvailabilityCheck.of(request) == Some(false)
            || self.channels.is_open(call.id().party)
        {
            self.accept_unit_call(now, call, session, invite)?;
        } else {
            self.alerting.insert(radio.radio, Alerting { session, call, invite: invite.clone() });
        }
        self.shared.event(Event::Alert { from: radio.radio, to: called.radio });
        self.timers.set(Timer::Accept(radio.radio), now + ACCEPT_TIMEOUT);
        Ok(())
    }

    /// Checks a radio's INVITE, and returns the caller.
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
        if !settings.unit_calls && !emergency {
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

    /// Answers a radio's INVITE. A radio is in one call at a time, so any other that it has is
    /// ended.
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
        // This is not `add_leg`, because a channel that is open to the radio belongs to its last
        // call.
        self.legs.insert(id, leg);
        self.accept(now, id, session, invite, false)
    }

    /// The gateway says that the ID which `radio` has called leads somewhere, so its INVITE is
    /// answered.
    pub(super) fn handle_acknowledge(&mut self, now: Instant, radio: RadioId, dialled: RadioId) {
        // The acknowledgement may be for an earlier call of the radio.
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

    /// The gateway's time to accept a radio's call is over. A call for which it has opened no
    /// channel is ended. If the radio has dialled a trigger, the replies come on a talkgroup, which
    /// it would not hear during a unit-to-unit call.
    pub(super) fn review_unit_call(&mut self, now: Instant, radio: RadioId) {
        if let Some(Alerting { invite, .. }) = self.alerting.remove(&radio) {
            return self.refuse(now, &invite, reasons::UNKNOWN_CALLEE);
        }
        let is_open = self.channels.is_open(Party::Unit(radio));
        self.each_leg(now, Party::Unit(radio), |leg, shared| {
            if leg.release != Release::AfterHangTime || leg.setup.partner.is_some() {
                return;
            }
            leg.release = if is_open { Release::Never } else { Release::WhenIdle };
            if !(is_open || leg.setup.acknowledged || leg.negotiation.emergency) {
                shared.discard(now, leg.rtp.id(), reasons::UNKNOWN_CALLEE.reason);
            }
        });
    }

    /// Tells the gateway that a radio has refused or ended its call, if that carries a channel.
    pub(super) fn report_hang_up(&mut self, id: LegId) {
        let carries = |leg: &Leg| leg.rtp.call.radio().is_some() && leg.setup.partner.is_none();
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
        debug!(radio = %radio.radio, %caller, rfss = %rfss.name, emergency, "calling a radio");
        let session = self.sip.invite(now, invite, Hop::udp(rfss.address));
        leg.negotiation = Negotiation::offered(emergency);
        leg.setup.partner = self.is_connected_to(caller, radio.radio).then_some(caller);
        self.add_leg(now, leg);
        self.attach(now, call.id(), session, true);
    }
}

/// The role in which the sender of an INVITE addresses the gateway. A call goes from the caller's
/// serving RFSS to the caller's home, then to the called unit's home, and then to its serving RFSS.
fn role_in(invite: &Request) -> Role {
    if names::routes_by(invite, "Route", CALLING_HOME) {
        Role::CallingHomeToCallingServing
    } else if names::routes_by(invite, "Record-Route", CALLED_HOME) {
        Role::CalledServingToCalledHome
    } else {
        Role::CalledHomeToCallingHome
    }
}
