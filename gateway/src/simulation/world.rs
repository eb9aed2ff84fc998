//! The clock, the queue of what is to happen, and the nodes' ends of the network.

use std::{
    collections::BTreeMap,
    fmt,
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use lmr_adapters::Event;
use mcptt_core::{LegId, floor::Packet};
use rand::{Rng, SeedableRng, rngs::StdRng};
use sip_ua::{Hop, Input, Transmit};

use super::{
    cast::{self, CLIENTS, Cast, DOMAINS, Host},
    clients::{Client, ClientStep},
    invariants::{Invariant, Ledger, Talkers, Violation},
    network::Network,
    planted::Fault,
    ports::PortTable,
    radios::Air,
    speech::Speech,
    trace::{self, Tally, Trace},
};
use crate::{
    config::Config,
    media::plan::{BridgeId, LmrId, MediaEvent, Plan, RadioStream},
    metrics::Metrics,
    node::{Node, Output},
};

/// A run takes far fewer, unless something answers itself for ever.
const MAX_STEPS: u64 = 500_000;

/// One life of a node, with its speech path and its radios.
pub(super) struct Site {
    pub node: Node,
    pub ports: PortTable,
    pub plans: BTreeMap<BridgeId, Plan>,
    pub air: Air,
    pub metrics: Metrics,
    wake: Option<Instant>,
}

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
    Start(usize),
    Lmr(usize, LmrId, Event),
    /// Time for the next piece of a radio's transmission.
    Transmit(usize, RadioStream),
    ToneEnds(usize, BridgeId),
    Client(usize, LegId, ClientStep),
}

pub(super) struct World {
    pub now: Instant,
    pub cast: Cast,
    pub random: StdRng,
    pub network: Network,
    pub configs: [Config; DOMAINS.len()],
    /// None while it is down.
    pub sites: [Option<Site>; DOMAINS.len()],
    /// None until it is first switched on.
    pub clients: [Option<Client>; CLIENTS],
    pub in_flight: usize,
    pub ledger: Ledger,
    pub talkers: Talkers,
    pub fault: Option<Fault>,
    pub trace: Trace,
    pub tally: Tally,
    start: Instant,
    queue: BTreeMap<(Instant, u64), Step>,
    serial: u64,
    steps: u64,
    violation: Option<Violation>,
}

impl World {
    /// Without `cast`, the seed chooses one.
    pub(super) fn new(seed: u64, cast: Option<Cast>, fault: Option<Fault>, trace: Trace) -> Self {
        // Only differences from it ever matter.
        let now = Instant::now();
        let mut random = StdRng::seed_from_u64(seed);
        let cast = cast.unwrap_or_else(|| Cast::choose(&mut random));
        let mut world = Self {
            now,
            network: Network::new(now, StdRng::from_rng(&mut random)),
            configs: std::array::from_fn(|node| cast.config(node)),
            cast: cast.clone(),
            random,
            sites: Default::default(),
            clients: Default::default(),
            in_flight: 0,
            ledger: Ledger::default(),
            talkers: Talkers::default(),
            fault,
            trace,
            tally: Tally::default(),
            start: now,
            queue: BTreeMap::new(),
            serial: 0,
            steps: 0,
            violation: None,
        };
        world.note(format_args!("seed {seed}: {cast:?}"));
        for node in 0..DOMAINS.len() {
            world.start_node(node);
            world.start_client(cast::desk(node));
            world.start_client(cast::crew(node));
        }
        world
    }

    pub(super) fn note(&mut self, what: fmt::Arguments<'_>) {
        self.trace.write(self.now - self.start, what);
    }

    /// Ends the run after the present step.
    pub(super) fn violate(&mut self, invariant: Invariant, what: String) {
        let violation = self.violation(invariant, what);
        self.violation.get_or_insert(violation);
    }

    pub(super) fn violation(&self, invariant: Invariant, what: String) -> Violation {
        Violation { invariant, what, time: self.now - self.start }
    }

    /// A number that the run has not had.
    pub(super) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn after(&mut self, delay: Duration, step: Step) {
        let serial = self.next_serial();
        self.in_flight += usize::from(matches!(step, Step::Arrive { .. }));
        self.queue.insert((self.now + delay, serial), step);
    }

    /// Runs all that is due within `span`.
    pub(super) fn pass(&mut self, span: Duration) -> Result<(), Violation> {
        let end = self.now + span;
        loop {
            self.violation.take().map_or(Ok(()), Err)?;
            let queued = self.queue.first_key_value().map(|(&(time, _), _)| (time, None));
            let timers = self.wakes().map(|(time, host)| (time, Some(host)));
            let Some((time, host)) = timers.chain(queued).min().filter(|(time, _)| *time <= end)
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
            match host {
                Some(Host::Node(node)) => self.with_node(node, Node::handle_timeout),
                Some(Host::Client(index)) => {
                    self.with_client(index, |client, now| client.state.handle_timeout(now))
                }
                None => self.queue.pop_first().into_iter().for_each(|(_, step)| self.take(step)),
            }
        }
    }

    /// The next timer of each host that has one.
    pub(super) fn wakes(&self) -> impl Iterator<Item = (Instant, Host)> {
        let nodes = self.sites.iter().enumerate();
        let clients = self.clients.iter().enumerate();
        nodes.filter_map(|(node, site)| Some((site.as_ref()?.wake?, Host::Node(node)))).chain(
            clients
                .filter_map(|(index, client)| Some((client.as_ref()?.wake?, Host::Client(index)))),
        )
    }

    fn take(&mut self, step: Step) {
        match step {
            Step::Arrive { from, to, payload } => {
                self.in_flight -= 1;
                match Host::at(to) {
                    Some(Host::Node(node)) => self.arrive_at_node(node, from, to, payload),
                    Some(Host::Client(client)) => self.arrive_at_client(client, from, to, payload),
                    None => unreachable!("it would not have been sent"),
                }
            }
            Step::Start(node) => {
                self.tally.count("node restarts");
                self.start_node(node);
            }
            Step::Lmr(node, lmr, event) => self.report(node, lmr, event),
            Step::Transmit(node, stream) => self.transmit(node, stream),
            Step::ToneEnds(node, bridge) => self.tell_node(node, MediaEvent::ToneEnded(bridge)),
            Step::Client(client, leg, step) => self.take_client_step(client, leg, step),
        }
    }

    fn start_node(&mut self, index: usize) {
        self.note(format_args!("{} starts", Host::Node(index)));
        let (config, metrics) = (&self.configs[index], Metrics::default());
        let mut node = Node::new(config, Host::Node(index).sip(), self.random.random(), &metrics);
        node.locate_peers(self.now, &Default::default());
        let facts = config.facts.clone();
        let mut ports = PortTable::new(Host::Node(index));
        ports.leaks = self.fault == Some(Fault::PortsAreKept);
        let (plans, air) = Default::default();
        self.sites[index] = Some(Site { node, ports, plans, air, metrics, wake: None });
        self.with_node(index, |node, now, ports| node.change_users(now, ports, facts));
        self.connect_radios(index);
    }

    /// The node loses all that it knew, and starts again after `down`.
    pub(super) fn stop_node(&mut self, node: usize, down: Duration) {
        if self.sites[node].take().is_some() {
            self.ledger.forget(Host::Node(node));
            self.queue.retain(|_, step| match step {
                Step::Lmr(at, ..) | Step::Transmit(at, _) | Step::ToneEnds(at, _) => *at != node,
                _ => true,
            });
            self.network.cut(None, Some(Host::Node(node)), self.now + down);
            self.after(down, Step::Start(node));
        }
    }

    /// The legs of a client's next life have the same numbers.
    pub(super) fn forget_steps_of(&mut self, client: usize) {
        self.queue.retain(|_, step| !matches!(step, Step::Client(of, ..) if *of == client));
    }

    /// Lets a node act, if it is up, and carries out what follows.
    pub(super) fn with_node(
        &mut self,
        index: usize,
        act: impl FnOnce(&mut Node, Instant, &mut dyn crate::media::plan::Ports),
    ) {
        let Some(site) = &mut self.sites[index] else { return };
        let span = self.trace.is_on().then(|| tracing::info_span!("log", at = DOMAINS[index]));
        let entered = span.map(tracing::Span::entered);
        act(&mut site.node, self.now, &mut site.ports);
        drop(entered);
        site.wake = site.node.poll_timeout();
        for output in std::iter::from_fn(|| site.node.poll_output()).collect::<Vec<_>>() {
            if let Some(output) = self.tamper(index, output) {
                self.carry_out(index, output);
            }
        }
    }

    pub(super) fn tell_node(&mut self, node: usize, event: MediaEvent) {
        self.with_node(node, |node, now, ports| node.handle_media(now, ports, event));
    }

    fn carry_out(&mut self, node: usize, output: Output) {
        let Some(site) = &mut self.sites[node] else { return };
        match output {
            Output::Sip(transmit) => {
                self.note_response(node, &transmit.bytes);
                self.send_sip(Host::Node(node), transmit);
            }
            Output::Floor { leg, to, bytes } => {
                if let Some(from) = site.ports.open.get(&leg).map(|ports| ports.floor) {
                    self.send(from, to, Payload::Floor(bytes));
                }
            }
            Output::Command(lmr, command) => self.obey(node, lmr, command),
            Output::Plan(bridge, plan) => self.apply(node, bridge, plan),
            Output::Discard(stream) => self.discard(node, stream),
            Output::Record(record) => {
                let initiator = record.heading.initiator.as_ref().map_or("", |user| &user.id);
                let by_radio =
                    cast::RADIOS.iter().any(|it| initiator.starts_with(&format!("sip:{it}@")));
                if by_radio && record.heading.role == "host" && record.joined.len() > 1 {
                    self.tally.count("calls by radios answered");
                }
            }
        }
    }

    fn arrive_at_node(&mut self, node: usize, from: SocketAddr, to: SocketAddr, payload: Payload) {
        let Some(site) = &self.sites[node] else { return };
        match payload {
            Payload::Sip(input) => {
                if let Input::Message { bytes, .. } = &input {
                    self.note_request(node, bytes);
                }
                self.with_node(node, |node, now, ports| node.handle_sip(now, ports, input));
            }
            Payload::Floor(bytes) => {
                if let Some(leg) = site.ports.leg_at(to) {
                    self.tell_node(node, MediaEvent::Floor { leg, from, bytes });
                }
            }
            Payload::Speech(speech) => {
                if let Some(leg) = site.ports.leg_at(to) {
                    self.receive_speech(node, leg, from, speech);
                }
            }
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
        let fate = match self.cast.has_tcp {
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
            Payload::Sip(Input::Message { bytes, .. }) if matches!(self.trace, Trace::Keep(_)) => {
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
