//! Gives the channel's one transmitter to one call at a time.
//!
//! Every call's transmission runs in real time, but only the frames of one are sent: that of the
//! highest priority, and among equals the one that is on the air already. The frames of the others
//! are dropped, so a call that gets the transmitter later is heard from that moment on.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, VecDeque},
    hash::{DefaultHasher, Hasher},
    mem,
    net::SocketAddr,
    time::{Duration, Instant},
};

use deunicode::deunicode;
use tracing::debug;

use super::{
    packet::{Body, MAX_NAME_LEN, Packet},
    reasons,
};
use crate::{
    ChannelId, Codec, Command, Event, Priority, RadioId, Talker,
    common::{
        notice::Subject,
        pacer::{Beat, Pacer},
        udp::Outbox,
    },
};

/// How many sent packets are recognised if they come back: ten seconds of speech.
const ECHO_MEMORY: usize = 500;
/// The delay before the first packet. It can be this short because frames come evenly, and the
/// pacer shifts its schedule for one that is late.
const START_DELAY: Duration = Duration::from_millis(1);

/// The speech that is on its way to the channel. Call [`Self::handle_timeout`] at
/// [`Self::poll_timeout`].
pub(super) struct Transmitter {
    pub remote: Option<SocketAddr>,
    names_talkers: bool,
    /// The open channels, each with the priority of its call.
    priorities: BTreeMap<ChannelId, Priority>,
    /// In the order in which they started. All run in real time, and at most one is heard.
    transmissions: Vec<Transmission>,
    /// We have sent something since the last unkey packet.
    keyed: bool,
    sequence: u32,
    /// Digests of the last packets sent.
    recent: VecDeque<u64>,
}

struct Transmission {
    channel: ChannelId,
    priority: Priority,
    talker: Talker,
    pacer: Pacer,
    /// It has the transmitter.
    heard: bool,
    /// The far end has been told who talks, since this transmission last got the transmitter.
    named: bool,
    /// It has been reported as blocked or displaced, which is done only once.
    reported: bool,
}

impl Transmitter {
    /// The sequence numbers start from `seed`, far from zero. Otherwise a packet of silence from
    /// the far end could equal one of ours, and be taken for an echo.
    pub(super) fn new(names_talkers: bool, seed: u64) -> Self {
        Self {
            remote: None,
            names_talkers,
            priorities: BTreeMap::new(),
            transmissions: Vec::new(),
            keyed: false,
            sequence: (1 << 29) + (seed % (1 << 29)) as u32,
            recent: VecDeque::new(),
        }
    }

    pub(super) fn handle_command(&mut self, now: Instant, command: Command, out: &mut Outbox) {
        match command {
            Command::Open(id, channel) => {
                self.priorities.insert(id, channel.priority);
                debug!(channel = id.0, priority = ?channel.priority, "channel opened or changed");
                for transmission in self.on_channel(id) {
                    transmission.priority = channel.priority;
                }
            }
            Command::Close(id) => {
                self.priorities.remove(&id);
                debug!(channel = id.0, "channel closed");
                for transmission in self.on_channel(id) {
                    transmission.pacer.close();
                }
            }
            Command::Start(id, talker) => {
                self.end(id);
                // A relay is not sent: this channel is the system's only site, so the speech came
                // from it.
                if let (Some(&priority), None) = (self.priorities.get(&id), talker.relay_of) {
                    debug!(channel = id.0, talker = %talker.radio, "transmission queued");
                    self.transmissions.push(Transmission {
                        channel: id,
                        priority,
                        talker,
                        pacer: Pacer::new(now, Codec::Pcm, 1),
                        heard: false,
                        named: false,
                        reported: false,
                    });
                }
            }
            Command::Frame(id, frame) => {
                let subject = self.subject();
                if let Some(transmission) = self.on_channel(id).next_back()
                    && transmission.pacer.push(now, frame).is_some()
                {
                    out.notice(&reasons::BACKLOG, subject);
                }
            }
            Command::End(id) => self.end(id),
            // An analog radio has no address and no signalling, so it cannot be told any of these.
            Command::Floor(..)
            | Command::Alert { .. }
            | Command::Forward { .. }
            | Command::Acknowledge { .. }
            | Command::AcknowledgeAlarm { .. } => {}
        }
        self.handle_timeout(now, out);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Outbox) {
        self.arbitrate(now, out);
        for mut transmission in mem::take(&mut self.transmissions) {
            let beat = transmission.pacer.poll_beat(now);
            match (&beat, transmission.heard) {
                (Some(Beat::Speech(samples)), true) => {
                    if !mem::replace(&mut transmission.named, true) {
                        self.name(&transmission.talker, out);
                    }
                    self.send(Body::Voice(samples), out);
                }
                (Some(Beat::Speech(_)), false) if !transmission.reported => {
                    transmission.reported = true;
                    out.notice(&reasons::BUSY, self.subject());
                }
                (Some(Beat::Starved | Beat::Finished), true) => {
                    debug!(channel = transmission.channel.0, "transmitter released");
                    transmission.heard = false;
                    self.unkey(out);
                }
                // Nothing is due, or this transmission does not have the transmitter.
                (None, _) | (Some(Beat::Speech(_) | Beat::Starved | Beat::Finished), false) => {}
            }
            let pacer = &transmission.pacer;
            let never_began = pacer.is_ended() && !pacer.is_started() && !pacer.has_frames();
            if !never_began && !matches!(beat, Some(Beat::Finished)) {
                self.transmissions.push(transmission);
            }
        }
        // One that has just finished may leave the transmitter to another.
        self.arbitrate(now, out);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.transmissions.iter().filter_map(|transmission| transmission.pacer.poll_timeout()).min()
    }

    pub(super) fn unkey(&mut self, out: &mut Outbox) {
        if self.keyed {
            self.send(Body::Unkey, out);
        }
    }

    /// Whether we sent this very datagram lately.
    pub(super) fn sent(&self, datagram: &[u8]) -> bool {
        self.recent.contains(&digest(datagram))
    }

    /// Names the channel in a notice about speech that did not reach it.
    fn subject(&self) -> Subject {
        Subject { address: self.remote, ..Subject::default() }
    }

    /// The talker on a channel has ended. The frames that are queued still leave.
    fn end(&mut self, id: ChannelId) {
        for transmission in self.on_channel(id) {
            transmission.pacer.end();
        }
    }

    /// The transmissions on one channel, oldest first.
    fn on_channel(&mut self, id: ChannelId) -> impl DoubleEndedIterator<Item = &mut Transmission> {
        self.transmissions.iter_mut().filter(move |transmission| transmission.channel == id)
    }

    /// Starts the transmissions that have speech, and picks the one that gets the transmitter.
    fn arbitrate(&mut self, now: Instant, out: &mut Outbox) {
        // A transmission does not start while an earlier one of at least its priority is sending
        // its last frames. A short wait is better than a clipped first word.
        let mut draining = None;
        for Transmission { pacer, priority, heard, .. } in &mut self.transmissions {
            if !pacer.is_started() && pacer.has_frames() && draining < Some(*priority) {
                pacer.start(now + START_DELAY);
            }
            if pacer.is_ended() && (*heard || pacer.has_frames()) {
                draining = draining.max(Some(*priority));
            }
        }
        let running = self.transmissions.iter().enumerate().filter(|(_, t)| t.pacer.is_started());
        let winner = running.max_by_key(|(at, t)| (t.priority, t.heard, Reverse(*at)));
        let winner = winner.map(|(at, _)| at);
        for (at, transmission) in self.transmissions.iter_mut().enumerate() {
            let was_heard = mem::replace(&mut transmission.heard, winner == Some(at));
            transmission.named &= transmission.heard;
            if transmission.heard && !was_heard {
                debug!(channel = transmission.channel.0, "transmission goes on the air");
            }
            if was_heard && !transmission.heard && !transmission.pacer.is_ended() {
                transmission.reported = true;
                debug!(
                    channel = transmission.channel.0,
                    "transmission displaced by a higher priority"
                );
                out.event(Event::Displaced(transmission.channel));
            }
        }
    }

    /// Sends the talker's ID and name, if either is known.
    fn name(&mut self, talker: &Talker, out: &mut Outbox) {
        // Analog_Bridge transmits under the ID that it is given, and under its own if that is 0.
        // ID 1 is the gateway's default for a talker who has none, and DMR masters discard it.
        let radio = Some(talker.radio).filter(|radio| (2..1 << 24).contains(&radio.0));
        let mut name = talker.name.as_deref().map(deunicode).unwrap_or_default().into_bytes();
        name.retain(|byte| !byte.is_ascii_control());
        name.truncate(MAX_NAME_LEN);
        if self.names_talkers && (radio.is_some() || !name.is_empty()) {
            self.send(Body::Talker { radio: radio.unwrap_or(RadioId(0)), name: &name }, out);
        }
    }

    fn send(&mut self, body: Body<'_>, out: &mut Outbox) {
        let Some(remote) = self.remote else { return };
        let datagram = Packet { sequence: self.sequence, body }.encode();
        self.keyed = body != Body::Unkey;
        self.sequence = self.sequence.wrapping_add(1);
        self.recent.truncate(ECHO_MEMORY - 1);
        self.recent.push_front(digest(&datagram));
        out.send(remote, datagram);
    }
}

fn digest(datagram: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(datagram);
    hasher.finish()
}
