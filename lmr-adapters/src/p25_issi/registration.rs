//! Group registration: the RFSSs that serve our groups, and our own registrations at other homes.

use std::time::{Duration, Instant};

use sip_ua::{Binding, Hop, Incoming, NameAddr, RegistrationId, Request, Response};
use tracing::{debug, warn_span};

use super::{
    call::{LegId, Party},
    names::GroupId,
    parameters::{self, Flag},
    reasons::{self, Refusal},
    rfss::Rfss,
    settings::{PeerId, Settings},
    signalling::describe,
};
use crate::Talkgroup;

#[derive(Debug)]
pub(super) struct Group {
    /// As home: until when each RFSS is registered.
    pub registered: Vec<Instant>,
    /// As serving: our registration at the home.
    pub registration: Option<RegistrationId>,
    /// As serving: when the home last answered our REGISTER.
    answered: Option<Instant>,
    /// The home is to be invited once it has answered.
    invite_waits: bool,
}

impl Group {
    pub(super) fn new(now: Instant, settings: &Settings) -> Self {
        // Every RFSS counts as registered at first. It may have registered before our restart, and
        // would not do so again until that expires.
        let registered = vec![now + settings.registration_period; settings.peers.len()];
        Self { registered, registration: None, answered: None, invite_waits: false }
    }
}

/// The 200 to a REGISTER: who is registered, if anybody, and for how long. An RFSS reads Expires,
/// and needs it even when that is zero.
pub(super) fn granted(contact: NameAddr, lifetime: Duration) -> Response {
    let response = Response::new(200).with_header("Expires", lifetime.as_secs());
    if lifetime.as_secs() == 0 { response } else { response.with_header("Contact", contact) }
}

impl Rfss {
    /// The group that a request is for, if the gateway serves it.
    pub(super) fn group_of(&self, request: &Request) -> Result<GroupId, Refusal> {
        let served = |id: &GroupId| {
            self.groups.contains_key(&id.talkgroup)
                && self.shared.settings.group_id(id.talkgroup) == *id
        };
        GroupId::of(request).filter(served).ok_or(reasons::UNKNOWN_GROUP)
    }

    /// Takes a REGISTER for a group: from a serving RFSS if the gateway is home, or else from the
    /// home.
    pub(super) fn register_group(
        &mut self,
        now: Instant,
        peer: PeerId,
        register: &Incoming,
        binding: &Binding,
    ) -> Result<(), Refusal> {
        let group = self.group_of(&register.request)?;
        let (settings, talkgroup) = (&self.shared.settings, group.talkgroup);
        match (settings.home_of(talkgroup), binding) {
            (None, _) => self.register_serving_rfss(now, peer, group, register, binding),
            (Some(_), Binding::Add { .. }) => return Err(reasons::WRONG_HOME),
            (Some(home), _) if home != peer => return Err(reasons::NOT_THE_HOME),
            // The home asks whether we still serve the group, which we do for as long as we run.
            (Some(home), Binding::Query { .. }) => {
                let response = granted(group.contact(settings.name), settings.registration_period);
                self.sip.respond(now, register.id, response);
                if Flag::Force.of(&register.request) == Some(true) {
                    self.register_at_home(now, talkgroup, home);
                }
            }
            // The home has removed our registration.
            (Some(home), _) => {
                self.sip.respond(
                    now,
                    register.id,
                    granted(group.contact(settings.name), Duration::ZERO),
                );
                self.schedule_restore(now, home);
            }
        }
        Ok(())
    }

    fn register_serving_rfss(
        &mut self,
        now: Instant,
        peer: PeerId,
        group: GroupId,
        register: &Incoming,
        binding: &Binding,
    ) {
        let Some(Group { registered, .. }) = self.groups.get_mut(&group.talkgroup) else { return };
        let (until, rfss) = (&mut registered[peer], self.shared.settings.peers[peer].name);
        match binding {
            Binding::Add { expires, .. } => *until = now + *expires,
            Binding::Remove { .. } => *until = now,
            Binding::Query { .. } => {}
        }
        debug!(group = %group.talkgroup, %rfss, registered = *until > now, "REGISTER");
        let mut response = granted(group.contact(rfss), until.saturating_duration_since(now));
        if !matches!(binding, Binding::Remove { .. }) {
            response = response.with_parts([parameters::group_profile()]);
        }
        self.sip.respond(now, register.id, response);
        if !matches!(binding, Binding::Add { .. }) {
            return;
        }
        // A registration keeps its Call-ID for one boot cycle (RFC 3261 10.2.4). A new one means
        // that the RFSS may have restarted, and lost its call.
        let call_id = register.request.call_id();
        let earlier = self.peers[peer].registrations.insert(group.talkgroup, call_id.to_owned());
        if earlier.as_deref() != Some(call_id) {
            let id = LegId { party: Party::Group(group.talkgroup), peer };
            self.with_leg(now, id, |leg, _| leg.verify_if_quiet(now));
        }
        self.invite(now, group.talkgroup, peer);
    }

    /// Registers at a home that has been away, and invites it once it has answered. It may have
    /// forgotten us, and would then refuse the INVITE.
    pub(super) fn register_and_invite(&mut self, now: Instant, talkgroup: Talkgroup, home: PeerId) {
        let Some(group) = self.groups.get_mut(&talkgroup) else { return };
        // If its answer to a REGISTER is what has just shown that it is back, no other is needed.
        if group.answered == Some(now) {
            return self.invite(now, talkgroup, home);
        }
        group.invite_waits = true;
        self.register_at_home(now, talkgroup, home);
    }

    /// Registers, or renews an earlier registration ahead of its time.
    pub(super) fn register_at_home(&mut self, now: Instant, talkgroup: Talkgroup, home: PeerId) {
        let (settings, Some(group)) = (&self.shared.settings, self.groups.get_mut(&talkgroup))
        else {
            return;
        };
        match group.registration {
            Some(registration) => self.sip.refresh_registration(now, registration),
            None => {
                let home = &settings.peers[home];
                let register = settings.group_id(talkgroup).register(settings.name, home.name);
                let register =
                    register.with_header("Expires", settings.registration_period.as_secs());
                group.registration = Some(self.sip.register(now, register, Hop::udp(home.address)));
            }
        }
    }

    /// Takes the home's response to our REGISTER, or its timeout.
    pub(super) fn handle_registration(
        &mut self,
        now: Instant,
        registration: RegistrationId,
        response: &Response,
    ) {
        let mut groups = self.groups.iter_mut();
        let found = groups.find(|(_, group)| group.registration == Some(registration));
        let Some((&talkgroup, group)) = found else { return };
        let Some(home) = self.shared.settings.home_of(talkgroup) else { return };
        let invite_waits = !response.is_local() && std::mem::take(&mut group.invite_waits);
        if !response.is_local() {
            group.answered = Some(now);
            if !response.is_success() || response.expires() == Some(Duration::ZERO) {
                let _answer = warn_span!("register", answer = describe(response)).entered();
                let id = LegId { party: Party::Group(talkgroup), peer: home };
                self.shared.discard(now, id, &reasons::REGISTRATION_REFUSED);
            }
        }
        self.note_register_response(now, home, response);
        if invite_waits {
            self.invite(now, talkgroup, home);
        }
    }
}
