//! An adapter in virtual time.

use std::{
    mem,
    net::SocketAddr,
    ops::Range,
    time::{Duration, Instant},
};

pub(crate) use lmr_adapters::{
    dmr_homebrew::{
        RepeaterId, Slot, Slots,
        air::{Call, Csbk, DataType, EmbeddedLc, LinkControl},
        packet::{BurstKind, Config, Dmrd, Packet, login_hash},
        writer::StreamWriter,
    },
    udp::{Machine, Output},
    *,
};

pub(crate) const PASSWORD: &str = "passw0rd";
pub(crate) const DISPATCHER: RadioId = RadioId(1);
pub(crate) const A: ChannelId = ChannelId(1);
pub(crate) const B: ChannelId = ChannelId(2);

pub(crate) struct Bench {
    pub machine: Box<dyn Machine>,
    start: Instant,
    /// Milliseconds since the start.
    pub time: u64,
    pub events: Vec<Event>,
    pub sent: Vec<(u64, SocketAddr, Vec<u8>)>,
    pub lookups: Vec<String>,
    pub notices: Vec<notice::Notice>,
    /// Inputs that are yet to come.
    script: Vec<(u64, Input)>,
}

enum Input {
    Command(Command),
    Datagram(SocketAddr, Vec<u8>),
}

pub(crate) fn setup(keys: &str) -> Setup {
    let mut setup = Setup::default();
    setup.keys = keys.parse().unwrap();
    setup
}

/// Where site `id` sends from.
pub(crate) fn address(id: u32) -> SocketAddr {
    ([127, 0, 0, 1], id as u16).into()
}

pub(crate) fn group(talkgroup: u32) -> Destination {
    Destination::Talkgroup(Talkgroup(talkgroup))
}

pub(crate) fn private(radio: u32) -> Destination {
    Destination::Radio(RadioId(radio))
}

pub(crate) fn channel(to: Destination, priority: Priority, members: &[u32]) -> Channel {
    let mut channel = Channel::new(to);
    (channel.priority, channel.members) =
        (priority, members.iter().copied().map(RadioId).collect());
    channel
}

/// Frames that hold their own number.
pub(crate) fn numbered(codec: Codec, numbers: Range<u8>) -> Vec<Frame> {
    numbers.map(|number| Frame::new(codec, vec![number; codec.frame_len()])).collect()
}

pub(crate) fn ambe(numbers: Range<u8>) -> Vec<Frame> {
    numbered(Codec::AmbePlus2, numbers)
}

pub(crate) fn writer(radio: u32, to: Destination) -> StreamWriter {
    StreamWriter::new(Call::new(RadioId(radio), to), Slot::Two, 1, 0x5000_0000 + radio)
}

/// A header, `frames` and a terminator.
pub(crate) fn stream(mut writer: StreamWriter, frames: &[Frame]) -> Vec<Dmrd> {
    let mut packets = vec![writer.header()];
    packets.extend(voice(&mut writer, frames));
    packets.push(writer.terminator());
    packets
}

pub(crate) fn voice(writer: &mut StreamWriter, frames: &[Frame]) -> Vec<Dmrd> {
    let join = |three: &[Frame]| three.iter().flat_map(|f| f.data().unwrap().to_vec()).collect();
    frames.chunks(3).map(join).map(|bytes: Vec<u8>| writer.voice(&bytes)).collect()
}

/// The frames of `packets`, less silence.
pub(crate) fn speech(packets: &[Dmrd]) -> Vec<Frame> {
    let voice = packets.iter().filter(|dmrd| matches!(dmrd.kind, BurstKind::Voice(_)));
    let frames = voice.flat_map(|dmrd| dmrd.burst.frames());
    frames.filter(|frame| frame.data() != Some(Codec::AmbePlus2.silence())).collect()
}

/// `H` for a header, `A` to `F` for voice, `T` for a terminator, `c` for anything else.
pub(crate) fn shape(packets: &[Dmrd]) -> String {
    let letter = |dmrd: &Dmrd| match dmrd.kind {
        BurstKind::Voice(index) => char::from(b'A' + index),
        BurstKind::Data(DataType::VOICE_HEADER) => 'H',
        BurstKind::Data(DataType::TERMINATOR) => 'T',
        BurstKind::Data(_) => 'c',
    };
    packets.iter().map(letter).collect()
}

pub(crate) fn config(slots: Slots, position: Option<Position>) -> Config {
    Config { callsign: "N0CALL".into(), colour_code: 1, position, slots }
}

impl Bench {
    pub(crate) fn new(
        machine: impl FnOnce(Instant) -> Result<Box<dyn Machine>, Vec<SetupError>>,
    ) -> Self {
        let start = Instant::now();
        let (events, sent, lookups, notices, script) = Default::default();
        let machine = machine(start).unwrap();
        let mut bench = Self { machine, start, time: 0, events, sent, lookups, notices, script };
        bench.wait(0);
        bench
    }

    pub(crate) fn dmr(keys: &str) -> Self {
        let keys = format!("listen = '127.0.0.1:62031'\npassword = '{PASSWORD}'\n{keys}");
        Self::new(|now| dmr_homebrew::machine(now, &setup(&keys), 7))
    }

    /// A master with repeaters 1 to `repeaters` logged in, and nothing recorded yet.
    pub(crate) fn master(repeaters: u32, keys: &str) -> Self {
        let mut bench = Self::dmr(keys);
        for id in 1..=repeaters {
            bench.log_in(id, config(Slots::Both, None));
        }
        bench.clear();
        bench
    }

    pub(crate) fn now(&self) -> Instant {
        self.start + Duration::from_millis(self.time)
    }

    pub(crate) fn clear(&mut self) {
        self.events.clear();
        self.sent.clear();
        self.notices.clear();
    }

    /// Lets time pass, a millisecond at a time, with the inputs that are due.
    pub(crate) fn wait(&mut self, ms: u64) {
        for time in self.time..=self.time + ms {
            self.time = time;
            let now = self.now();
            for (_, input) in self.script.extract_if(.., |(due, _)| *due <= time) {
                match input {
                    Input::Command(command) => self.machine.handle_command(now, command),
                    Input::Datagram(from, bytes) => self.machine.handle_datagram(now, from, &bytes),
                }
            }
            if self.machine.poll_timeout().is_some_and(|due| due <= now) {
                self.machine.handle_timeout(now);
                assert!(self.machine.poll_timeout().is_none_or(|due| due > now), "it spins");
            }
            self.drain();
        }
    }

    pub(crate) fn drain(&mut self) {
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Datagram(to, bytes) => self.sent.push((self.time, to, bytes)),
                Output::Event(event) => self.events.push(event),
                Output::Resolve(name) => self.lookups.push(name),
            }
        }
        self.notices.extend(std::iter::from_fn(|| self.machine.poll_notice()));
    }

    /// Checks that the operator has been told one thing, which has `words` in it or in its mend.
    #[track_caller]
    pub(crate) fn assert_told(&mut self, words: &str) -> notice::Notice {
        self.notices.dedup();
        let [notice] = mem::take(&mut self.notices)[..] else {
            panic!("not one notice for {words}")
        };
        assert!(
            format!("{} {}", notice.reason.what, notice.reason.mend).contains(words),
            "{notice:?}"
        );
        notice
    }

    pub(crate) fn resolved(&mut self, address: Option<SocketAddr>) {
        self.machine.handle_resolved(self.now(), address);
        self.drain();
    }

    pub(crate) fn command_in(&mut self, ms: u64, command: Command) {
        self.script.push((self.time + ms, Input::Command(command)));
    }

    pub(crate) fn command(&mut self, command: Command) {
        self.command_in(0, command);
        self.wait(0);
    }

    pub(crate) fn datagram_in(&mut self, ms: u64, from: SocketAddr, bytes: Vec<u8>) {
        self.script.push((self.time + ms, Input::Datagram(from, bytes)));
    }

    /// The gateway transmits `frames` in real time, starting in `ms`.
    pub(crate) fn say_in(&mut self, ms: u64, id: ChannelId, talker: Talker, frames: &[Frame]) {
        self.command_in(ms, Command::Start(id, talker));
        for (at, frame) in (0..).zip(frames) {
            self.command_in(ms + 20 * at, Command::Frame(id, frame.clone()));
        }
        self.command_in(ms + 20 * frames.len() as u64, Command::End(id));
    }

    /// Opens a channel, on which the dispatcher talks in `ms`.
    pub(crate) fn call_in(&mut self, ms: u64, id: ChannelId, channel: Channel, frames: &[Frame]) {
        self.command_in(ms, Command::Open(id, channel));
        self.say_in(ms, id, Talker::new(DISPATCHER), frames);
    }

    /// A site sends `packets` 60 ms apart, starting in `ms`.
    pub(crate) fn play_in(&mut self, ms: u64, site: u32, packets: &[Dmrd]) {
        for (at, dmrd) in (0..).zip(packets) {
            let bytes = Packet::Data(RepeaterId(site), *dmrd).encode();
            self.datagram_in(ms + 60 * at, address(site), bytes);
        }
    }

    /// Returns the answer, if there is one.
    pub(crate) fn ask(&mut self, from: SocketAddr, packet: &Packet) -> Option<Packet> {
        let before = self.sent.len();
        self.datagram_in(0, from, packet.encode());
        self.wait(0);
        let answer = self.sent[before..].iter().find(|(_, to, _)| *to == from)?;
        Packet::parse(&answer.2)
    }

    pub(crate) fn challenge(&mut self, from: SocketAddr, id: u32) -> u32 {
        match self.ask(from, &Packet::Login(RepeaterId(id))) {
            Some(Packet::Ack(salt)) => salt,
            other => panic!("{other:?}"),
        }
    }

    pub(crate) fn log_in(&mut self, id: u32, config: Config) {
        self.log_in_from(address(id), id, config);
    }

    pub(crate) fn log_in_from(&mut self, from: SocketAddr, id: u32, config: Config) {
        let key = Packet::Key(RepeaterId(id), login_hash(self.challenge(from, id), PASSWORD));
        assert_eq!(self.ask(from, &key), Some(Packet::Ack(id)));
        assert_eq!(self.ask(from, &Packet::Config(RepeaterId(id), config)), Some(Packet::Ack(id)));
    }

    /// Makes `radio` known at `site`, and forgets what was recorded.
    pub(crate) fn place(&mut self, radio: u32, site: u32) {
        let mut writer = writer(radio, group(9));
        writer.stream += site << 16;
        self.play_in(0, site, &stream(writer, &[]));
        self.wait(100);
        self.clear();
    }

    pub(crate) fn timed_bursts(&self, site: u32) -> Vec<(u64, Dmrd)> {
        let sent = self.sent.iter().filter(|(_, to, _)| *to == address(site));
        sent.filter_map(|(time, _, bytes)| match Packet::parse(bytes)? {
            Packet::Data(_, dmrd) => Some((*time, dmrd)),
            _ => None,
        })
        .collect()
    }

    pub(crate) fn bursts(&self, site: u32) -> Vec<Dmrd> {
        self.timed_bursts(site).into_iter().map(|(_, dmrd)| dmrd).collect()
    }

    pub(crate) fn bursts_to(&self, site: u32, to: Destination) -> Vec<Dmrd> {
        self.bursts(site).into_iter().filter(|dmrd| dmrd.destination == to).collect()
    }

    pub(crate) fn drops(&self) -> Vec<DropCause> {
        let cause =
            |event: &Event| if let Event::Dropped(cause) = event { Some(*cause) } else { None };
        self.events.iter().filter_map(cause).collect()
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        mem::take(&mut self.events)
    }

    /// The transmissions reported so far. Panics at an event outside its key-up and key-down.
    pub(crate) fn heard(&self) -> Vec<Heard> {
        fn open(all: &mut [Heard], id: StreamId) -> &mut Heard {
            all.iter_mut().find(|heard| heard.id == id && heard.end.is_none()).unwrap()
        }
        let mut all: Vec<Heard> = Vec::new();
        for event in self.events.iter().cloned() {
            match event {
                Event::KeyUp(id, key_up) => {
                    assert!(all.iter().all(|heard| heard.id != id));
                    all.push(Heard { id, key_up, frames: Vec::new(), end: None });
                }
                Event::Frame(id, frame) => open(&mut all, id).frames.push(frame),
                Event::Emergency(id) => _ = open(&mut all, id),
                Event::KeyDown(id, cause) => open(&mut all, id).end = Some(cause),
                _ => {}
            }
        }
        all
    }

    #[track_caller]
    pub(crate) fn assert_heard(&self, wanted: &[(&[Frame], KeyDownCause)]) {
        let heard = self.heard();
        let heard: Vec<_> = heard.iter().map(|heard| (&heard.frames[..], heard.end)).collect();
        let wanted: Vec<_> = wanted.iter().map(|(frames, end)| (*frames, Some(*end))).collect();
        assert_eq!(heard, wanted);
    }
}

#[derive(Debug)]
pub(crate) struct Heard {
    pub id: StreamId,
    pub key_up: KeyUp,
    pub frames: Vec<Frame>,
    pub end: Option<KeyDownCause>,
}
