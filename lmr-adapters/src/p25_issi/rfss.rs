//! The gateway as an RFSS, without sockets or clock: its groups, and the legs of their calls.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::{Content, Endpoint, Method, Quoted, RegistrationId, RequestId, SessionId};
use tracing::info;

use super::{
    leg::{HEARTBEATS_LOST, Leg, LegId, Tenure},
    output::{Output, Shared},
    payload::PttWord,
    settings::{PeerId, Settings},
    transmit::Talk,
};
use crate::{
    Channel, ChannelId, Command, Destination, DropCause, Event, Priority, Talker, Talkgroup,
    tables::{Deadlines, Recent, earliest},
};

/// How long an RFSS may take to answer an INVITE.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// Half of the default, as RFC 3261 17.1.1.2 allows in a private network. The repeats of an INVITE
/// are then at most 8 s apart, which bounds the time to reach an RFSS that has been away.
pub(super) const T1: Duration = Duration::from_millis(250);
/// Far more than the configured RFSSs can need.
const MAX_TRANSACTIONS: usize = 16_384;
/// An unknown sender is logged this seldom.
const STRANGER_LOG_INTERVAL: Duration = Duration::from_secs(60);
const MAX_STRANGERS: usize = 64;

#[derive(Debug)]
pub(super) struct Group {
    /// Our RTP address in its calls.
    pub rtp: SocketAddr,
    pub channel: Option<(ChannelId, Priority)>,
    /// The running transmission, and the RFSS that it came from.
    talk: Option<(Talk, Option<PeerId>)>,
    /// As home: until when each RFSS is registered.
    pub registered: Vec<Instant>,
    /// As serving: our registration at the home.
    pub registration: Option<RegistrationId>,
}

impl Group {
    pub(super) fn is_emergency(&self) -> bool {
        matches!(self.channel, Some((_, Priority::Emergency)))
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct PeerState {
    /// When it was last heard, while it counts as up.
    pub heard: Option<Instant>,
    /// Our OPTIONS that it has not answered.
    pub probes: Vec<RequestId>,
    /// The Call-ID of its last REGISTER for each of our groups.
    pub registrations: HashMap<Talkgroup, String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    Leg(LegId),
    Invite(LegId),
    Probe(PeerId),
    Recover(PeerId),
    Silence(PeerId),
}

/// Drain its output after every input.
#[derive(Debug)]
pub struct Rfss {
    pub(super) shared: Shared,
    pub(super) sip: Endpoint,
    pub(super) peers: Vec<PeerState>,
    pub(super) groups: BTreeMap<Talkgroup, Group>,
    /// At most one for each group and RFSS.
    pub(super) legs: BTreeMap<LegId, Leg>,
    pub(super) sessions: HashMap<SessionId, LegId>,
    pub(super) timers: Deadlines<Timer>,
    pub(super) strangers: Recent<IpAddr>,
    channels: HashMap<ChannelId, Talkgroup>,
    random: StdRng,
}

impl Rfss {
    /// `ports` has the RTP port of each group, in ascending order of the groups.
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
        // Heartbeats do the work of session timers.
        sip.session_expires = None;
        sip.t1 = T1;
        (sip.force_rport, sip.answer_timeout, sip.max_transactions) =
            (true, ANSWER_TIMEOUT, MAX_TRANSACTIONS);
        // A registration made before a restart may still be valid, and is not repeated until then.
        let registered = vec![now + settings.registration_period; settings.peers.len()];
        let group = |port| Group {
            rtp: SocketAddr::new(settings.advertised, port),
            channel: None,
            talk: None,
            registered: registered.clone(),
            registration: None,
        };
        let mut timers = Deadlines::default();
        (0..settings.peers.len()).for_each(|peer| timers.set(Timer::Probe(peer), Some(now)));
        Self {
            sip: Endpoint::new(sip, random.random()),
            peers: vec![PeerState::default(); settings.peers.len()],
            groups: settings.groups.keys().copied().zip(ports.map(group)).collect(),
            shared: Shared::new(settings, random.random()),
            legs: BTreeMap::new(),
            sessions: HashMap::new(),
            timers,
            strangers: Recent::new(STRANGER_LOG_INTERVAL, MAX_STRANGERS),
            channels: HashMap::new(),
            random,
        }
    }

    pub fn handle_command(&mut self, now: Instant, command: Command) {
        match command {
            Command::Open(id, channel) => self.open(now, id, &channel),
            Command::Close(id) => self.close(now, id),
            Command::Start(id, talker) => self.start(now, id, &talker),
            Command::Frame(id, frame) => {
                if let Some(&group) = self.channels.get(&id) {
                    self.each_leg(now, group, |leg, shared| {
                        leg.transmitter.push(now, frame.clone(), shared)
                    });
                }
            }
            Command::End(id) => {
                if let Some(&group) = self.channels.get(&id) {
                    self.end_talk(now, group);
                }
            }
            Command::Floor(stream, verdict) => {
                if let Some(origin) = self.shared.origins.get(now, &stream).copied() {
                    self.with_leg(now, origin.leg, |leg, shared| {
                        leg.handle_verdict(now, stream, verdict, shared)
                    });
                }
            }
            Command::Alert { .. }
            | Command::Acknowledge { .. }
            | Command::AcknowledgeAlarm { .. } => {}
        }
    }

    /// Takes a datagram that arrived at the RTP port of `group`.
    pub fn handle_rtp(
        &mut self,
        now: Instant,
        group: Talkgroup,
        from: SocketAddr,
        datagram: &[u8],
    ) {
        let Some(id) = self.legs_of(group).find(|(_, leg)| leg.is_from(from)).map(|(id, _)| *id)
        else {
            return self.shared.dropped(DropCause::UnknownSource);
        };
        self.note_alive(now, id.peer);
        self.with_leg(now, id, |leg, shared| leg.handle_datagram(now, datagram, shared));
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.sip.handle_timeout(now);
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Leg(id) => self.with_leg(now, id, |_, _| {}),
                Timer::Invite(id) if self.is_responsive(now, id.peer) => self.invite(now, id),
                Timer::Invite(_) => {}
                Timer::Recover(peer) => self.restore(now, peer),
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
        for registration in self.groups.values_mut().filter_map(|group| group.registration.take()) {
            self.sip.unregister(now, registration);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        earliest([self.timers.next(), self.sip.poll_timeout()])
    }

    /// Speech goes before signalling, so that the end of a spurt precedes a BYE.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.shared.outputs.pop_front().or_else(|| self.sip.poll_transmit().map(Output::Sip))
    }

    fn open(&mut self, now: Instant, id: ChannelId, channel: &Channel) {
        let served = |talkgroup| self.groups.contains_key(&talkgroup);
        let talkgroup = match channel.destination {
            Destination::Talkgroup(talkgroup) if served(talkgroup) => talkgroup,
            _ => return self.shared.dropped(DropCause::NotServed),
        };
        let earlier = self
            .groups
            .get_mut(&talkgroup)
            .and_then(|group| group.channel.replace((id, channel.priority)));
        let emergency = channel.priority == Priority::Emergency;
        let changed = emergency != matches!(earlier, Some((_, Priority::Emergency)));
        let earlier = earlier.map(|(earlier, _)| earlier);
        if let Some(displaced) = earlier.filter(|earlier| *earlier != id) {
            self.channels.remove(&displaced);
            self.shared.event(Event::Displaced(displaced));
            self.end_talk(now, talkgroup);
        }
        self.channels.insert(id, talkgroup);
        let talk = self.groups.get(&talkgroup).and_then(|group| group.talk);
        self.each_leg(now, talkgroup, |leg, shared| {
            leg.tenure = Tenure::Held;
            leg.transmitter.set_priority(channel.priority);
            // A normal channel that opens on an RFSS's emergency call does not cancel that.
            if !changed {
                return;
            }
            leg.negotiation.change(emergency);
            if !emergency {
                leg.receiver.cancel_emergency();
            } else if let Some((talk, source)) = talk
                && source != Some(leg.wire.id.peer)
                && !leg.wire.home
                && !leg.transmitter.is_running()
            {
                // The home has refused this talker, but not as an emergency.
                leg.transmitter.start(now, talk, shared);
            }
        });
        if earlier != Some(id) || (changed && emergency) {
            self.invite_all(now, talkgroup);
        }
    }

    fn close(&mut self, now: Instant, id: ChannelId) {
        let Some(talkgroup) = self.channels.remove(&id) else { return };
        self.groups.entry(talkgroup).and_modify(|group| (group.channel, group.talk) = (None, None));
        // A radio that is talking goes on: a leg ends only when it is idle.
        self.each_leg(now, talkgroup, |leg, _| {
            leg.transmitter.close();
            if leg.wire.home {
                leg.tenure = Tenure::Closing;
            } else if leg.ours {
                leg.tenure = Tenure::Hanging;
            }
            if !leg.wire.home || leg.receiver.is_busy() {
                leg.negotiation.withdraw();
            }
        });
    }

    fn start(&mut self, now: Instant, channel: ChannelId, talker: &Talker) {
        let Some(&talkgroup) = self.channels.get(&channel) else { return };
        self.end_talk(now, talkgroup);
        // An RFSS may have left during a pause.
        self.invite_all(now, talkgroup);
        let origin =
            talker.relay_of.and_then(|stream| self.shared.origins.get(now, &stream)).copied();
        let system =
            origin.and_then(|origin| origin.system).unwrap_or(self.shared.settings.name.system);
        let source =
            origin.filter(|origin| origin.leg.group == talkgroup).map(|origin| origin.leg.peer);
        let talk = Talk { channel, ptt: PttWord::new(system, talker.radio.0) };
        self.groups.entry(talkgroup).and_modify(|group| group.talk = Some((talk, source)));
        if source.is_none() && self.legs_of(talkgroup).next().is_none() {
            self.shared.dropped(DropCause::NotServed);
        }
        self.each_leg(now, talkgroup, |leg, shared| {
            if source != Some(leg.wire.id.peer) {
                leg.transmitter.start(now, talk, shared);
            }
        });
    }

    fn end_talk(&mut self, now: Instant, talkgroup: Talkgroup) {
        self.groups.entry(talkgroup).and_modify(|group| group.talk = None);
        self.each_leg(now, talkgroup, |leg, _| leg.transmitter.end());
    }

    /// A new leg joins whatever is being said.
    pub(super) fn add_leg(&mut self, now: Instant, id: LegId, session: SessionId, ours: bool) {
        let Some(group) = self.groups.get(&id.group) else { return };
        let mut leg = Leg::new(now, id, session, &self.shared.settings, &mut self.random);
        leg.ours = ours;
        if group.channel.is_some() || !(ours || leg.wire.home) {
            leg.tenure = Tenure::Held;
        }
        leg.transmitter
            .set_priority(group.channel.map_or(Priority::Normal, |(_, priority)| priority));
        if let Some((talk, _)) = group.talk.filter(|(_, source)| *source != Some(id.peer)) {
            leg.transmitter.start(now, talk, &mut self.shared);
        }
        self.sessions.insert(session, id);
        self.legs.insert(id, leg);
    }

    pub(super) fn drop_leg(&mut self, now: Instant, id: LegId, cause: &'static str) {
        let Some(mut leg) = self.legs.remove(&id) else { return };
        info!(group = %id.group, rfss = %self.shared.settings.peers[id.peer].name, cause, "ISSI call ended");
        leg.end(now, &mut self.shared);
        self.sessions.remove(&leg.session);
        self.timers.set(Timer::Leg(id), None);
        let reason =
            Content::new().with_header("Reason", format_args!("SIP;text={}", Quoted(cause)));
        self.sip.hang_up(now, leg.session, reason);
    }

    /// Changes a leg, and then lets it do what is due.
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
                self.timers.set(Timer::Leg(id), leg.poll_timeout(&self.shared.settings));
                self.reinvite(now, id);
            }
            Err(cause) => {
                if cause == HEARTBEATS_LOST {
                    self.recover(now, id.peer);
                }
                self.drop_leg(now, id, cause);
            }
        }
    }

    fn each_leg(
        &mut self,
        now: Instant,
        group: Talkgroup,
        mut change: impl FnMut(&mut Leg, &mut Shared),
    ) {
        for peer in 0..self.peers.len() {
            self.with_leg(now, LegId { group, peer }, &mut change);
        }
    }

    fn legs_of(&self, group: Talkgroup) -> impl Iterator<Item = (&LegId, &Leg)> {
        self.legs.range(LegId { group, peer: 0 }..=LegId { group, peer: PeerId::MAX })
    }
}
