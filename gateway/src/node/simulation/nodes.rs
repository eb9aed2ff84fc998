//! Starting, reloading and stopping the nodes, and carrying out their outputs.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use iwf_speech::plan::{LmrId, MediaEvent, Ports};
use iwf_telemetry::Metrics;
use lmr_adapters::ChannelId;
use rand::Rng;
use sip_ua::Input;

use super::{
    adapters::{self, OpenChannel},
    cast::{self, DOMAINS, Host, LMRS, Radio},
    configuration::{self, Options},
    planted::Fault,
    ports::PortTable,
    speech::SpeechPath,
    world::{Payload, Step, World},
};
use crate::{
    config::Config,
    node::{Node, Output},
};

/// A node, from one start until it stops.
pub(super) struct Running {
    pub node: Node,
    pub config: Rc<Config>,
    /// The ID of each of its LMR systems.
    pub lmrs: Vec<(LmrId, usize)>,
    pub ports: PortTable,
    pub speech: SpeechPath,
    pub channels: BTreeMap<ChannelId, OpenChannel>,
    pub metrics: Metrics,
    pub wake: Option<Instant>,
}

fn lmr_ids(node: usize, config: &Config) -> Vec<(LmrId, usize)> {
    cast::lmrs_of(node).map(|lmr| (adapters::id_of(config, lmr), lmr)).collect()
}

impl World {
    pub(super) fn start_node(&mut self, index: usize) {
        self.note(format_args!("{} starts", Host::Node(index)));
        let config = configuration::load(&self.parameters, index, &self.options[index]);
        let metrics = Metrics::default();
        let mut node =
            Node::new(config.node(), Host::Node(index).sip(), self.random.random(), &metrics);
        node.locate_peers(self.now, &Default::default());
        let (facts, lmrs) = (config.facts.clone(), lmr_ids(index, &config));
        let mut ports = PortTable::new(Host::Node(index));
        ports.leaks = self.fault == Some(Fault::PortsAreKept);
        let (speech, channels, wake) = Default::default();
        self.nodes[index] =
            Some(Running { node, config, lmrs, ports, speech, channels, metrics, wake });
        self.model.note_start(self.now, index, &self.options[index]);
        self.with_node(index, |node, now, ports| node.change_users(now, ports, facts));
        for lmr in cast::lmrs_of(index) {
            self.start_adapter(lmr);
        }
    }

    /// The node loses all that it knew, and starts again after `down`.
    pub(super) fn stop_node(&mut self, node: usize, graceful: bool, down: Duration) {
        if self.nodes[node].is_none() {
            return;
        }
        if graceful {
            self.with_node(node, |node, now, ports| node.close(now, ports));
        }
        for lmr in cast::lmrs_of(node) {
            self.stop_adapter(lmr, graceful);
        }
        self.nodes[node] = None;
        self.open_requests.forget(Host::Node(node));
        self.model.note_stop(self.now, node);
        self.alarms.forget_node(node);
        self.forget_steps(|step| match *step {
            Step::Speech(at, _) => at == node,
            Step::StartAdapter(lmr) => LMRS[lmr].0 == node,
            _ => false,
        });
        self.network.cut(self.now, None, Some(Host::Node(node)), self.now + down);
        self.after(down, Step::Start(node));
    }

    /// The operator changes the file, and the node, if it is up, takes it as the runtime does.
    pub(super) fn reload(&mut self, index: usize, options: Options) {
        let earlier = std::mem::replace(&mut self.options[index], options);
        self.model.note_reload(self.now, index, &earlier, &options);
        self.note_patch_changed(index);
        let Some(running) = &self.nodes[index] else { return };
        let config = configuration::reload(&self.parameters, index, &options, &running.config);
        let facts = config.facts_since(&running.config);
        self.with_node(index, |node, now, ports| {
            node.reconfigure(now, ports, config.node());
            node.locate_peers(now, &Default::default());
            node.change_users(now, ports, facts);
        });
        let Some(running) = &mut self.nodes[index] else { return };
        let earlier = std::mem::replace(&mut running.lmrs, lmr_ids(index, &config));
        let replaced: Vec<_> =
            earlier.into_iter().filter(|it| !running.lmrs.contains(it)).collect();
        running.config = Rc::new(config);
        running.channels.retain(|_, open| replaced.iter().all(|&(_, lmr)| lmr != open.lmr));
        for (_, lmr) in replaced {
            self.tally.count("adapters replaced by a reload");
            self.restart_adapter(lmr, true);
        }
    }

    /// Lets a node act, if it is up, and carries out what follows.
    pub(super) fn with_node(
        &mut self,
        index: usize,
        act: impl FnOnce(&mut Node, Instant, &mut dyn Ports),
    ) {
        let Some(running) = &mut self.nodes[index] else { return };
        let calls_before = running.node.system().call_count();
        let span = self.trace.is_on().then(|| tracing::info_span!("log", at = DOMAINS[index]));
        let entered = span.map(tracing::Span::entered);
        act(&mut running.node, self.now, &mut running.ports);
        drop(entered);
        let outputs: Vec<_> = std::iter::from_fn(|| running.node.poll_output()).collect();
        running.wake = running.node.poll_timeout();
        if running.node.system().call_count() != calls_before
            || outputs.iter().any(|output| matches!(output, Output::Record(_)))
        {
            self.observe_calls(index);
        }
        for output in outputs {
            if let Some(output) = self.tamper(index, output) {
                self.carry_out(index, output);
            }
        }
    }

    pub(super) fn tell_node(&mut self, node: usize, event: MediaEvent) {
        self.with_node(node, |node, now, ports| node.handle_media(now, ports, event));
    }

    fn carry_out(&mut self, node: usize, output: Output) {
        let Some(running) = &mut self.nodes[node] else { return };
        match output {
            Output::Sip(transmit) => {
                self.note_response(node, &transmit.bytes);
                self.note_invitation(node, &transmit.bytes);
                self.send_sip(Host::Node(node), transmit);
            }
            Output::Floor { leg, to, bytes } => {
                if let Some(from) = running.ports.open.get(&leg).map(|ports| ports.floor) {
                    self.send(from, to, Payload::Floor(bytes));
                }
            }
            Output::Command(lmr, command) => self.deliver_command(node, lmr, command),
            Output::Plan(bridge, plan) => self.apply(node, bridge, plan),
            Output::Discard(stream) => self.discard(node, stream),
            Output::Record(record) => {
                let initiator = record.heading.initiator.as_ref().map_or("", |user| &user.id);
                let by_radio = Radio::all().any(|radio| radio.user().as_str() == initiator);
                if by_radio && record.heading.role == "host" && record.joined.len() > 1 {
                    self.tally.count("calls by radios answered");
                }
            }
        }
    }

    pub(super) fn arrive_at_node(
        &mut self,
        node: usize,
        from: SocketAddr,
        to: SocketAddr,
        payload: Payload,
    ) {
        let Some(running) = &self.nodes[node] else { return };
        match payload {
            Payload::Sip(input) => {
                if let Input::Message { bytes, .. } = &input {
                    self.note_request(node, bytes);
                    self.note_bye_arrived(from, bytes);
                    self.note_request_to_owner(node, from, bytes);
                }
                self.with_node(node, |node, now, ports| node.handle_sip(now, ports, input));
            }
            Payload::Floor(bytes) => {
                if let Some(leg) = running.ports.leg_at(to) {
                    self.tell_node(node, MediaEvent::Floor { leg, from, bytes });
                }
            }
            Payload::Speech(speech) => {
                if let Some(leg) = running.ports.leg_at(to) {
                    self.receive_speech(node, leg, from, speech);
                }
            }
        }
    }
}
