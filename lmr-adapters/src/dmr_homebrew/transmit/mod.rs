//! Carries out the gateway's commands, by sending speech and control blocks to the sites.
//!
//! Three kinds of traffic share the timeslots:
//!
//! - [`transmission`]: a talker's speech, with a stream to each site that has listeners.
//! - [`signals`]: call alerts, and the requests and answers of radios, which queue for a timeslot.
//! - [`alarms`]: acknowledgements of emergency alarms, which do not queue.
//!
//! [`timeslots`] records who has each timeslot, and decides by priority who may take it.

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
use tracing::debug;

pub(super) use self::signals::Signal;
use self::{
    alarms::Acknowledgements,
    signals::Signals,
    timeslots::{SendContext, Timeslots},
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

/// The most transmissions on one channel: one on the air, and those that wait for its last frames
/// to leave.
const MAX_QUEUED: usize = 4;
/// How long a call alert may take to be acknowledged.
const ALERT_MEMORY: Duration = Duration::from_secs(30);
const MAX_ALERTS: usize = 8192;

/// Everything that is on its way to radios.
///
/// [`Self::handle_command`], [`Self::alert`] and [`Self::signal`] only queue their work. Bursts
/// leave in [`Self::handle_timeout`], so call that after them, and at [`Self::poll_timeout`].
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
    /// The gateway has closed it. It is removed once its queue is empty.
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

    /// Takes a command about a channel, its speech, or an emergency alarm.
    pub(super) fn handle_command(&mut self, now: Instant, command: Command, network: &mut Network) {
        let changed = match command {
            Command::Open(id, channel) => {
                self.open(id, channel);
                id
            }
            Command::Close(id) => {
                let Some(open) = self.channels.get_mut(&id) else { return };
                debug!(channel = id.0, "channel closed");
                open.closed = true;
                // The first transmission ends properly. Those that wait behind it are dropped.
                open.queue.truncate(1);
                if let Some(transmission) = open.queue.front_mut() {
                    transmission.close();
                }
                id
            }
            Command::Start(id, talker) => {
                if !self.start(now, id, &talker, network) {
                    return;
                }
                id
            }
            Command::Frame(id, frame) => {
                let Some(transmission) = self.newest(id) else { return };
                if transmission.pacer.push(now, frame).is_some() {
                    network.out.notice(&reasons::BACKLOG, transmission.call);
                }
                id
            }
            Command::End(id) => {
                let Some(transmission) = self.newest(id) else { return };
                debug!(channel = id.0, "talker has ended");
                transmission.pacer.end();
                id
            }
            // A conventional repeater has no way to signal to a radio that is talking.
            Command::Floor(stream, verdict) => {
                return debug!(stream = stream.0, ?verdict, "floor verdict cannot be sent in DMR");
            }
            // These may belong to an exchange, so the machine turns them into signals.
            Command::Alert { .. } | Command::Forward { .. } | Command::Acknowledge { .. } => return,
            Command::AcknowledgeAlarm { radio, talkgroup } => {
                return self.alarms.push(now, radio, talkgroup, network);
            }
        };
        self.deadlines.set(changed, now);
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

    /// Queues a control block at each of its sites.
    pub(super) fn signal(&mut self, now: Instant, signal: Signal, network: &mut Network) {
        if !fits_24_bits(signal.csbk.addresses()) {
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

    /// Removes a request that has been answered from every queue in which it still waits.
    pub(super) fn cancel(&mut self, request: Csbk) {
        self.signals.cancel(request);
    }

    /// Takes an acknowledgement between two addresses, in either order. If it answers a call alert
    /// of the gateway's, returns the radio that was alerted.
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
        let mut cx = SendContext { now, network, receiver, timeslots: &mut self.timeslots };
        // Of what is due at the same instant, alarms go first and speech last.
        self.alarms.handle_timeout(&mut cx);
        self.signals.handle_timeout(&mut cx);
        while let Some(id) = self.deadlines.pop_due(now) {
            let Some(open) = self.channels.get_mut(&id) else { continue };
            self.deadlines.update(id, open.advance(&self.signals, &mut cx));
            if open.closed && open.queue.is_empty() {
                self.channels.remove(&id);
            }
        }
        while let Some(id) = self.timeslots.poll_displaced() {
            let transmission = self.channels.get_mut(&id).and_then(|open| open.queue.front_mut());
            if transmission.is_some_and(Transmission::is_first_displacement) {
                debug!(channel = id.0, "transmission displaced by a higher priority");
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

    /// Opens a channel, or changes an open one without interrupting its speech.
    fn open(&mut self, id: ChannelId, channel: Channel) {
        debug!(
            channel = id.0,
            destination = %channel.destination,
            priority = ?channel.priority,
            members = channel.members.len(),
            "channel opened or changed"
        );
        let mut queue = self.channels.remove(&id).map(|open| open.queue).unwrap_or_default();
        for transmission in &mut queue {
            transmission.forget_route();
        }
        self.channels.insert(id, OpenChannel { channel, queue, closed: false });
    }

    /// Ends the channel's earlier transmissions, and queues a new one behind them. Returns false if
    /// the channel is not open.
    fn start(
        &mut self,
        now: Instant,
        id: ChannelId,
        talker: &Talker,
        network: &mut Network,
    ) -> bool {
        let Some(open) = self.channels.get_mut(&id).filter(|open| !open.closed) else {
            return false;
        };
        for transmission in &mut open.queue {
            transmission.pacer.end();
        }
        // If the sites that heard a stream are forgotten, its relay could go back to the talker.
        let unknown = talker.relay_of.is_some_and(|stream| network.origins(now, stream).is_none());
        let addresses = (talker.radio, open.channel.destination);
        if unknown || !fits_24_bits(addresses) {
            let reason =
                if unknown { &reasons::ORIGIN_FORGOTTEN } else { &reasons::ADDRESS_TOO_LONG };
            network.out.notice(reason, addresses);
            return true;
        }
        if open.queue.len() == MAX_QUEUED {
            // The oldest one that has not begun makes room.
            open.queue.remove(1);
            network.out.notice(&reasons::BACKLOG, addresses);
        }
        open.queue.push_back(Transmission::new(now, id, &open.channel, talker, &network.settings));
        debug!(
            channel = id.0,
            talker = %talker.radio,
            relay_of = talker.relay_of.map(|stream| stream.0),
            queued = open.queue.len(),
            "transmission queued"
        );
        true
    }

    /// The transmission to which the gateway's frames on this channel belong.
    fn newest(&mut self, id: ChannelId) -> Option<&mut Transmission> {
        self.channels.get_mut(&id)?.queue.back_mut()
    }
}

impl OpenChannel {
    /// Does what is due, and returns when more will be.
    fn advance(&mut self, signals: &Signals, cx: &mut SendContext<'_>) -> Option<Instant> {
        loop {
            let next_is_waiting = self.queue.len() > 1;
            let transmission = self.queue.front_mut()?;
            transmission.advance(&self.channel, next_is_waiting, signals, cx);
            if !transmission.is_over() {
                return transmission.poll_timeout(cx.now);
            }
            self.queue.pop_front();
        }
    }
}

/// The radios that must hear a channel; none if they are not known.
fn listeners(channel: &Channel) -> &[RadioId] {
    match &channel.destination {
        Destination::Radio(radio) => slice::from_ref(radio),
        Destination::Talkgroup(_) | Destination::Everyone => &channel.members,
    }
}

/// Whether both addresses fit into 24 bits. One that was cut to fit would be somebody else's.
fn fits_24_bits((source, destination): (RadioId, Destination)) -> bool {
    source.0 <= MAX_ADDRESS && destination.to_dmr().1 <= MAX_ADDRESS
}
