//! The production adapters without their sockets, kept running as the runtime keeps them.

use std::{
    cell::RefCell,
    collections::BTreeSet,
    time::{Duration, Instant},
};

use iwf_speech::plan::{Feed, LmrId, RadioStream};
use lmr_adapters::{
    Channel, Codec, Command, Destination, Event, FloorVerdict, Setup, Talkgroup, dmr_homebrew,
    p25_issi, udp, usrp,
};
use mcptt_core::McpttId;
use rand::Rng;
use sip_ua::{Hop, Input};

use super::{
    cast::{self, Host, LMRS, Radio},
    sites::{self, Datagram},
    world::{Step, World},
};
use crate::config::Config;

/// The runtime waits this long before it starts an adapter again.
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// [`p25_issi::machine`] gives each group, in ascending order, the next even port from this one.
const FIRST_RTP_PORT: u16 = 20_000;

/// An adapter, from one start until it stops.
pub(super) struct Adapter {
    pub id: LmrId,
    pub codec: Codec,
    pub started: Instant,
    pub wake: Option<Instant>,
    machine: Machine,
}

enum Machine {
    Udp(Box<dyn udp::Machine>),
    /// With its groups, in ascending order.
    Issi(Box<p25_issi::Rfss>, Vec<Talkgroup>),
}

enum Output {
    Datagram(Datagram),
    Event(Event),
}

/// Calls a method that both kinds of machine have.
macro_rules! either {
    ($machine:expr, $($call:tt)*) => {
        match $machine {
            Machine::Udp(machine) => machine.$($call)*,
            Machine::Issi(machine, _) => machine.$($call)*,
        }
    };
}

impl Machine {
    fn new(now: Instant, codec: Codec, setup: &Setup, seed: u64) -> Self {
        match codec {
            Codec::AmbePlus2 => Self::Udp(dmr_homebrew::machine(now, setup, seed).unwrap()),
            Codec::Pcm => Self::Udp(usrp::machine(now, setup, seed).unwrap()),
            _ => {
                let groups = setup.home_talkgroups.iter().chain(&setup.standing_talkgroups);
                let groups = groups.copied().collect::<BTreeSet<_>>().into_iter().collect();
                Self::Issi(p25_issi::machine(now, setup, seed).unwrap().into(), groups)
            }
        }
    }

    fn handle_datagram(&mut self, now: Instant, Datagram { from, to, bytes }: Datagram) {
        match (self, to.port().checked_sub(FIRST_RTP_PORT)) {
            (Self::Udp(machine), _) => machine.handle_datagram(now, from, &bytes),
            (Self::Issi(rfss, _), None) => {
                rfss.handle_sip(now, Input::Message { source: Hop::udp(from), bytes: bytes.into() })
            }
            (Self::Issi(rfss, groups), Some(offset)) => {
                if let Some(&group) = groups.get(usize::from(offset / 2)) {
                    rfss.handle_rtp(now, group, from, &bytes);
                }
            }
        }
    }

    fn poll_output(&mut self, lmr: usize) -> Option<Output> {
        let mut from = sites::adapter_address(lmr);
        let (to, bytes) = match self {
            Self::Udp(machine) => match machine.poll_output()? {
                udp::Output::Datagram(to, bytes) => (to, bytes),
                udp::Output::Event(event) => return Some(Output::Event(event)),
                udp::Output::Resolve(name) => panic!("no configuration names {name}"),
            },
            Self::Issi(rfss, groups) => match rfss.poll_output()? {
                p25_issi::Output::Sip(transmit) => (transmit.to.address, transmit.bytes.into()),
                p25_issi::Output::Rtp(group, to, bytes) => {
                    from.set_port(
                        FIRST_RTP_PORT + 2 * groups.binary_search(&group).unwrap() as u16,
                    );
                    (to, bytes)
                }
                p25_issi::Output::Event(event) => return Some(Output::Event(event)),
            },
        };
        Some(Output::Datagram(Datagram { from, to, bytes }))
    }
}

/// A channel that a node has opened.
#[derive(Debug)]
pub(super) struct OpenChannel {
    pub lmr: usize,
    pub channel: Channel,
    /// Its adapter was down when it was told, and knows nothing of it.
    pub is_lost: bool,
}

impl OpenChannel {
    /// The participants for whom it is open.
    pub(super) fn users(&self) -> Vec<&'static McpttId> {
        let Self { lmr, ref channel, .. } = *self;
        match channel.destination {
            _ if self.is_patched() => vec![cast::proxy(LMRS[lmr].0)],
            Destination::Everyone => vec![Radio { lmr, id: None }.user()],
            _ => channel.members.iter().map(|&id| Radio { lmr, id: Some(id) }.user()).collect(),
        }
    }

    pub(super) fn is_patched(&self) -> bool {
        cast::patched_address(self.lmr) == Some(self.channel.destination)
    }

    /// Whether it may be open for an emergency that names no radio. Such a call has the gateway's
    /// own ID as a member, for the talkgroup as a whole.
    pub(super) fn may_be_anonymous(&self) -> bool {
        self.is_unpatched_talkgroup() && self.channel.members.is_empty()
    }

    pub(super) fn is_unpatched_talkgroup(&self) -> bool {
        matches!(self.channel.destination, Destination::Talkgroup(_)) && !self.is_patched()
    }

    pub(super) fn is_leased(&self) -> bool {
        matches!(self.channel.destination, Destination::Talkgroup(it) if cast::POOL.contains(&it))
    }
}

/// The ID that a configuration gives an LMR system. A reload may change it.
pub(super) fn id_of(config: &Config, lmr: usize) -> LmrId {
    config.lmrs().find(|(system, _)| *system.name == *LMRS[lmr].1).unwrap().0.id
}

impl World {
    /// Which LMR system a node means by `id`.
    pub(super) fn lmr_of(&self, node: usize, id: LmrId) -> Option<usize> {
        let running = self.nodes[node].as_ref()?;
        running.lmrs.iter().find(|(known, _)| *known == id).map(|(_, lmr)| *lmr)
    }

    pub(super) fn start_adapter(&mut self, lmr: usize) {
        let (node, name) = LMRS[lmr];
        let (Some(running), None) = (&self.nodes[node], &self.adapters[lmr]) else { return };
        let (system, configured) = running.config.lmrs().find(|(it, _)| *it.name == *name).unwrap();
        let (id, codec) = (system.id, system.speech.codec);
        let machine = Machine::new(self.now, codec, configured.setup(), self.random.random());
        self.adapters[lmr] = Some(Adapter { id, codec, started: self.now, wake: None, machine });
        self.with_adapter(lmr, |_, _| {});
    }

    /// If `graceful`, the adapter ends its transmissions and tells its sites first.
    pub(super) fn stop_adapter(&mut self, lmr: usize, graceful: bool) {
        if graceful {
            self.with_adapter(lmr, |machine, now| either!(machine, handle_shutdown(now)));
        }
        if let Some(adapter) = self.adapters[lmr].take() {
            self.end_feeds_of(LMRS[lmr].0, adapter.id);
        }
        // The runtime offers the feeds of a transmission only with its key-up.
        let unreported = RefCell::new(Vec::new());
        self.forget_steps(|step| {
            let Step::Report(of, id, event) = step else { return false };
            if let (true, Event::KeyUp(stream, _)) = (*of == lmr, event) {
                unreported.borrow_mut().extend(Feed::both(RadioStream { lmr: *id, id: *stream }));
            }
            *of == lmr
        });
        for feed in unreported.into_inner() {
            self.discard(LMRS[lmr].0, feed);
        }
    }

    pub(super) fn restart_adapter(&mut self, lmr: usize, graceful: bool) {
        self.stop_adapter(lmr, graceful);
        self.after(RESTART_PAUSE, Step::StartAdapter(lmr));
    }

    /// The adapter forgets its sites, its channels and its streams.
    pub(super) fn fail_adapter(&mut self, lmr: usize) {
        let Some(id) = self.adapters[lmr].as_ref().map(|adapter| adapter.id) else { return };
        let node = LMRS[lmr].0;
        self.tally.count("adapter failures");
        self.restart_adapter(lmr, false);
        if let Some(running) = &mut self.nodes[node] {
            running.channels.retain(|_, open| open.lmr != lmr);
        }
        self.with_node(node, |node, now, ports| node.handle_adapter_failure(now, ports, id));
    }

    pub(super) fn arrive_at_adapter(&mut self, lmr: usize, datagram: Datagram) {
        self.with_adapter(lmr, |machine, now| machine.handle_datagram(now, datagram));
    }

    pub(super) fn wake_adapter(&mut self, lmr: usize) {
        self.with_adapter(lmr, |machine, now| either!(machine, handle_timeout(now)));
    }

    pub(super) fn command_adapter(
        &mut self,
        lmr: usize,
        commands: impl IntoIterator<Item = Command>,
    ) {
        self.with_adapter(lmr, |machine, now| {
            for command in commands {
                either!(&mut *machine, handle_command(now, command));
            }
        });
    }

    /// Lets an adapter act, if it runs. Its speech goes to the speech path at once, and its other
    /// events wait until the node is free.
    fn with_adapter(&mut self, lmr: usize, act: impl FnOnce(&mut Machine, Instant)) {
        let Some(adapter) = &mut self.adapters[lmr] else { return };
        act(&mut adapter.machine, self.now);
        adapter.wake = either!(&adapter.machine, poll_timeout());
        let id = adapter.id;
        while let Some(output) =
            self.adapters[lmr].as_mut().and_then(|it| it.machine.poll_output(lmr))
        {
            match output {
                Output::Datagram(datagram) => self.send_on_link(sites::at(datagram.to), datagram),
                Output::Event(event) => {
                    self.feed(LMRS[lmr].0, id, &event);
                    if !matches!(event, Event::Frame(..)) {
                        self.after(Duration::ZERO, Step::Report(lmr, id, event));
                    }
                }
            }
        }
    }

    /// An adapter's event reaches its node.
    pub(super) fn report(&mut self, lmr: usize, id: LmrId, event: Event) {
        let (node, name) = LMRS[lmr];
        self.note(format_args!("{name} > {} {event:?}", Host::Node(node)));
        let Some(event) = self.tamper_with_event(lmr, event) else { return };
        self.observe_event(lmr, &event.clone(), |world| {
            world.with_node(node, |node, now, ports| node.handle_lmr(now, ports, id, event))
        });
    }

    /// A node's command reaches its adapter, unless that is down.
    pub(super) fn deliver_command(&mut self, node: usize, id: LmrId, command: Command) {
        let (Some(lmr), Some(running)) = (self.lmr_of(node, id), &mut self.nodes[node]) else {
            return;
        };
        match &command {
            Command::Open(id, channel) => {
                let is_lost = self.adapters[lmr].is_none();
                let open = OpenChannel { lmr, channel: channel.clone(), is_lost };
                let (is_leased, users) = (open.is_leased(), open.users());
                if running.channels.insert(*id, open).is_none() && is_leased {
                    self.tally.count("talkgroups leased");
                }
                self.check_talkgroup_is_free(node, *id);
                self.check_radios_left_alone(node, &users);
            }
            Command::Close(id) => drop(running.channels.remove(id)),
            Command::Floor(_, FloorVerdict::Granted) => self.tally.count("floor grants to radios"),
            Command::AcknowledgeAlarm { radio, .. } => {
                self.look_for_listeners(Radio { lmr, id: Some(*radio) })
            }
            _ => {}
        }
        self.note(format_args!("{} > {} {command:?}", Host::Node(node), LMRS[lmr].1));
        self.command_adapter(lmr, [command]);
    }
}
