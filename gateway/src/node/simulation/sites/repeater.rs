//! A DMR repeater that logs in to the gateway. Its radios all use the second timeslot.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use lmr_adapters::{
    Codec, Destination,
    dmr_homebrew::{
        BURST_INTERVAL, RepeaterId, Slot, Slots,
        air::{Call, Csbk, DataType, LinkControl},
        packet::{BurstKind, Config, Dmrd, Packet, login_hash},
        writer::StreamWriter,
    },
};

use super::{Datagram, Output, Site, Talk, Token, to_adapter};
use crate::node::simulation::cast::{self, DEFAULT_ID, PASSWORD, Place, Radio, SITES};

const PING_INTERVAL: Duration = Duration::from_secs(5);
const LOGIN_RETRY: Duration = Duration::from_secs(2);
const COLOUR_CODE: u8 = 1;
const DATA_HEADER: DataType = DataType(6);

/// The answer that it waits for, until it is logged in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Login {
    Salt,
    KeyAccepted,
    ConfigAccepted,
    Done,
}

pub(super) struct Repeater {
    site: usize,
    login: Login,
    /// The time of the next ping, or of the next attempt to log in.
    due: Instant,
    answered: Option<Instant>,
    talking: Option<Talking>,
    last_stream: u32,
    outputs: VecDeque<Output>,
}

struct Talking {
    talk: Talk,
    writer: StreamWriter,
    frames: Vec<u8>,
    since: Instant,
    next: Instant,
}

impl Repeater {
    pub(super) fn new(now: Instant, site: usize) -> Self {
        let (answered, talking, outputs) = Default::default();
        let last_stream = (site as u32) << 24;
        Self { site, login: Login::Salt, due: now, answered, talking, last_stream, outputs }
    }

    fn id(&self) -> RepeaterId {
        RepeaterId(310_000 + self.site as u32)
    }

    fn send(&mut self, packet: &Packet) {
        self.outputs.push_back(to_adapter(self.site, packet.encode()));
    }

    fn send_burst(&mut self, dmrd: Dmrd) {
        self.send(&Packet::Data(self.id(), dmrd));
    }

    fn new_stream(&mut self, call: Call) -> StreamWriter {
        self.last_stream += 1;
        StreamWriter::new(call, Slot::Two, COLOUR_CODE, self.last_stream)
    }

    fn log_in(&mut self, now: Instant) {
        (self.login, self.due) = (Login::Salt, now + LOGIN_RETRY);
        self.send(&Packet::Login(self.id()));
    }

    fn handle_ack(&mut self, now: Instant, value: u32) {
        match self.login {
            Login::Salt => {
                self.login = Login::KeyAccepted;
                self.send(&Packet::Key(self.id(), login_hash(value, PASSWORD)));
            }
            Login::KeyAccepted => {
                let is_first = cast::sites_of(SITES[self.site]).next() == Some(self.site);
                let config = Config {
                    callsign: "SIM".into(),
                    colour_code: COLOUR_CODE,
                    position: Some(if is_first { Place::North } else { Place::South }.position()),
                    slots: Slots::Both,
                };
                self.login = Login::ConfigAccepted;
                self.send(&Packet::Config(self.id(), config));
            }
            Login::ConfigAccepted => {
                (self.login, self.due) = (Login::Done, now + PING_INTERVAL);
                self.answered = Some(now);
                self.announce_radios();
            }
            Login::Done => {}
        }
    }

    /// Each radio sends some data, as one does that registers, and so is heard.
    fn announce_radios(&mut self) {
        let site = self.site;
        for id in Radio::all().filter(|radio| radio.site() == site).filter_map(|radio| radio.id) {
            let call = Call::new(id, Destination::Radio(DEFAULT_ID));
            let burst = self.new_stream(call).data(DATA_HEADER, &[0; 12]);
            self.send_burst(burst);
        }
    }

    fn handle_burst(&mut self, dmrd: &Dmrd) {
        match dmrd.kind {
            BurstKind::Voice(_) => {
                // A burst begins with its first frame, and a piece of speech lasts several bursts.
                let token = Token::read(&dmrd.burst.0);
                self.outputs.extend(token.map(|token| Output::Speech(dmrd.destination, token)));
            }
            BurstKind::Data(DataType::CSBK) => {
                self.outputs.push_back(Output::Signal(dmrd.burst.csbk().expect("a control block")))
            }
            BurstKind::Data(_) => {}
        }
    }

    fn send_speech(&mut self, now: Instant) {
        let Some(mut talking) = self.talking.take_if(|talking| talking.next <= now) else { return };
        let elapsed = now - talking.since;
        if elapsed > talking.talk.length {
            return self.send_burst(talking.writer.terminator());
        }
        talking.writer.call.emergency = talking.talk.is_emergency_at(elapsed);
        talking.next += BURST_INTERVAL;
        self.send_burst(talking.writer.voice(&talking.frames));
        self.talking = Some(talking);
    }
}

impl Site for Repeater {
    fn handle_datagram(&mut self, now: Instant, datagram: Datagram) {
        match Packet::parse(&datagram.bytes).expect("Homebrew") {
            Packet::Data(_, dmrd) => self.handle_burst(&dmrd),
            Packet::Ack(value) => self.handle_ack(now, value),
            Packet::Pong(_) => self.answered = Some(now),
            Packet::Nak(_) | Packet::Closing(_) if self.login == Login::Done => self.log_in(now),
            _ => {}
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        if self.due <= now && self.login == Login::Done {
            self.due = now + PING_INTERVAL;
            self.send(&Packet::Ping(self.id()));
        } else if self.due <= now {
            self.log_in(now);
        }
        self.send_speech(now);
    }

    fn key_up(&mut self, now: Instant, talk: Talk, token: Token) -> bool {
        if self.talking.is_some() {
            return false;
        }
        let emergency = talk.is_emergency_at(Duration::ZERO);
        let mut writer = self.new_stream(Call { emergency, ..Call::new(talk.id(), talk.to) });
        writer.extras.extend(talk.gps.map(|place| LinkControl::Gps(place.position())));
        self.send_burst(writer.header());
        let frames = token.bytes(Codec::AmbePlus2).repeat(3);
        self.talking =
            Some(Talking { talk, writer, frames, since: now, next: now + BURST_INTERVAL });
        true
    }

    fn signal(&mut self, csbk: Csbk) {
        let (source, destination) = csbk.addresses();
        let burst = self.new_stream(Call::new(source, destination)).csbk(&csbk);
        self.send_burst(burst);
    }

    fn is_logged_in_after(&self, time: Instant) -> bool {
        self.login == Login::Done && self.answered > Some(time)
    }

    fn poll_timeout(&self) -> Option<Instant> {
        Some(self.talking.as_ref().map_or(self.due, |talking| talking.next.min(self.due)))
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}
