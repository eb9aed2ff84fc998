//! The gateway's side of an adapter.

use std::{
    collections::BTreeSet,
    net::SocketAddr,
    time::{Duration, Instant},
};

use lmr_adapters::{
    Channel, ChannelId, Codec, Command, Destination, Event, FloorVerdict, Frame, Priority, RadioId,
    Setup, StreamId, Talker, Talkgroup,
    udp::{Machine, Output},
};

use crate::script::{Clocked, Step};

/// The talkgroups on which channels are opened.
pub const GROUPS: [Talkgroup; 2] = [Talkgroup(0x3030), Talkgroup(0x3031)];
/// Longer than any stream lasts without packets.
pub const SILENCE: Duration = Duration::from_secs(40);

pub fn setup(keys: &str) -> Setup {
    let mut setup = Setup::default();
    setup.keys = keys.parse().expect("TOML");
    setup
}

/// Checks that each transmission is one key-up, its frames, and one key-down.
#[derive(Debug, Default)]
pub struct Streams {
    pub open: BTreeSet<StreamId>,
    seen: BTreeSet<StreamId>,
}

impl Streams {
    pub fn check(&mut self, event: &Event) {
        let in_order = match event {
            Event::KeyUp(id, _) => self.seen.insert(*id) && self.open.insert(*id),
            Event::Frame(id, _) | Event::Emergency(id) => self.open.contains(id),
            Event::KeyDown(id, _) => self.open.remove(id),
            Event::Located(_, at) => at.latitude.abs() <= 90.0 && at.longitude.abs() <= 180.0,
            _ => true,
        };
        assert!(in_order, "{event:?}");
    }

    /// The command of a step whose action is `o`pen, `c`lose, `s`tart, `f`rame, `e`nd, `g`rant
    /// or `a`lert.
    pub fn command(&self, step: Step<'_>, codec: Codec) -> Option<Command> {
        let (which, flag) = (step.number % 2, step.number & 2 != 0);
        let (id, radio, latest) = (ChannelId(which.into()), RadioId(1), self.seen.last().copied());
        Some(match step.action {
            b'o' => {
                let group = Destination::Talkgroup(GROUPS[usize::from(which)]);
                let mut channel =
                    Channel::new(if codec == Codec::Pcm { Destination::Everyone } else { group });
                channel.priority = if flag { Priority::Emergency } else { Priority::Normal };
                Command::Open(id, channel)
            }
            b'c' => Command::Close(id),
            b's' => {
                let mut talker = Talker::new(radio);
                talker.name = Some(String::from_utf8_lossy(step.data).into());
                talker.relay_of = latest.filter(|_| flag);
                Command::Start(id, talker)
            }
            b'f' => Command::Frame(id, Frame::new(codec, vec![step.number; codec.frame_len()])),
            b'e' => Command::End(id),
            b'g' => {
                use FloorVerdict::{Denied, Granted, Revoked, Wait};
                let verdict = [Granted, Wait, Denied, Revoked][usize::from(step.number % 4)];
                Command::Floor(latest?, verdict)
            }
            b'a' => Command::Alert { to: RadioId(0x30_3030), from: radio },
            _ => return None,
        })
    }
}

/// A UDP adapter in virtual time.
pub struct Bench {
    machine: Box<dyn Machine>,
    now: Instant,
    codec: Codec,
    /// Whether a datagram that the adapter sends is well-formed.
    parses: fn(&[u8]) -> bool,
    streams: Streams,
    pub last_sent: Vec<u8>,
}

impl Bench {
    pub fn new(
        now: Instant,
        machine: Box<dyn Machine>,
        codec: Codec,
        parses: fn(&[u8]) -> bool,
    ) -> Self {
        let (streams, last_sent) = Default::default();
        let mut bench = Self { machine, now, codec, parses, streams, last_sent };
        bench.handle_timeout();
        bench
    }

    pub fn feed(&mut self, from: SocketAddr, datagram: &[u8]) {
        self.machine.handle_datagram(self.now, from, datagram);
        self.drain();
    }

    /// Carries out a command, or with the action `w` waits.
    pub fn act(&mut self, step: Step<'_>) {
        if let Some(command) = self.streams.command(step, self.codec) {
            self.machine.handle_command(self.now, command);
            self.drain();
        } else if step.action == b'w' {
            self.wait(step.duration().min(SILENCE));
        }
    }

    /// Every transmission must end by itself.
    pub fn finish(mut self) {
        if !self.streams.open.is_empty() {
            self.wait(SILENCE);
        }
        assert_eq!(self.streams.open, BTreeSet::new());
        self.machine.handle_shutdown(self.now);
        self.drain();
    }

    fn drain(&mut self) {
        while let Some(output) = self.machine.poll_output() {
            match output {
                Output::Event(event) => self.streams.check(&event),
                Output::Datagram(_, datagram) => {
                    assert!((self.parses)(&datagram), "{datagram:02x?}");
                    self.last_sent = datagram;
                }
                Output::Resolve(_) => {}
            }
        }
    }
}

impl Clocked for Bench {
    fn now(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.machine.poll_timeout()
    }

    fn handle_timeout(&mut self) {
        self.machine.handle_timeout(self.now);
        self.drain();
    }
}
