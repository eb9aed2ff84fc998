//! Finds or creates the call to which a new leg belongs.
//!
//! The first flow on a leg is a call request, an invitation or a subscription. It is checked here
//! for whom its sender may speak, and for which system hosts its group. It is then handled again,
//! as a flow of the call that was found or created.

use std::time::Instant;

use super::{
    Entry, Kind, Output, Party, Peer, System,
    constituent::{ConstituentCall, Members},
    host::{self, HostedCall},
    serving::ServedCall,
};
use crate::{
    CallId, Domain, GroupId, LegId, Urgency,
    flow::{
        AdHocGroupCallRequest, AdHocGroupCallResponse, CallType, Flow, IwfAdHocGroupCallRequest,
        Participants, Refusal, SessionType, Subscribe, patterns,
    },
};

impl System {
    /// Opens a leg from an authenticated party. Its first flow is a request, an invitation or a
    /// subscription; any other closes it again.
    pub fn open_leg(&mut self, from: Party) -> LegId {
        self.cx.open(from, None)
    }

    pub(super) fn handle_first_flow(&mut self, now: Instant, leg: LegId, mut request: Flow) {
        let Some(from) = self.cx.party(leg).cloned() else { return };
        let outcome = match &mut request {
            Flow::CallRequest(request) => self.call_for_request(now, leg, &from, request),
            Flow::Invitation(request) => self.call_for_invitation(leg, &from, request),
            Flow::Subscribe(request) => self.call_for_subscription(&from, request),
            patterns::from_host!()
            | patterns::closing_response!()
            | Flow::CallResponse(_)
            | Flow::ModifyRequest(_)
            | Flow::Redirection(_)
            | Flow::ReleaseRequest(_)
            | Flow::LeaveRequest(_)
            | Flow::Ringing
            | Flow::FloorControl(_) => {
                self.cx.ignore(leg, &request);
                self.cx.legs.remove(&leg);
                return;
            }
        };
        match outcome {
            Ok(call) => {
                self.cx.legs.entry(leg).and_modify(|leg| leg.call = Some(call));
                self.handle_flow(now, leg, request);
            }
            Err(refusal) => {
                tracing::debug!(%leg, ?from, %refusal, "first flow refused");
                self.cx.close(leg, failure_response(request, refusal));
            }
        }
    }

    /// The call that a request joins, or a new one: hosted here, or served towards its host.
    fn call_for_request(
        &mut self,
        now: Instant,
        leg: LegId,
        from: &Party,
        request: &mut AdHocGroupCallRequest,
    ) -> Result<CallId, Refusal> {
        self.cx.settings.check_speaker(from, &request.caller.id)?;
        self.prepare_group_call(now, from, request);
        let (settings, caller) = (&self.cx.settings, &request.caller.id);
        let named = request.participants.group();
        // A group's call is hosted by its owner. Any other is hosted here, unless the request names
        // a peer.
        let owner =
            named.map(GroupId::domain).or(request.host.clone()).unwrap_or(settings.domain.clone());
        let host = match (from, settings.peer_for(&owner)) {
            _ if owner == settings.domain => owner,
            // Only a local user's request is passed on. This system is no transit between peers.
            (Party::User(_), Some(peer)) => peer.domain.clone(),
            _ => return Err(Refusal::UnknownGroup),
        };
        let running =
            named.and_then(|group| self.groups.get(&(host.clone(), group.clone()))).copied();
        if let Some(call) = running {
            // The host does not know this system's rights, and this request may start a call there.
            if let Some(Entry { kind: Kind::Served(served), .. }) = self.calls.get(&call)
                && served.is_idle_session()
            {
                host::authorise_request(&self.cx, from, request)?;
            }
            return Ok(call);
        }
        if let Some(call) = self.constituent_call_for(from, request) {
            return Ok(call);
        }
        let hosted_here = host == settings.domain;
        // A request for a peer's ad hoc group is a rejoin, or follows an alert. Only its host can
        // judge it.
        if hosted_here || !matches!(request.participants, Participants::Group(_)) {
            host::authorise_request(&self.cx, from, request)?;
        }
        let id = self.next_call();
        let kind = if hosted_here {
            Kind::Hosted(HostedCall::new(&mut self.cx, now, id, from, request)?.into())
        } else {
            if named.is_none() {
                self.originating.insert((host.clone(), caller.clone()), id);
            }
            Kind::Served(ServedCall::new(id, host.clone(), named.cloned()).into())
        };
        Ok(self.insert(id, leg, host, kind))
    }

    /// Decides whether a request is for a chat group. Joining one affiliates the caller, and so does
    /// an urgent call to a group of this system (TS 24.379 9.2.2.2.12, 9.2.2.3.6).
    fn prepare_group_call(
        &mut self,
        now: Instant,
        from: &Party,
        request: &mut AdHocGroupCallRequest,
    ) {
        let Participants::Prearranged(group) = &request.participants else { return };
        let (settings, options) = (&self.cx.settings, &mut request.options);
        options.chat |= settings.chat_groups.contains(group);
        if options.chat {
            // Every member of a chat group may talk, whatever one of them asks for as they join.
            options.also_broadcast = false;
            if options.call_type == CallType::Broadcast {
                options.call_type = CallType::Normal;
            }
        }
        let is_own = settings.group(group.as_str()).is_some();
        let affiliates = options.chat || is_own && options.call_type.urgency() > Urgency::Normal;
        if affiliates && host::authorise_request(&self.cx, from, request).is_ok() {
            let member = self.cx.member_for(from, request).clone();
            self.affiliate_implicitly(now, &member, group);
        }
    }

    /// The call that a local member enters late by calling a constituent group, or the joint one.
    fn constituent_call_for(
        &self,
        from: &Party,
        request: &AdHocGroupCallRequest,
    ) -> Option<CallId> {
        let (Party::User(user), Participants::Prearranged(group)) = (from, &request.participants)
        else {
            return None;
        };
        let admits = |entry: &Entry| matches!(&entry.kind, Kind::Constituent(call) if call.admits(&self.cx, user, group));
        self.calls.iter().find(|(_, entry)| admits(entry)).map(|(&id, _)| id)
    }

    /// The call in which this system serves the invitees (TS 24.379 17.3.2.1.2). Invitations with
    /// the same host and group share one, unless a leg stands for several users.
    fn call_for_invitation(
        &mut self,
        leg: LegId,
        from: &Party,
        request: &mut IwfAdHocGroupCallRequest,
    ) -> Result<CallId, Refusal> {
        let settings = &self.cx.settings;
        let peer = settings.host_of(from, &request.group)?;
        let (host, caller) = (peer.domain.clone(), &request.caller.id);
        // The host may invite other users here before it tells our initiator the group ID.
        let key = (host.clone(), request.group.clone());
        let running = self.groups.get(&key);
        let running = running.or(self.originating.get(&(host.clone(), caller.clone()))).copied();
        // A peer may name one of our users as the caller only if that user can really have started
        // the call. Any other caller must be its own, or of a domain that it is configured to host
        // for.
        let ours = caller.is_in(&settings.domain)
            && (running.is_some()
                || self.cx.handed_over.get(&key) == Some(caller)
                || self.cx.takes_part_in(caller, &request.group));
        if !ours && !peer.hosts_for.contains(&caller.domain()) {
            settings.check_speaker(from, caller)?;
        }
        // The priority is limited by this system's profile of the caller, whatever the host has
        // allowed.
        let most = settings.profile(caller).call_priority;
        request.options.requested_priority = request.options.requested_priority.min(Some(most));
        let (id, kind) = match (self.members_for(peer, request)?, running) {
            (None, Some(call)) => return Ok(call),
            (None, None) => {
                let (id, group) = (self.next_call(), Some(request.group.clone()));
                (id, Kind::Served(ServedCall::new(id, host.clone(), group).into()))
            }
            (Some(members), _) => {
                let id = self.next_call();
                (id, Kind::Constituent(ConstituentCall::new(id, members, request.clone()).into()))
            }
        };
        Ok(self.insert(id, leg, host, kind))
    }

    /// Whom the leg of an invitation stands for, unless it is for one user or for the proxy. The
    /// invitee is optional (TS 23.283 10.17.2.2), and this system then determines the participants.
    fn members_for(
        &self,
        host: &Peer,
        request: &mut IwfAdHocGroupCallRequest,
    ) -> Result<Option<Members>, Refusal> {
        let settings = &self.cx.settings;
        // The invitee may be a functional alias, which stands for those who have it active.
        match request.invitee.as_ref().map(|alias| self.cx.directory.holders_of(alias)).as_deref() {
            None | Some([]) => {}
            Some([holder]) => request.invitee = Some(holder.clone()),
            Some(holders) => (request.invitee, request.invitees) = (None, holders.to_vec()),
        }
        if request.invitee.is_none() && !request.invitees.is_empty() {
            let mut listed = self.cx.expand_aliases(std::mem::take(&mut request.invitees));
            listed.retain(|user| user.is_in(&settings.domain));
            return match listed.len() {
                0 => Err(Refusal::UnknownUser),
                count if count > settings.policy.max_participants => {
                    Err(Refusal::TooManyParticipants)
                }
                _ => {
                    request.invitees = listed;
                    Ok(Some(Members::Listed))
                }
            };
        }
        match (request.session_type, &request.invitee, &request.criteria) {
            // An invitation of the group as such is for the radios that are patched to it.
            (SessionType::Prearranged, None, _) => request.invitee = settings.proxy.clone(),
            (SessionType::AdHoc, invitee, Some(text))
                if invitee.is_none() || *invitee == settings.proxy =>
            {
                if !host.shares_criteria {
                    return Err(Refusal::PeerMayNotOriginate);
                }
                let options = request.options;
                self.cx.check_room_to_watch(options.call_type)?;
                let resolved = self.cx.resolve_for(options.call_type, text, options.location)?;
                return Ok(Some(Members::Matching(resolved.criteria)));
            }
            (SessionType::AdHoc | SessionType::Prearranged | SessionType::Private, ..) => {}
        }
        let invitee = request.invitee.as_ref().ok_or(Refusal::NoCalledParty)?;
        if !invitee.is_in(&settings.domain) {
            return Err(Refusal::UnknownUser);
        }
        if !settings.profile(invitee).may_participate {
            return Err(Refusal::MayNotParticipate);
        }
        if self.cx.departed_visitors.contains(invitee) {
            return Err(Refusal::Unreachable);
        }
        // An invitee that is one of this system's groups is a constituent of the call's group.
        Ok(settings.group(invitee.as_str()).map(|group| Members::Affiliated(group.id.clone())))
    }

    fn call_for_subscription(&self, from: &Party, request: &Subscribe) -> Result<CallId, Refusal> {
        let settings = &self.cx.settings;
        settings.check_speaker(from, &request.user)?;
        let host = match (from, settings.peer_for(&request.group.domain())) {
            (Party::User(_), Some(peer)) => &peer.domain,
            _ => &settings.domain,
        };
        self.groups
            .get(&(host.clone(), request.group.clone()))
            .copied()
            .ok_or(Refusal::NothingToSubscribeTo)
    }

    fn next_call(&mut self) -> CallId {
        self.last_call += 1;
        CallId(self.last_call)
    }

    fn insert(&mut self, id: CallId, first_leg: LegId, host: Domain, kind: Kind) -> CallId {
        let call = kind.call();
        tracing::info!(call = %id, group = call.group().map(GroupId::as_str), %host, "call started");
        self.cx.outputs.push_back(Output::CallStarted(id, call.role()));
        self.cx.outputs.push_back(Output::FirstLeg(id, first_leg));
        self.calls.insert(id, Entry { host, indexed: false, kind });
        id
    }
}

/// The response that refuses a call request, an invitation, or else a subscription.
fn failure_response(request: Flow, refusal: Refusal) -> Flow {
    if let Flow::CallRequest(request) = request {
        let group = request.participants.group().cloned();
        Flow::CallResponse(AdHocGroupCallResponse::new(request.caller, group, Err(refusal)))
    } else if let Flow::Invitation(request) = request {
        Flow::CallResponse(AdHocGroupCallResponse::to(&request, Err(refusal)))
    } else {
        Flow::SubscribeResponse(Err(refusal))
    }
}
