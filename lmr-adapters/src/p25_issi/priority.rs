//! The `Priority` of a call, and the re-INVITE that makes it an emergency or cancels that.

use std::time::Instant;

use sip_ua::{Content, Method, Request, RequestId, Response, SessionId};
use tracing::{debug, info, warn};

use super::{
    call::{LegId, Party},
    rfss::Rfss,
    sdp::Description,
    settings::PeerId,
    unit_call,
};
use crate::{Event, Priority};

/// The value of a `Priority` header. A greater one outranks a lesser one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallPriority {
    pub emergency: bool,
    level: u8,
}

impl CallPriority {
    const DEFAULT_LEVEL: u8 = 4;

    pub(super) fn new(emergency: bool) -> Self {
        Self { emergency, level: Self::DEFAULT_LEVEL }
    }

    /// Reads the header, as in `4;e`. An emergency is recognised even if the level cannot be read.
    pub(super) fn of(request: &Request) -> Option<Self> {
        let value = request.header("Priority")?;
        let fields = || value.split(';').map(str::trim);
        let is_emergency =
            |field: &str| ["e", "emergency"].iter().any(|name| field.eq_ignore_ascii_case(name));
        let level = fields().next().and_then(|level| level.parse().ok());
        Some(Self {
            emergency: fields().any(is_emergency),
            level: level.unwrap_or(Self::DEFAULT_LEVEL),
        })
    }

    /// That of an INVITE which starts a call, and is normal unless it says otherwise.
    pub(super) fn of_initial(invite: &Request) -> Self {
        Self::of(invite).unwrap_or(Self::new(false))
    }

    pub(super) fn header(self) -> String {
        format!("{};{}", self.level, if self.emergency { 'e' } else { 'a' })
    }
}

/// The priority that a leg's INVITEs have agreed, and the re-INVITE that is to change it. A dialog
/// has one re-INVITE open at a time, so a further change waits here.
#[derive(Debug, Default)]
pub(super) struct Negotiation {
    /// Whether the call is an emergency, as far as the RFSS knows.
    pub emergency: bool,
    /// The gateway made it an emergency, so that is cancelled when our channel closes.
    raised_by_us: bool,
    /// Whether our next re-INVITE is to say emergency, if one is to be sent. One that changes
    /// nothing shows whether the RFSS still has the call.
    wanted: Option<bool>,
    /// Our re-INVITE that has no answer yet, and what it said.
    pending: Option<(RequestId, bool)>,
    /// The Call-ID, and the CSeq of the RFSS's last INVITE.
    dialog: Option<(String, Option<u32>)>,
}

impl Negotiation {
    /// The state after our own initial INVITE.
    pub(super) fn offered(emergency: bool) -> Self {
        Self { emergency, raised_by_us: emergency, ..Self::default() }
    }

    /// Takes the RFSS's initial INVITE, or its answer to ours.
    pub(super) fn establish(&mut self, message: &Content, sequence: Option<u32>) {
        self.dialog = message.header("Call-ID").map(|id| (id.to_owned(), sequence));
    }

    /// Asks for a re-INVITE with this priority, unless the call will have it anyway.
    pub(super) fn change(&mut self, emergency: bool) {
        self.wanted = (emergency != self.expected()).then_some(emergency);
    }

    /// Cancels an emergency that is ours, and leaves one that the RFSS has declared.
    pub(super) fn withdraw(&mut self) {
        if self.raised_by_us || !self.emergency {
            self.change(false);
        }
    }

    /// Whether the RFSS, and not the gateway, has made the call an emergency.
    pub(super) fn is_raised_by_rfss(&self) -> bool {
        self.emergency && !self.raised_by_us
    }

    /// Asks for a re-INVITE that changes nothing, to check the call, unless one is on its way.
    pub(super) fn verify(&mut self) {
        if self.pending.is_none() {
            self.wanted.get_or_insert(self.emergency);
        }
    }

    /// Whether the call is an emergency once our re-INVITE is accepted.
    fn expected(&self) -> bool {
        self.pending.map_or(self.emergency, |(_, emergency)| emergency)
    }

    /// Whether `invite` is in this dialog, and not a repeat.
    fn admit(&mut self, invite: &Request) -> bool {
        let Some((call_id, last)) = &mut self.dialog else { return false };
        let sequence = sequence_of(invite);
        let is_new = invite.header("Call-ID") == Some(call_id) && sequence > *last;
        if is_new {
            *last = sequence;
        }
        is_new
    }
}

pub(super) fn sequence_of(request: &Request) -> Option<u32> {
    request.header("CSeq")?.split_whitespace().next()?.parse().ok()
}

impl Rfss {
    /// Reads the priority of a re-INVITE as it arrives, and not from the endpoint's events. The
    /// endpoint answers some by itself, such as one with an unchanged offer. An emergency also
    /// holds if its offer is refused.
    pub(super) fn read_reinvite(&mut self, now: Instant, peer: PeerId, invite: &Request) {
        let mut calls = self.legs.iter_mut().filter(|(id, _)| id.peer == peer);
        let found = calls
            .find_map(|(id, leg)| leg.negotiation.admit(invite).then_some((*id, &leg.negotiation)));
        if let Some((id, negotiation)) = found
            && let Some(CallPriority { emergency, .. }) = CallPriority::of(invite)
        {
            // Of two re-INVITEs that cross, the emergency wins.
            let outranked = !emergency && negotiation.pending.is_some_and(|(_, ours)| ours);
            if !outranked {
                self.take_priority(now, id, emergency);
            }
        }
    }

    /// Takes the RFSS's word on whether the call is an emergency, and tells the gateway of a
    /// change.
    pub(super) fn take_priority(&mut self, now: Instant, id: LegId, emergency: bool) {
        self.with_leg(now, id, |leg, shared| {
            let negotiation = &mut leg.negotiation;
            if negotiation.emergency == emergency {
                return;
            }
            (negotiation.emergency, negotiation.raised_by_us) = (emergency, false);
            // A waiting re-INVITE is dropped, unless it raises an emergency that the RFSS has not.
            negotiation.wanted.take_if(|wanted| emergency || !*wanted);
            let rfss = shared.settings.peers[id.peer].name;
            info!(with = %id.party, %rfss, emergency, "ISSI call priority changed");
            if emergency {
                leg.receiver.declare_emergency(now, shared);
            } else {
                leg.receiver.cancel_emergency();
            }
            let priority = if emergency { Priority::Emergency } else { Priority::Normal };
            match id.party {
                Party::Group(group) => shared.event(Event::CallPriority(group, priority)),
                // A spurt that is running has been reported as an emergency above.
                Party::Unit(_) if emergency && !leg.receiver.is_busy() => {
                    unit_call::report_emergency(now, leg.rtp.call, shared)
                }
                Party::Unit(_) => {}
            }
        });
    }

    /// Sends the re-INVITE that a leg wants, as soon as its session allows.
    pub(super) fn reinvite(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        let Negotiation { wanted: Some(emergency), pending: None, .. } = leg.negotiation else {
            return;
        };
        let Some((session, remote)) = leg.session.zip(leg.rtp.remote.as_ref()) else { return };
        // RFC 3264 8: a description that has not changed keeps its version.
        let offer =
            if leg.local.version == 0 { leg.local.offer() } else { leg.local.answer(remote) };
        let content = Content::new()
            .with_header("Priority", CallPriority::new(emergency).header())
            .with_parts([offer]);
        // This fails while the session has another INVITE open, and is tried at the leg's next change.
        if let Ok(request) = self.sip.request_in_session(now, session, Method::Invite, content) {
            debug!(with = %id.party, emergency, "re-INVITE sent");
            (leg.negotiation.wanted, leg.negotiation.pending) = (None, Some((request, emergency)));
        }
    }

    pub(super) fn handle_reinvite_response(
        &mut self,
        now: Instant,
        session: SessionId,
        request: RequestId,
        response: &Response,
    ) {
        let Some(&id) = self.sessions.get(&session) else { return };
        self.with_leg(now, id, |leg, shared| {
            // After a partition, the heartbeats must resume before the call is given up for lack of them.
            if response.is_success() {
                leg.query(now, shared);
            }
            let negotiation = &mut leg.negotiation;
            let Some((_, emergency)) = negotiation.pending.take_if(|(sent, _)| *sent == request) else { return };
            if !response.is_success() {
                // The service options of each packet still tell the RFSS of an emergency.
                warn!(with = %id.party, status = response.status(), emergency, "ISSI re-INVITE failed");
            } else if negotiation.emergency != emergency {
                (negotiation.emergency, negotiation.raised_by_us) = (emergency, emergency);
            }
        });
        if let Some(remote) = Description::of(response).filter(|_| response.is_success()) {
            self.take_answer(now, session, Some(remote));
        }
    }
}
