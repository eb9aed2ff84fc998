//! The clock, the queue of what is to happen, and the packets on the network.

use std::{
    array,
    collections::BTreeMap,
    fmt,
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use iwf_speech::plan::LmrId;
use lmr_adapters::{Event, dmr_homebrew::air::Csbk};
use mcptt_core::{LegId, floor::Packet};
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::{Hop, Input, Transmit};

use super::{
    adapters::Adapter,
    cast::{self, CLIENTS, DOMAINS, Host, LMRS, Parameters, Radio, SITES},
    clients::{Client, ClientStep},
    configuration::Options,
    invariants::{Alarms, Invariant, OpenRequests, Patches, Talkers, Violation},
    links::Link,
    model::Model,
    network::Network,
    nodes::Running,
    planted::Fault,
    private_calls::PrivateCalls,
    sites::Datagram,
    speech::{Speech, SpeechStep},
    trace::{self, Tally, Trace},
    utterances::{Token, Utterances},
};
use crate::node::Node;

/// A run takes far fewer, unless something answers itself for ever.
const MAX_STEPS: u64 = 500_000;

#[derive(Debug, Clone)]
pub(super) enum Payload {
    Sip(Input),
    Floor(Bytes),
    Speech(Speech),
}

#[derive(Debug)]
pub(super) enum Step {
    Arrive {
        from: SocketAddr,
        to: SocketAddr,
        payload: Payload,
    },
    /// A datagram reaches the other end of this site's link.
    CrossLink(usize, Datagram),
    Start(usize),
    StartAdapter(usize),
    /// An event of this LMR system reaches its node.
    Report(usize, LmrId, Event),
    Speech(usize, SpeechStep),
    Client(usize, LegId, ClientStep),
    /// A radio sends a control block.
    Signal(Radio, Csbk),
    RepeatAlarm(Radio),
    /// By now this key-up on a patched talkgroup must have been heard.
    CheckKeyUp(Token),
}

/// Whatever has a timer of its own.
#[derive(Debug, Clone, Copy)]
pub(super) enum TimerOwner {
    Host(Host),
    Adapter(usize),
    Site(usize),
}

/// Everything in one run.
///
/// `act` makes something happen now, and `pass` advances the clock through the queued steps and the
/// timers. A node, client, adapter or site is only ever touched through its `with_*` method, which
/// carries out its outputs and notes its next timer.
pub(super) struct World {
    pub now: Instant,
    pub parameters: Parameters,
    pub random: StdRng,
    pub network: Network,
    /// What the file of each node says now.
    pub options: [Options; DOMAINS.len()],
    /// None while it is down.
    pub nodes: [Option<Running>; DOMAINS.len()],
    /// None while it is down.
    pub adapters: [Option<Adapter>; LMRS.len()],
    pub links: [Link; SITES.len()],
    /// None until it is first switched on.
    pub clients: [Option<Client>; CLIENTS],
    /// Clients answer every invitation, and radios every call alert, at once.
    pub users_are_prompt: bool,
    pub in_flight: usize,
    pub utterances: Utterances,
    pub private_calls: PrivateCalls,
    pub model: Model,
    pub open_requests: OpenRequests,
    pub talkers: Talkers,
    pub alarms: Alarms,
    pub patches: Patches,
    pub fault: Option<Fault>,
    pub trace: Trace,
    pub tally: Tally,
    /// The first violation of each liveness invariant. The run goes on after these.
    pub liveness_violations: Vec<Violation>,
    start: Instant,
    queue: BTreeMap<(Instant, u64), Box<Step>>,
    serial: u64,
    steps: u64,
    violation: Option<Violation>,
}

impl World {
    /// Without `parameters`, the seed chooses them.
    pub(super) fn new(
        seed: u64,
        parameters: Option<Parameters>,
        fault: Option<Fault>,
        trace: Trace,
    ) -> Self {
        // Only differences from it ever matter.
        let now = Instant::now();
        let mut random = StdRng::seed_from_u64(seed);
        let parameters = parameters.unwrap_or_else(|| Parameters::choose(&mut random));
        let mut world = Self {
            now,
            network: Network::new(StdRng::from_rng(&mut random)),
            links: array::from_fn(|site| Link::new(now, site, random.random())),
            parameters: parameters.clone(),
            random,
            options: [Options::FIRST; DOMAINS.len()],
            nodes: Default::default(),
            adapters: Default::default(),
            clients: Default::default(),
            users_are_prompt: false,
            in_flight: 0,
            utterances: Utterances::default(),
            private_calls: PrivateCalls::default(),
            model: Model::default(),
            open_requests: OpenRequests::default(),
            talkers: Talkers::default(),
            alarms: Alarms::default(),
            patches: Patches::default(),
            fault,
            trace,
            tally: Tally::default(),
            liveness_violations: Vec::new(),
            start: now,
            queue: BTreeMap::new(),
            serial: 0,
            steps: 0,
            violation: None,
        };
        world.note(format_args!("seed {seed}: {parameters:?}"));
        for node in 0..DOMAINS.len() {
            world.start_node(node);
            world.start_client(cast::desk(node));
            world.start_client(cast::crew(node));
        }
        world
    }

    pub(super) fn note(&mut self, what: fmt::Arguments<'_>) {
        if self.trace.is_on() {
            self.trace.write(self.now - self.start, what);
        }
    }

    /// Unless the invariant is one of liveness, this ends the run after the present step.
    pub(super) fn violate(&mut self, invariant: Invariant, what: String) {
        let violation = self.violation(invariant, what);
        self.note(format_args!("!!!! {violation}"));
        if !invariant.is_liveness() {
            self.violation.get_or_insert(violation);
        } else if self.liveness_violations.iter().all(|known| known.invariant != invariant) {
            self.liveness_violations.push(violation);
        }
    }

    pub(super) fn violation(&self, invariant: Invariant, what: String) -> Violation {
        Violation { invariant, what, time: self.now - self.start }
    }

    pub(super) fn after(&mut self, delay: Duration, step: Step) {
        self.serial += 1;
        self.in_flight += usize::from(matches!(step, Step::Arrive { .. }));
        self.queue.insert((self.now + delay, self.serial), Box::new(step));
    }

    /// Takes back steps of something that has stopped. A packet cannot be taken back.
    pub(super) fn forget_steps(&mut self, is_stale: impl Fn(&Step) -> bool) {
        self.queue.retain(|_, step| !is_stale(step));
    }

    /// Runs all that is due within `span`.
    pub(super) fn pass(&mut self, span: Duration) -> Result<(), Violation> {
        let end = self.now + span;
        loop {
            self.violation.take().map_or(Ok(()), Err)?;
            let queued = self.queue.first_key_value().map(|(&(time, _), _)| time);
            // What is queued goes before a timer of the same time.
            let timer = match queued {
                Some(time) if time <= self.now => None,
                _ => self.next_wake().filter(|(wake, _)| queued.is_none_or(|time| *wake < time)),
            };
            let Some(time) = timer.map(|(wake, _)| wake).or(queued).filter(|time| *time <= end)
            else {
                self.now = end;
                return Ok(());
            };
            self.now = self.now.max(time);
            self.steps += 1;
            if self.steps > MAX_STEPS {
                return Err(
                    self.violation(Invariant::AllGone, "the run never comes to rest".into())
                );
            }
            if let Some((_, owner)) = timer {
                self.wake(owner);
            } else if let Some((_, step)) = self.queue.pop_first() {
                self.take(*step);
            }
        }
    }

    /// Runs until `is_done`, which is asked at each `interval`, and gives whether that was within
    /// `limit`.
    pub(super) fn pass_until(
        &mut self,
        limit: Duration,
        interval: Duration,
        is_done: impl Fn(&Self) -> bool,
    ) -> Result<bool, Violation> {
        let end = self.now + limit;
        while !is_done(self) {
            if self.now >= end {
                return Ok(false);
            }
            self.pass(interval)?;
        }
        Ok(true)
    }

    /// The earliest timer.
    pub(super) fn next_wake(&self) -> Option<(Instant, TimerOwner)> {
        let mut next: Option<(Instant, TimerOwner)> = None;
        let mut consider = |wake: Option<Instant>, owner| {
            if let Some(wake) = wake
                && next.is_none_or(|(earliest, _)| wake < earliest)
            {
                next = Some((wake, owner));
            }
        };
        for (node, running) in self.nodes.iter().enumerate() {
            consider(running.as_ref().and_then(|it| it.wake), TimerOwner::Host(Host::Node(node)));
        }
        for (index, client) in self.clients.iter().enumerate() {
            consider(client.as_ref().and_then(|it| it.wake), TimerOwner::Host(Host::Client(index)));
        }
        for (lmr, adapter) in self.adapters.iter().enumerate() {
            consider(adapter.as_ref().and_then(|it| it.wake), TimerOwner::Adapter(lmr));
        }
        for (site, link) in self.links.iter().enumerate() {
            consider(link.wake, TimerOwner::Site(site));
        }
        next
    }

    fn wake(&mut self, owner: TimerOwner) {
        match owner {
            TimerOwner::Host(Host::Node(node)) => self.with_node(node, Node::handle_timeout),
            TimerOwner::Host(Host::Client(index)) => {
                self.with_client(index, |client, now| client.state.handle_timeout(now))
            }
            TimerOwner::Adapter(lmr) => self.wake_adapter(lmr),
            TimerOwner::Site(site) => self.with_site(site, |site, now| site.handle_timeout(now)),
        }
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Arrive { from, to, payload } => {
                self.in_flight -= 1;
                if let Payload::Sip(Input::Message { bytes, .. }) = &payload {
                    self.private_calls.note_arrival(bytes);
                }
                match host_at(to) {
                    Host::Node(node) => self.arrive_at_node(node, from, to, payload),
                    Host::Client(client) => self.arrive_at_client(client, from, to, payload),
                }
            }
            Step::CrossLink(site, datagram) => self.cross_link(site, datagram),
            Step::Start(node) => {
                self.tally.count("node restarts");
                self.start_node(node);
            }
            Step::StartAdapter(lmr) => self.start_adapter(lmr),
            Step::Report(lmr, id, event) => self.report(lmr, id, event),
            Step::Speech(node, step) => self.take_speech_step(node, step),
            Step::Client(client, leg, step) => self.take_client_step(client, leg, step),
            Step::Signal(radio, csbk) => self.send_signal(radio, csbk),
            Step::RepeatAlarm(radio) => self.repeat_alarm(radio),
            Step::CheckKeyUp(token) => self.check_key_up(token),
        }
    }

    pub(super) fn send_sip(&mut self, host: Host, transmit: Transmit) {
        let (from, Hop { address: to, transport }) = (host.sip(), transmit.to);
        let (source, bytes) = (Hop { address: from, transport }, transmit.bytes.clone());
        let payload = Payload::Sip(Input::Message { source, bytes });
        self.tally.count("SIP messages");
        if !transport.is_stream() {
            return self.send(from, to, payload);
        }
        let fate = match self.parameters.has_tcp {
            true => self.network.stream(self.now, host, host_at(to)),
            false => Err(self.now + Duration::from_millis(1)),
        };
        self.note_packet(from, to, &payload, fate.ok().as_slice());
        match fate {
            Ok(time) => self.after(time - self.now, Step::Arrive { from, to, payload }),
            Err(time) => {
                let payload = Payload::Sip(Input::Undelivered(transmit));
                self.after(time - self.now, Step::Arrive { from, to: from, payload });
            }
        }
    }

    /// Sends a datagram.
    pub(super) fn send(&mut self, from: SocketAddr, to: SocketAddr, payload: Payload) {
        let arrivals = self.network.datagram(self.now, host_at(from), host_at(to));
        self.note_packet(from, to, &payload, &arrivals);
        match arrivals.len() {
            0 => self.tally.count("packets lost"),
            1 => {}
            _ => self.tally.count("packets duplicated"),
        }
        for time in arrivals {
            self.after(time - self.now, Step::Arrive { from, to, payload: payload.clone() });
        }
    }

    fn note_packet(&mut self, from: SocketAddr, to: SocketAddr, payload: &Payload, at: &[Instant]) {
        if !self.trace.is_on() {
            return;
        }
        let what = match payload {
            Payload::Sip(Input::Message { bytes, .. }) if self.trace.is_kept() => {
                format!("{bytes:?}")
            }
            Payload::Sip(Input::Message { source, bytes }) => {
                format!("{:?} {}", source.transport, trace::summary(bytes))
            }
            Payload::Sip(Input::Undelivered(_)) => return,
            Payload::Floor(bytes) => {
                let packets = Packet::parse(bytes).unwrap_or_default();
                let bodies: Vec<_> = packets.iter().map(|packet| &packet.message.body).collect();
                format!(":{} floor {bodies:?}", to.port())
            }
            Payload::Speech(speech) => format!(":{} speech of {}", to.port(), speech.talker),
        };
        let delays: Vec<_> = at.iter().map(|&time| (time - self.now).as_millis()).collect();
        let fate = if at.is_empty() { "LOST".to_owned() } else { format!("{delays:?} ms") };
        self.note(format_args!("{} > {} {fate} {what}", host_at(from), host_at(to)));
    }
}

fn host_at(address: SocketAddr) -> Host {
    Host::at(address).unwrap_or_else(|| panic!("a packet names {address}, where nobody is"))
}
