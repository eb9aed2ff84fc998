//! The SIP side of the RFSS: who is registered, and setting up group calls.

use std::time::{Duration, Instant};

use sip_ua::{
    Binding, Event as SipEvent, Hop, Incoming, Input, Message, Method, Request, Response,
    SessionEnd, SessionId,
};
use tracing::{debug, info, warn};

use super::{
    leg::LegId,
    names::{GroupId, RfssName},
    priority::{CallPriority, Negotiation, sequence_of},
    rfss::{Group, Rfss, T1, Timer},
    sdp::{self, Description},
    settings::PeerId,
};
use crate::{DropCause, Priority, Talkgroup};

/// A status and the text of its Warning.
type Refusal = (u16, &'static str);

const UNKNOWN_RFSS: Refusal = (403, "Unknown RFSS");
const UNKNOWN_GROUP: Refusal = (404, "TIA-P25-ISSI-21:Unknown target group");
const NO_MEDIA: Refusal = (488, "No IMBE stream at an address of this RFSS");
const CROSSED: Refusal = (491, "This RFSS is setting up the same call");
const OUTRANKED: Refusal = (603, "This RFSS is setting up the same call at a higher priority");
/// The pause before an INVITE that failed for a passing reason is sent again.
const INVITE_RETRY: Duration = Duration::from_secs(2);

impl Rfss {
    pub fn handle_sip(&mut self, now: Instant, mut input: Input) {
        if let Input::Message { source, bytes } = &mut input {
            let peers = &self.shared.settings.peers;
            let known_host = peers.iter().any(|peer| peer.address.ip() == source.address.ip());
            match known_host.then(|| Message::parse(bytes.clone())) {
                None => return self.refuse_stranger(now, *source, bytes),
                Some(Ok(Message::Request(request))) => {
                    let Some(peer) = self.sender(*source, &request) else {
                        return self.refuse_stranger(now, *source, bytes);
                    };
                    // An RFSS may send from any port, and its Via holds only its name.
                    if !source.transport.is_stream() {
                        source.address = peers[peer].address;
                    }
                    self.sip.handle_input(now, input);
                    if request.method() == Method::Invite {
                        self.read_reinvite(now, peer, &request);
                    }
                    // Its own INVITE goes first, so that ours does not cross it.
                    self.handle_sip_events(now);
                    return self.note_alive(now, peer);
                }
                Some(_) => {}
            }
        }
        self.sip.handle_input(now, input);
        self.handle_sip_events(now);
    }

    /// An RFSS is known by its name and its IP address together. Without a name in Via, it must
    /// send from its configured port.
    fn sender(&self, source: Hop, request: &Request) -> Option<PeerId> {
        let name = RfssName::of_sender(request);
        self.shared.settings.peers.iter().position(|peer| match name {
            Some(name) => peer.name == name && peer.address.ip() == source.address.ip(),
            None => peer.address == source.address,
        })
    }

    fn refuse_stranger(&mut self, now: Instant, source: Hop, bytes: &[u8]) {
        if self.strangers.get(now, &source.address.ip()).is_none() {
            self.strangers.insert(now, source.address.ip(), ());
            warn!(%source, "SIP refused: the sender's name and address are not in `rfss_peers`");
        }
        let response = self.refusal(UNKNOWN_RFSS);
        self.sip.refuse(source, bytes, &response);
        self.shared.dropped(DropCause::UnknownSource);
    }

    fn refusal(&self, (status, text): Refusal) -> Response {
        Response::new(status).with_warning(399, &self.shared.settings.name.to_string(), text)
    }

    pub(super) fn handle_sip_events(&mut self, now: Instant) {
        while let Some(event) = self.sip.poll_event() {
            match event {
                SipEvent::Request(incoming) => {
                    self.serve(now, &incoming, |rfss, peer| rfss.register(now, peer, &incoming))
                }
                SipEvent::Invite { session, incoming } => {
                    self.serve(now, &incoming, |rfss, peer| {
                        rfss.accept(now, peer, session, &incoming)
                    });
                }
                SipEvent::SessionRequest { session, incoming } => {
                    self.serve(now, &incoming, |rfss, _| rfss.answer(now, session, &incoming));
                }
                SipEvent::Answered { session, response } => {
                    self.handle_answered(now, session, &response)
                }
                SipEvent::RemoteDescription { session, sdp } => {
                    self.take_answer(now, session, Description::parse(&sdp))
                }
                SipEvent::Confirmed { session } => {
                    if let Some(&id) = self.sessions.get(&session) {
                        self.with_leg(now, id, |leg, shared| leg.confirm(now, shared));
                    }
                }
                SipEvent::Ended { session, cause } => self.handle_ended(now, session, &cause),
                SipEvent::Response { request, session: Some(session), response } => {
                    self.handle_reinvite_response(now, session, request, &response)
                }
                SipEvent::Response { request, response, .. } => {
                    let probed = self.peers.iter().position(|peer| peer.probes.contains(&request));
                    if let Some(peer) = probed {
                        self.peers[peer].probes.retain(|probe| *probe != request);
                        // Even a refusal shows that it is there.
                        if !response.is_local() {
                            self.note_alive(now, peer);
                        }
                    }
                }
                SipEvent::Registration { registration, response } if !response.is_success() => {
                    let group = self
                        .groups
                        .iter()
                        .find(|(_, group)| group.registration == Some(registration));
                    let (group, status) = (group.map(|(group, _)| group.0), response.status());
                    warn!(group, status, "the home RFSS did not accept our group registration");
                }
                SipEvent::Refused { source, status, cause } => {
                    debug!(%source, status, cause, "SIP refused");
                    let malformed = matches!(status, None | Some(400));
                    self.shared.dropped(if malformed {
                        DropCause::Malformed
                    } else {
                        DropCause::NotServed
                    });
                }
                _ => {}
            }
        }
    }

    /// Runs `handle`, which answers the request unless it returns a refusal.
    fn serve(
        &mut self,
        now: Instant,
        incoming: &Incoming,
        handle: impl FnOnce(&mut Self, PeerId) -> Result<(), Refusal>,
    ) {
        let Incoming { id, source, request, .. } = incoming;
        let outcome =
            self.sender(*source, request).ok_or(UNKNOWN_RFSS).and_then(|peer| handle(self, peer));
        if let Err(refusal) = outcome {
            let (method, to) = (request.method(), request.header("To"));
            info!(%source, %method, to, cause = refusal.1, "ISSI request refused");
            self.sip.respond(now, *id, self.refusal(refusal));
            self.shared.dropped(if matches!(refusal, CROSSED | OUTRANKED) {
                DropCause::Duplicate
            } else {
                DropCause::NotServed
            });
        }
    }

    pub(super) fn group_of(&self, request: &Request) -> Result<GroupId, Refusal> {
        let served = |id: &GroupId| {
            self.groups.contains_key(&id.talkgroup)
                && self.shared.settings.group_id(id.talkgroup) == *id
        };
        GroupId::of(request).filter(served).ok_or(UNKNOWN_GROUP)
    }

    fn register(&mut self, now: Instant, peer: PeerId, incoming: &Incoming) -> Result<(), Refusal> {
        let (talkgroup, settings) =
            (self.group_of(&incoming.request)?.talkgroup, &self.shared.settings);
        let group =
            self.groups.get_mut(&talkgroup).filter(|_| settings.home_of(talkgroup).is_none());
        let registered = &mut group.ok_or(UNKNOWN_GROUP)?.registered[peer];
        let binding =
            Binding::read(&incoming.request, Duration::ZERO..=settings.registration_period);
        match &binding {
            Ok(Binding::Add { expires, .. }) => *registered = now + *expires,
            Ok(Binding::Remove { .. }) => *registered = now,
            _ => {}
        }
        debug!(group = %talkgroup, rfss = %settings.peers[peer].name, registered = *registered > now, "REGISTER");
        self.sip.respond(
            now,
            incoming.id,
            binding.map_or_else(|refusal| refusal, |binding| binding.response()),
        );
        let id = LegId { group: talkgroup, peer };
        // RFC 3261 10.2.4: the Call-ID of a registration lasts for one boot cycle.
        let call_id = incoming.request.header("Call-ID").unwrap_or_default();
        let earlier = self.peers[peer].registrations.insert(talkgroup, call_id.to_owned());
        if earlier.as_deref() != Some(call_id) {
            self.with_leg(now, id, |leg, _| leg.verify_if_quiet(now));
        }
        self.invite(now, id);
        Ok(())
    }

    fn accept(
        &mut self,
        now: Instant,
        peer: PeerId,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let id = LegId { group: self.group_of(&invite.request)?.talkgroup, peer };
        let home = self.shared.settings.home_of(id.group);
        if home.is_some_and(|home| home != peer) {
            return Err(UNKNOWN_GROUP);
        }
        self.check_media(id, Description::of(&invite.request))?;
        let theirs = CallPriority::of(&invite.request).unwrap_or(CallPriority::new(false));
        match self.legs.get_mut(&id).filter(|leg| leg.wire.remote.is_none()) {
            // The two INVITEs crossed. The higher priority wins, and else that of the serving RFSS.
            Some(leg) => {
                let offered = CallPriority::new(leg.negotiation.emergency);
                if offered > theirs {
                    return Err(OUTRANKED);
                }
                if offered == theirs && home.is_some() {
                    if theirs.emergency {
                        self.with_leg(now, id, |leg, shared| {
                            leg.receiver.declare_emergency(now, shared)
                        });
                    }
                    return Err(CROSSED);
                }
                let ours = std::mem::replace(&mut leg.session, session);
                leg.ours = false;
                self.sessions.remove(&ours);
                self.sessions.insert(session, id);
                self.sip.hang_up(now, ours, sip_ua::Content::new());
            }
            None => {
                self.drop_leg(now, id, "replaced by a new call");
                self.add_leg(now, id, session, false);
            }
        }
        let emergency = theirs.emergency;
        let wanted = self.groups.get(&id.group).is_some_and(Group::is_emergency);
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.negotiation = Negotiation::default();
            leg.negotiation.establish(&invite.request, sequence_of(&invite.request));
            leg.negotiation.change(wanted);
        }
        self.take_priority(now, id, emergency);
        info!(group = %id.group, rfss = %self.shared.settings.peers[peer].name, emergency, "ISSI call accepted");
        self.answer(now, session, invite)
    }

    /// Answers the offer in an INVITE or re-INVITE.
    fn answer(
        &mut self,
        now: Instant,
        session: SessionId,
        invite: &Incoming,
    ) -> Result<(), Refusal> {
        let id = *self.sessions.get(&session).ok_or(UNKNOWN_GROUP)?;
        let remote = self.check_media(id, Description::of(&invite.request))?;
        let (leg, group) =
            self.legs.get_mut(&id).zip(self.groups.get(&id.group)).ok_or(UNKNOWN_GROUP)?;
        leg.version += 1;
        let contact = self.shared.settings.group_id(id.group).contact(self.shared.settings.name);
        let answer = remote.answer(group.rtp, leg.version);
        self.sip.respond(
            now,
            invite.id,
            Response::new(200).with_header("Contact", contact).with_parts([answer]),
        );
        self.with_leg(now, id, |leg, _| leg.wire.remote = Some(remote));
        Ok(())
    }

    fn handle_answered(&mut self, now: Instant, session: SessionId, response: &Response) {
        let Some(&id) = self.sessions.get(&session) else { return };
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.negotiation.establish(response, None);
        // A home that missed the first INVITE may have been restarting.
        if !leg.wire.home && leg.unanswered_for(now) >= T1 {
            self.recover(now, id.peer);
        }
        self.take_answer(now, session, Description::of(response));
    }

    pub(super) fn take_answer(
        &mut self,
        now: Instant,
        session: SessionId,
        remote: Option<Description>,
    ) {
        let Some(&id) = self.sessions.get(&session) else { return };
        match self.check_media(id, remote) {
            Ok(remote) => self.with_leg(now, id, |leg, shared| {
                leg.wire.remote = Some(remote);
                leg.confirm(now, shared);
            }),
            Err((_, cause)) => {
                self.shared.dropped(DropCause::NotServed);
                self.drop_leg(now, id, cause);
            }
        }
    }

    /// An RFSS may not point our speech at a third party.
    fn check_media(&self, id: LegId, remote: Option<Description>) -> Result<Description, Refusal> {
        let peer = &self.shared.settings.peers[id.peer];
        let is_its_own = |ip| ip == peer.address.ip() || peer.media.contains(&ip);
        remote.filter(|remote| is_its_own(remote.address.ip())).ok_or(NO_MEDIA)
    }

    fn handle_ended(&mut self, now: Instant, session: SessionId, cause: &SessionEnd) {
        let Some(&id) = self.sessions.get(&session) else { return };
        let cause = match cause {
            SessionEnd::Bye(_) | SessionEnd::Cancelled(_) => "released by the RFSS",
            SessionEnd::Rejected(response) => {
                debug!(group = %id.group, status = response.status(), "ISSI INVITE failed");
                self.shared.dropped(DropCause::NotServed);
                if response.is_local() || matches!(response.status(), 408 | 480 | 491 | 500..=599) {
                    self.timers.set(Timer::Invite(id), Some(now + INVITE_RETRY));
                }
                if response.is_local() { "INVITE not answered" } else { "INVITE refused" }
            }
            _ => {
                self.recover(now, id.peer);
                "signalling lost"
            }
        };
        self.drop_leg(now, id, cause);
    }

    pub(super) fn invite_all(&mut self, now: Instant, group: Talkgroup) {
        (0..self.peers.len()).for_each(|peer| self.invite(now, LegId { group, peer }));
    }

    /// Calls an RFSS that is up and belongs in the call of an open channel, unless it is in it.
    pub(super) fn invite(&mut self, now: Instant, id: LegId) {
        let settings = &self.shared.settings;
        let Some(group) = self.groups.get(&id.group) else { return };
        let Some((_, priority)) = group.channel else { return };
        let home = settings.home_of(id.group);
        let belongs = home.map_or(group.registered[id.peer] > now, |home| home == id.peer);
        if !belongs || self.peers[id.peer].heard.is_none() || self.legs.contains_key(&id) {
            return;
        }
        let (peer, emergency) = (&settings.peers[id.peer], priority == Priority::Emergency);
        let invite =
            settings.group_id(id.group).invite(settings.name, peer.name, home.is_some(), emergency);
        let session = self.sip.invite(
            now,
            invite.with_parts([sdp::offer(group.rtp)]),
            Hop::udp(peer.address),
        );
        self.add_leg(now, id, session, true);
        if let Some(leg) = self.legs.get_mut(&id) {
            leg.negotiation = Negotiation::offered(emergency);
        }
    }
}
