//! Radios, as their adapters report them and as commands reach them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use lmr_adapters::{
    Channel, ChannelId, Command, Destination, Event, FloorVerdict, KeyDownCause, KeyUp, StreamId,
};
use mcptt_core::McpttId;
use rand::Rng;

use super::{
    cast::{self, ANALOG, ANALOG_NODE, Host, RADIOS, STANDING, TRUNK},
    invariants::Request,
    speech::PIECE,
    world::{Step, World},
};
use crate::media::plan::{LmrId, MediaEvent, RadioStream};

#[derive(Debug)]
pub(super) struct Transmission {
    key_up: KeyUp,
    /// When it is to end, until it has.
    until: Option<Instant>,
    /// Pieces that wait in the speech path. None once it has been played or discarded.
    backlog: Option<u32>,
    /// When its first piece was played.
    on_air: Option<Instant>,
}

/// The radio side of one node.
#[derive(Debug, Default)]
pub(super) struct Air {
    pub channels: BTreeMap<ChannelId, (LmrId, Channel)>,
    pub transmissions: BTreeMap<RadioStream, Transmission>,
}

/// The participants for whom a channel of `node` is open.
pub(super) fn users_of(node: usize, channel: &Channel) -> Vec<McpttId> {
    match channel.destination {
        Destination::Everyone => vec![cast::radio_id(node, None)],
        Destination::Talkgroup(STANDING) => vec![cast::proxy(node)],
        _ => channel.members.iter().map(|&radio| cast::radio_id(node, Some(radio))).collect(),
    }
}

impl World {
    pub(super) fn connect_radios(&mut self, node: usize) {
        self.report(node, TRUNK, Event::LinkUp);
        if node == ANALOG_NODE {
            self.report(node, ANALOG, Event::LinkUp);
        }
        for radio in RADIOS {
            let delay = Duration::from_millis(self.random.random_range(0..1500));
            self.after(delay, Step::Lmr(node, TRUNK, Event::Heard { radio, site: None }));
        }
    }

    pub(super) fn report(&mut self, node: usize, lmr: LmrId, event: Event) {
        self.note(format_args!("radios > {} {event:?}", Host::Node(node)));
        self.with_node(node, |node, now, ports| node.handle_lmr(now, ports, lmr, event));
    }

    pub(super) fn obey(&mut self, node: usize, lmr: LmrId, command: Command) {
        self.note(format_args!("{} > radios {command:?}", Host::Node(node)));
        let Some(site) = &mut self.sites[node] else { return };
        match command {
            Command::Open(id, channel) => {
                let pooled = cast::POOL.map(Destination::Talkgroup).contains(&channel.destination);
                if site.air.channels.insert(id, (lmr, channel)).is_none() && pooled {
                    self.tally.count("talkgroups leased");
                }
                self.check_talkgroup_is_free(node, id);
            }
            Command::Close(id) => drop(site.air.channels.remove(&id)),
            Command::Alert { to, .. } if self.random.random_bool(0.7) => {
                let delay = Duration::from_millis(self.random.random_range(100..2500));
                self.after(delay, Step::Lmr(node, lmr, Event::AlertAcknowledged(to)));
            }
            Command::Floor(_, FloorVerdict::Granted) => self.tally.count("floor grants to radios"),
            Command::AcknowledgeAlarm { radio, .. } => {
                self.tally.count("radio alarms");
                self.ledger.answer(Host::Node(node), &Request::Alarm(radio));
            }
            _ => {}
        }
    }

    pub(super) fn key_up(&mut self, node: usize, key_up: KeyUp, length: Duration) {
        let lmr = if key_up.radio.is_some() { TRUNK } else { ANALOG };
        let stream = RadioStream { lmr, id: StreamId(self.next_serial()) };
        let Some(site) = &mut self.sites[node] else { return };
        let is_keyed = |it: &Transmission| it.until.is_some() && it.key_up.radio == key_up.radio;
        if site.air.transmissions.values().any(is_keyed) {
            return;
        }
        let transmission = Transmission {
            key_up: key_up.clone(),
            until: Some(self.now + length),
            backlog: Some(0),
            on_air: None,
        };
        site.air.transmissions.insert(stream, transmission);
        self.ledger.ask(self.now, Host::Node(node), Request::Transmission(stream));
        self.report(node, lmr, Event::KeyUp(stream.id, key_up));
        self.after(PIECE, Step::Transmit(node, stream));
    }

    pub(super) fn discard(&mut self, node: usize, stream: RadioStream) {
        let Some(site) = &mut self.sites[node] else { return };
        site.air.transmissions.entry(stream).and_modify(|it| it.backlog = None);
        self.ledger.answer(Host::Node(node), &Request::Transmission(stream));
    }

    /// A piece more comes from the radio, and the oldest is played if a route names the stream.
    pub(super) fn transmit(&mut self, node: usize, stream: RadioStream) {
        let (now, routed) = (self.now, self.is_routed(node, stream));
        let Some(site) = &mut self.sites[node] else { return };
        let Some(it) = site.air.transmissions.get_mut(&stream) else { return };
        let mut played = None;
        if let Some(backlog) = &mut it.backlog {
            *backlog += u32::from(it.until.is_some());
            if routed && *backlog > 0 {
                *backlog -= 1;
                played = Some((it.key_up.clone(), *it.on_air.get_or_insert(now)));
            }
        }
        let drained = routed && it.until.is_none() && it.backlog == Some(0);
        let ended = it.until.take_if(|until| *until <= now).is_some();
        if it.until.is_none() && (drained || it.backlog.is_none()) {
            site.air.transmissions.remove(&stream);
        } else {
            self.after(PIECE, Step::Transmit(node, stream));
        }
        if let Some((key_up, since)) = played {
            self.play_radio(node, stream, &key_up, since);
        }
        if ended {
            self.report(node, stream.lmr, Event::KeyDown(stream.id, KeyDownCause::Ended));
        }
        if drained {
            self.tally.count("radio bursts played");
            self.ledger.answer(Host::Node(node), &Request::Transmission(stream));
            self.tell_node(node, MediaEvent::Drained(stream));
        }
    }

    /// The adapter forgets its channels and its streams, and is started again.
    pub(super) fn fail_adapter(&mut self, node: usize) {
        let Some(site) = &mut self.sites[node] else { return };
        site.air.channels.retain(|_, (lmr, _)| *lmr != TRUNK);
        let streams = site.air.transmissions.iter_mut().filter(|(stream, _)| stream.lmr == TRUNK);
        streams.for_each(|(_, transmission)| transmission.until = None);
        self.tally.count("adapter failures");
        self.with_node(node, |node, now, ports| node.handle_adapter_failure(now, ports, TRUNK));
        self.after(Duration::from_secs(1), Step::Lmr(node, TRUNK, Event::LinkUp));
    }
}
