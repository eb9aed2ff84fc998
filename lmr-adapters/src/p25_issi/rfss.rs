//! The gateway as an RFSS, without sockets or clock: its state, its timers, and the legs of its calls.

use std::{
    collections::{BTreeMap, HashMap},
    net::SocketAddr,
    time::{Duration, Instant},
};

use iwf_common::Timers;
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::{Content, Endpoint, Method, Quoted, SessionId};
use tracing::info;

use super::{
    call::{Call, LegId, Party},
    channels::Channels,
    leg::{HEARTBEATS_LOST, Leg},
    output::{Output, Shared},
    peers::PeerState,
    ports::Port,
    registration::Group,
    rtp_session::RtpSession,
    sdp::Local,
    settings::{PeerId, Settings},
    unit_call::Alerting,
};
use crate::{RadioId, Talkgroup, common::tables::earliest};

/// How long a called radio may ring. A group call has a shorter limit of its own.
const RING_TIMEOUT: Duration = Duration::from_secs(30);
/// Half of the default, as RFC 3261 17.1.1.2 allows in a private network. The repeats of an INVITE
/// are then at most 8 s apart, which bounds the time to reach an RFSS that has been away.
pub(super) const T1: Duration = Duration::from_millis(250);
/// Far more than the configured RFSSs can need.
const MAX_TRANSACTIONS: usize = 16_384;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// Something in this leg is due.
    Leg(LegId),
    /// An RFSS is to be invited to a group call again.
    Invite(LegId),
    /// Our INVITE to a group call has been proceeding for too long.
    Answer(LegId),
    /// The gateway's time to accept this radio's call is over.
    Accept(RadioId),
    /// The next probe of an RFSS is due.
    Probe(PeerId),
    /// An RFSS has left our OPTIONS unanswered.
    Options(PeerId),
    /// Our registrations and calls at an RFSS are to be set up again.
    Restore(PeerId),
    /// An RFSS may have been silent for `link_timeout`.
    Silence(PeerId),
}

/// The gateway as one RFSS. It has no socket and no clock, and is made by
/// [`machine`](super::machine).
///
/// Its inputs are [`handle_sip`](Self::handle_sip), [`handle_rtp`](Self::handle_rtp) and
/// [`handle_spare_rtp`](Self::handle_spare_rtp) from the network,
/// [`handle_command`](Self::handle_command) from the gateway, and
/// [`handle_timeout`](Self::handle_timeout) from the clock.
/// [`handle_shutdown`](Self::handle_shutdown) is the last. `now` must never go backwards.
///
/// After every input, first drain [`poll_spare_rtp`](Self::poll_spare_rtp), and then
/// [`poll_output`](Self::poll_output). In that order, the end of a talk spurt is sent before the
/// BYE of its call. Then ask [`poll_timeout`](Self::poll_timeout) again, since any input may have
/// moved it.
#[derive(Debug)]
pub struct Rfss {
    pub(super) shared: Shared,
    pub(super) sip: Endpoint,
    pub(super) peers: Vec<PeerState>,
    pub(super) groups: BTreeMap<Talkgroup, Group>,
    /// Each RTP port, as our session descriptions give it.
    pub(super) ports: BTreeMap<Port, SocketAddr>,
    /// At most one for each group and RFSS, and one for each radio.
    pub(super) legs: BTreeMap<LegId, Leg>,
    pub(super) sessions: HashMap<SessionId, LegId>,
    /// The radios whose INVITE waits for the gateway's acknowledgement.
    pub(super) alerting: BTreeMap<RadioId, Alerting>,
    pub(super) channels: Channels,
    pub(super) timers: Timers<Timer>,
    random: StdRng,
}

impl Rfss {
    /// `ports` has the RTP port of each group, in ascending order of the groups, and then the spare ones.
    pub(super) fn new(
        now: Instant,
        settings: Settings,
        ports: impl Iterator<Item = u16>,
        seed: u64,
    ) -> Self {
        use Method::{Ack, Bye, Cancel, Invite, Options, Register};
        let mut random = StdRng::seed_from_u64(seed);
        let mut sip = sip_ua::Settings::new(settings.listen);
        sip.host_name = Some(settings.name.to_string());
        sip.methods = vec![Invite, Ack, Cancel, Bye, Register, Options];
        // Session timers are not needed, because the RTP heartbeats show whether a call is alive.
        sip.session_expires = None;
        sip.t1 = T1;
        (sip.force_rport, sip.answer_timeout, sip.max_transactions) =
            (true, RING_TIMEOUT, MAX_TRANSACTIONS);
        let groups = settings.groups.keys().copied();
        let names = groups.clone().map(Port::Group).chain((0..).map(Port::Spare));
        let mut timers = Timers::default();
        for peer in 0..settings.peers.len() {
            timers.set(Timer::Probe(peer), now);
        }
        Self {
            sip: Endpoint::new(sip, random.random()),
            peers: vec![PeerState::default(); settings.peers.len()],
            groups: groups.map(|group| (group, Group::new(now, &settings))).collect(),
            ports: names.zip(ports.map(|port| (settings.advertised, port).into())).collect(),
            shared: Shared::new(settings, random.random()),
            legs: BTreeMap::new(),
            sessions: HashMap::new(),
            alerting: BTreeMap::new(),
            channels: Channels::default(),
            timers,
            random,
        }
    }

    /// Runs every timer that is due. It may be called early.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.sip.handle_timeout(now);
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Leg(id) => self.with_leg(now, id, |_, _| {}),
                Timer::Invite(id) => self.invite_again(now, id),
                Timer::Answer(id) => self.give_up_invite(now, id),
                Timer::Accept(radio) => self.review_unit_call(now, radio),
                Timer::Options(peer) => self.probe_by_register(now, peer),
                Timer::Restore(peer) => self.restore(now, peer),
                Timer::Probe(peer) => self.probe(now, peer),
                Timer::Silence(peer) => self.check_silence(now, peer),
            }
        }
        self.handle_sip_events(now);
    }

    /// Ends every transmission and call, and withdraws our registrations. No input follows.
    pub fn handle_shutdown(&mut self, now: Instant) {
        while let Some(&id) = self.legs.keys().next() {
            self.drop_leg(now, id, "shutting down");
        }
        for call in std::mem::take(&mut self.alerting).into_values() {
            self.sip.hang_up(now, call.session, Content::new());
        }
        for registration in self.groups.values_mut().filter_map(|group| group.registration.take()) {
            self.sip.unregister(now, registration);
        }
    }

    /// When [`Self::handle_timeout`] is next to be called.
    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.timers.next_deadline(), self.sip.poll_timeout()])
    }

    /// The next datagram or event. Speech goes before SIP, so that the end of a spurt precedes a
    /// BYE.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.shared.outputs.pop_front().or_else(|| self.sip.poll_transmit().map(Output::Sip))
    }

    /// Makes a leg that has no session yet. None if `port` does not exist.
    pub(super) fn new_leg(&mut self, now: Instant, call: Call, port: Port) -> Option<Leg> {
        let session_id = self.random.random::<u32>().into();
        let local = Local::new(*self.ports.get(&port)?, call.session_name(), session_id);
        Some(Leg::new(now, RtpSession::new(now, call, port, &mut self.random), local))
    }

    /// Gives a leg its session, and ends any that it had.
    pub(super) fn attach(&mut self, now: Instant, id: LegId, session: SessionId, ours: bool) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        leg.ours = ours;
        if let Some(earlier) = leg.session.replace(session) {
            self.sessions.remove(&earlier);
            self.sip.hang_up(now, earlier, Content::new());
        }
        self.sessions.insert(session, id);
        self.timers.stop(&Timer::Answer(id));
    }

    /// Ends a leg, its speech and its session. `cause` goes into the log and the Reason header.
    pub(super) fn drop_leg(&mut self, now: Instant, id: LegId, cause: &str) {
        let Some(mut leg) = self.legs.remove(&id) else { return };
        info!(with = %id.party, rfss = %self.shared.settings.peers[id.peer].name, cause, "ISSI call ended");
        leg.end(now, &mut self.shared);
        self.timers.stop(&Timer::Leg(id));
        self.timers.stop(&Timer::Answer(id));
        if let Some(partner) = leg.setup.partner {
            self.release_partner(now, partner, id.party);
        }
        if let Some(session) = leg.session {
            self.sessions.remove(&session);
            let reason = format!("SIP;text={}", Quoted(cause));
            self.sip.hang_up(now, session, Content::new().with_header("Reason", reason));
        }
    }

    /// Changes a leg, and then lets it do what is due, which may end it. Changes go through here so
    /// that the leg's timer and re-INVITE are never forgotten.
    pub(super) fn with_leg(
        &mut self,
        now: Instant,
        id: LegId,
        change: impl FnOnce(&mut Leg, &mut Shared),
    ) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        change(leg, &mut self.shared);
        match leg.advance(now, &mut self.shared) {
            Ok(()) => {
                self.timers.update(Timer::Leg(id), leg.poll_timeout(&self.shared.settings));
                self.reinvite(now, id);
            }
            Err(cause) => {
                if cause == HEARTBEATS_LOST {
                    self.schedule_restore(now, id.peer);
                }
                self.drop_leg(now, id, cause);
            }
        }
    }

    /// [`Self::with_leg`] for each leg of a group or radio.
    pub(super) fn each_leg(
        &mut self,
        now: Instant,
        party: Party,
        mut change: impl FnMut(&mut Leg, &mut Shared),
    ) {
        for peer in 0..self.peers.len() {
            self.with_leg(now, LegId { party, peer }, &mut change);
        }
    }

    pub(super) fn legs_of(&self, party: Party) -> impl Iterator<Item = (&LegId, &Leg)> {
        self.legs.range(LegId { party, peer: 0 }..=LegId { party, peer: PeerId::MAX })
    }

    /// The legs of unit-to-unit calls, which sort after those of groups.
    pub(super) fn unit_legs(&self) -> impl Iterator<Item = (&LegId, &Leg)> {
        self.legs.range(LegId { party: Party::Unit(RadioId(0)), peer: 0 }..)
    }
}
