//! Carries out the gateway's commands.

mod alarms;
mod signals;
mod timeslots;
mod transmission;

use std::{
    collections::{BTreeMap, VecDeque},
    slice,
    time::{Duration, Instant},
};

use iwf_common::Timers;

pub(super) use self::signals::Signal;
use self::{
    alarms::Acknowledgements,
    signals::Signals,
    timeslots::{Air, Timeslots},
    transmission::Transmission,
};
use super::{
    MAX_ADDRESS, RepeaterId, air::Csbk, network::Network, reasons, receive::Receiver,
    settings::Settings,
};
use crate::{
    Channel, ChannelId, Command, Destination, Event, Priority, RadioId, Talker,
    common::tables::{Recent, earliest},
};

/// Transmissions on one channel: one on the air, and those that wait for its last frames to leave.
const MAX_QUEUED: usize = 4;
/// How long a call alert may take to be acknowledged.
const ALERT_MEMORY: Duration = Duration::from_secs(30);
const MAX_ALERTS: usize = 8192;

pub(super) struct Transmitter {
    channels: BTreeMap<ChannelId, OpenChannel>,
    deadlines: Timers<ChannelId>,
    timeslots: Timeslots,
    signals: Signals,
    alarms: Acknowledgements,
    /// Alerts that await an answer, by radio and caller.
    alerts: Recent<(RadioId, RadioId)>,
}

struct OpenChannel {
    channel: Channel,
    queue: VecDeque<Transmission>,
    /// It goes once its queue is empty.
    closed: bool,
}

impl Transmitter {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            channels: BTreeMap::new(),
            deadlines: Timers::default(),
            timeslots: Timeslots::new(settings.repeater_delay),
            signals: Signals::default(),
            alarms: Acknowledgements::default(),
            alerts: Recent::new(ALERT_MEMORY, MAX_ALERTS),
        }
    }

    /// What this and the next two queue is sent by [`Self::handle_timeout`].
    pub(super) fn handle_command(&mut self, now: Instant, command: Command, network: &mut Network) {
        let changed = match command {
            Command::Open(id, channel) => self.open(id, channel),
            Command::Close(id) => self.channels.get_mut(&id).map(|open| {
                open.closed = true;
                open.queue.truncate(1);
                open.queue.iter_mut().for_each(Transmission::close);
                id
            }),
            Command::Start(id, talker) => self.start(now, id, &talker, network),
            Command::Frame(id, frame) => self.newest(id).map(|transmission| {
                if transmission.pacer.push(now, frame).is_some() {
                    network.out.notice(&reasons::BACKLOG, transmission.call);
                }
                id
            }),
            Command::End(id) => self.newest(id).map(|transmission| {
                transmission.pacer.end();
                id
            }),
            // A conventional repeater has no way to tell a radio that is talking.
            Command::Floor(..) => None,
            // These may belong to an exchange, so the machine turns them into signals.
            Command::Alert { .. } | Command::Forward { .. } | Command::Acknowledge { .. } => None,
            Command::AcknowledgeAlarm { radio, talkgroup } => {
                self.alarms.push(now, radio, talkgroup, network);
                None
            }
        };
        if let Some(id) = changed {
            self.deadlines.set(id, now);
        }
    }

    /// Sends a call alert of the gateway's own.
    pub(super) fn alert(
        &mut self,
        now: Instant,
        to: RadioId,
        from: RadioId,
        network: &mut Network,
    ) {
        self.alerts.insert(now, (to, from), ());
        self.signal(now, Signal::new(now, to, Csbk::CallAlert { from, to }, network), network);
    }

    pub(super) fn signal(&mut self, now: Instant, signal: Signal, network: &mut Network) {
        if !fits(signal.csbk.addresses()) {
            return network.out.notice(&reasons::ADDRESS_TOO_LONG, signal.csbk.addresses());
        }
        // An alert is as urgent as the call that it announces.
        let announces_call = matches!(signal.csbk, Csbk::CallAlert { from, to }
            if self.alerts.get(now, &(to, from)).is_some());
        let calls = self.channels.values().filter(|open| announces_call && !open.closed);
        let priority = calls
            .filter(|open| open.channel.priority > Priority::Normal)
            .filter(|open| listeners(&open.channel).contains(&signal.radio))
            .map(|open| open.channel.priority)
            .max();
        self.signals.push(now, signal, priority.unwrap_or_default(), network);
    }

    /// Takes back a request that has been answered, wherever it still waits.
    pub(super) fn cancel(&mut self, request: Csbk) {
        self.signals.cancel(request);
    }

    /// The radio whose call alert an acknowledgement between these two answers.
    pub(super) fn acknowledged(
        &mut self,
        now: Instant,
        (a, b): (RadioId, RadioId),
    ) -> Option<RadioId> {
        let (to, from) =
            [(a, b), (b, a)].into_iter().find(|pair| self.alerts.get(now, pair).is_some())?;
        self.cancel(Csbk::CallAlert { from, to });
        Some(to)
    }

    /// Whether speech is going out to `site` under these addresses.
    pub(super) fn is_sending(
        &self,
        site: RepeaterId,
        source: RadioId,
        destination: Destination,
    ) -> bool {
        self.timeslots.is_sending(site, source, destination)
    }

    pub(super) fn lose_site(&mut self, site: RepeaterId) {
        self.timeslots.lose_site(site);
        self.signals.lose_site(site);
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        receiver: &Receiver,
        network: &mut Network,
    ) {
        let mut air = Air { now, network, receiver, timeslots: &mut self.timeslots };
        self.alarms.handle_timeout(&mut air);
        self.signals.handle_timeout(&mut air);
        while let Some(id) = self.deadlines.pop_due(now) {
            let Some(open) = self.channels.get_mut(&id) else { continue };
            self.deadlines.update(id, open.advance(&self.signals, &mut air));
            if open.closed && open.queue.is_empty() {
                self.channels.remove(&id);
            }
        }
        while let Some(id) = self.timeslots.poll_displaced() {
            let transmission = self.channels.get_mut(&id).and_then(|open| open.queue.front_mut());
            if transmission.is_some_and(Transmission::is_first_displacement) {
                network.out.event(Event::Displaced(id));
            }
        }
    }

    pub(super) fn handle_shutdown(&mut self, now: Instant, network: &mut Network) {
        self.timeslots.terminate_all(now, network);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        earliest([
            self.deadlines.next_deadline(),
            self.signals.poll_timeout(),
            self.alarms.poll_timeout(),
        ])
    }

    fn open(&mut self, id: ChannelId, channel: Channel) -> Option<ChannelId> {
        let mut queue = self.channels.remove(&id).map(|open| open.queue).unwrap_or_default();
        queue.iter_mut().for_each(Transmission::forget_route);
        self.channels.insert(id, OpenChannel { channel, queue, closed: false });
        Some(id)
    }

    fn start(
        &mut self,
        now: Instant,
        id: ChannelId,
        talker: &Talker,
        network: &mut Network,
    ) -> Option<ChannelId> {
        let open = self.channels.get_mut(&id).filter(|open| !open.closed)?;
        open.queue.iter_mut().for_each(|transmission| transmission.pacer.end());
        // A relay of a stream that is not known could reach the site that it came from.
        let unknown = talker.relay_of.is_some_and(|stream| network.origins(now, stream).is_none());
        let addresses = (talker.radio, open.channel.destination);
        if unknown || !fits(addresses) {
            let reason =
                if unknown { &reasons::ORIGIN_FORGOTTEN } else { &reasons::ADDRESS_TOO_LONG };
            network.out.notice(reason, addresses);
            return Some(id);
        }
        if open.queue.len() == MAX_QUEUED {
            open.queue.remove(1);
            network.out.notice(&reasons::BACKLOG, addresses);
        }
        open.queue.push_back(Transmission::new(now, id, &open.channel, talker, &network.settings));
        Some(id)
    }

    fn newest(&mut self, id: ChannelId) -> Option<&mut Transmission> {
        self.channels.get_mut(&id)?.queue.back_mut()
    }
}

impl OpenChannel {
    /// Does what is due, and returns when more will be.
    fn advance(&mut self, signals: &Signals, air: &mut Air<'_>) -> Option<Instant> {
        loop {
            let hurry = self.queue.len() > 1;
            let transmission = self.queue.front_mut()?;
            transmission.advance(&self.channel, hurry, signals, air);
            if !transmission.is_over() {
                return transmission.poll_timeout(air.now);
            }
            self.queue.pop_front();
        }
    }
}

/// The radios that must hear a channel; none if they are not known.
fn listeners(channel: &Channel) -> &[RadioId] {
    match &channel.destination {
        Destination::Radio(radio) => slice::from_ref(radio),
        _ => &channel.members,
    }
}

/// An address cut to 24 bits would be somebody else's.
fn fits((source, destination): (RadioId, Destination)) -> bool {
    source.0 <= MAX_ADDRESS && destination.to_dmr().1 <= MAX_ADDRESS
}
