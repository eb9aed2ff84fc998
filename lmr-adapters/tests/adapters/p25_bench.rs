//! The ISSI adapter in virtual time, among scripted RFSSs.

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use lmr_adapters::p25_issi::{Output, Rfss, sdp};
pub(crate) use lmr_adapters::{
    p25_issi::{
        names::*,
        parameters::{self, Flag},
        payload::*,
    },
    *,
};
use sip_ua::{Content, Hop, Input, Message, Method, Request, Response};

pub(crate) use crate::p25_procedures::far::{Far, Port, SPARE_PORTS};

pub(crate) const SYSTEM: SystemId = SystemId { wacn: 0xABCDE, system: 2 };
pub(crate) const HOME_GROUP: Talkgroup = Talkgroup(7001);
/// Homed at the first far RFSS.
pub(crate) const FAR_GROUP: Talkgroup = Talkgroup(101);
pub(crate) const CHANNEL: ChannelId = ChannelId(1);
pub(crate) const DISPATCHER: RadioId = RadioId(202);
pub(crate) const GATEWAY: RfssName = RfssName { system: SYSTEM, rfss: 1 };
const NO_CONTACT: &str = "<sip:nobody>";

pub(crate) const KEYS: &str = "
    listen = '127.0.0.1:5062'
    wacn = 0xABCDE
    system = 2
    rfss = 1
    rfss_peers = [
        { name = '02.002.abcde.p25dr', address = '127.0.0.2:5060' },
        { name = '03.002.abcde.p25dr', address = '127.0.0.3:5060', media = ['127.0.0.33'] },
    ]
    group_homes = [{ group = 101, rfss = '02.002.abcde.p25dr' }]
";

pub(crate) fn setup(keys: &str) -> Setup {
    let mut setup = crate::bench::setup(keys);
    setup.home_talkgroups = vec![HOME_GROUP];
    setup.standing_talkgroups = vec![FAR_GROUP];
    setup
}

/// `register` as a query, which has no Contact. The endpoint would add one, so this one is left out on the way.
pub(crate) fn as_query(mut register: Request) -> Request {
    register.set_header("Contact", NO_CONTACT);
    register
}

pub(crate) fn frame(number: u8) -> Frame {
    Frame::new(Codec::Imbe, vec![number; 11])
}

pub(crate) fn packet(kind: Kind, tsn: u8, unit: u32) -> Payload {
    Payload::new(PacketType::new(kind, tsn, false)).with(Body::Ptt(PttWord::new(SYSTEM, unit)))
}

pub(crate) fn speech(tsn: u8, unit: u32, number: u8) -> Payload {
    packet(Kind::Progress, tsn, unit).with(Body::Voice(Voice::clear(number.into(), [number; 11])))
}

/// `payload` with the emergency service option.
pub(crate) fn urgent(payload: Payload) -> Payload {
    marked(payload, |packet| packet.service_options |= PacketType::EMERGENCY)
}

pub(crate) fn marked(mut payload: Payload, change: impl FnOnce(&mut PacketType)) -> Payload {
    if let Body::PacketType(packet) = &mut payload.blocks[0].body {
        change(packet);
    }
    payload
}

pub(crate) struct Bench {
    pub now: Instant,
    pub rfss: Rfss,
    pub far: [Far; 2],
    events: Vec<Event>,
}

impl Bench {
    /// With the link up.
    pub(crate) fn new(more_keys: &str) -> Self {
        let mut bench = Self::unstarted(more_keys);
        bench.wait(0);
        assert_eq!(bench.events(), [Event::LinkUp]);
        bench
    }

    /// Before the gateway has sent anything.
    pub(crate) fn unstarted(more_keys: &str) -> Self {
        let now = Instant::now();
        let rfss = p25_issi::machine(now, &setup(&format!("{KEYS}{more_keys}")), 1).unwrap();
        Self { now, rfss, far: [Far::new(2, 0), Far::new(3, 0)], events: Vec::new() }
    }

    fn gateway() -> Hop {
        Hop::udp(([127, 0, 0, 1], 5062).into())
    }

    /// Carries packets until none is on its way.
    pub(crate) fn settle(&mut self) {
        let now = self.now;
        loop {
            for far in &mut self.far {
                far.react(now);
                while let Some(transmit) = far.sip.poll_transmit() {
                    // As in the traces, it sends from another port than it listens on.
                    let source = Hop::udp((far.address.ip(), 32775).into());
                    let text = String::from_utf8_lossy(&transmit.bytes);
                    let bytes = text.replace(&format!("Contact: {NO_CONTACT}\r\n"), "").into();
                    if !far.away {
                        self.rfss.handle_sip(now, Input::Message { source, bytes });
                    }
                }
            }
            if let Some((index, to, datagram)) = self.rfss.poll_spare_rtp() {
                self.deliver(Port::Spare(index), to, datagram);
                continue;
            }
            match self.rfss.poll_output() {
                None => return,
                Some(Output::Event(event)) => self.events.push(event),
                Some(Output::Sip(transmit)) => {
                    let far = self
                        .far
                        .iter_mut()
                        .find(|far| far.address.ip() == transmit.to.address.ip())
                        .unwrap();
                    if far
                        .ignores
                        .iter()
                        .any(|it| transmit.bytes.starts_with(it.as_str().as_bytes()))
                    {
                        far.ignored += 1;
                    } else if !far.away {
                        if let Ok(Message::Request(request)) =
                            Message::parse(transmit.bytes.clone())
                            && request.method() == Method::Invite
                            && request.header("To").unwrap().contains("tag=")
                        {
                            far.reinvites.push(request.header("Priority").unwrap().into());
                        }
                        far.sip.handle_input(
                            now,
                            Input::Message { source: Self::gateway(), bytes: transmit.bytes },
                        );
                    }
                }
                Some(Output::Rtp(group, to, datagram)) => {
                    self.deliver(Port::Group(group), to, datagram)
                }
            }
        }
    }

    fn deliver(&mut self, from: Port, to: SocketAddr, datagram: Vec<u8>) {
        let index = self.far.iter().position(|far| far.rtp == to).unwrap();
        let (far, payload) = (&mut self.far[index], Payload::parse(&datagram[12..]).unwrap());
        let packet = payload.packet_type().unwrap();
        far.datagram = datagram;
        match packet.kind {
            _ if far.away || far.has_lost_its_call() => {}
            Kind::HeartbeatQuery if far.answers_heartbeats => {
                let heartbeat = Payload::new(PacketType::heartbeat(Kind::Heartbeat, 30));
                self.put(index, from, &heartbeat.encode());
            }
            Kind::Heartbeat | Kind::HeartbeatQuery => far.heartbeats.push(packet),
            _ => far.packets.push((self.now, payload)),
        }
    }

    pub(crate) fn wait(&mut self, milliseconds: u64) {
        let end = self.now + Duration::from_millis(milliseconds);
        for _ in 0..100_000 {
            self.settle();
            let far = self.far.iter().filter_map(|far| far.sip.poll_timeout());
            let Some(next) = far.chain(self.rfss.poll_timeout()).min().filter(|next| *next <= end)
            else {
                return self.now = end;
            };
            self.now = self.now.max(next);
            self.rfss.handle_timeout(self.now);
            for far in &mut self.far {
                far.sip.handle_timeout(self.now);
            }
        }
        panic!("time does not pass");
    }

    pub(crate) fn command(&mut self, command: Command) {
        self.rfss.handle_command(self.now, command);
        self.settle();
    }

    pub(crate) fn events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// The last transmission that began; all events are taken.
    #[track_caller]
    pub(crate) fn key_up(&mut self) -> (StreamId, KeyUp) {
        let key_up = |event| {
            if let Event::KeyUp(stream, key_up) = event { Some((stream, key_up)) } else { None }
        };
        self.events().into_iter().rev().find_map(key_up).unwrap()
    }

    pub(crate) fn open(&mut self, group: Talkgroup) {
        self.command(Command::Open(CHANNEL, Channel::new(Destination::Talkgroup(group))));
    }

    pub(crate) fn open_at(&mut self, group: Talkgroup, priority: Priority) {
        let channel = crate::bench::channel(Destination::Talkgroup(group), priority, &[]);
        self.command(Command::Open(CHANNEL, channel));
    }

    /// Sends a re-INVITE with the same offer as before, and returns the final status.
    pub(crate) fn reinvite(&mut self, far: usize, priority: &str) -> Option<u16> {
        let rfss = &mut self.far[far];
        let content =
            Content::new().with_header("Priority", priority).with_parts([sdp::offer(rfss.rtp)]);
        rfss.responses.clear();
        rfss.sip
            .request_in_session(self.now, rfss.call.unwrap().0, Method::Invite, content)
            .unwrap();
        self.settle();
        self.far[far].responses.last().map(Response::status)
    }

    /// Frames with these numbers, in real time.
    pub(crate) fn play(&mut self, numbers: std::ops::Range<u8>) {
        for number in numbers {
            self.command(Command::Frame(CHANNEL, frame(number)));
            self.wait(20);
        }
    }

    /// A whole transmission, and the time for it to leave.
    pub(crate) fn say(&mut self, talker: Talker, count: u8) {
        self.command(Command::Start(CHANNEL, talker));
        self.play(0..count);
        self.command(Command::End(CHANNEL));
        self.wait(200);
    }

    /// Returns the final status, if one came.
    pub(crate) fn request(&mut self, far: usize, request: Request) -> Option<u16> {
        let (now, rfss) = (self.now, &mut self.far[far]);
        rfss.responses.clear();
        if request.method() == Method::Invite {
            let group = Port::Group(GroupId::of(&request).map_or(HOME_GROUP, |id| id.talkgroup));
            rfss.call = Some((rfss.sip.invite(now, request, Self::gateway()), group));
        } else {
            rfss.sip.request(now, request, Self::gateway());
        }
        self.settle();
        self.far[far].responses.last().map(Response::status)
    }

    pub(crate) fn register(
        &mut self,
        far: usize,
        talkgroup: Talkgroup,
        expires: u32,
    ) -> Option<u16> {
        let register = GroupId { system: SYSTEM, talkgroup }.register(self.far[far].name, GATEWAY);
        self.request(far, register.with_header("Expires", expires))
    }

    pub(crate) fn invitation(&self, far: usize, talkgroup: Talkgroup, emergency: bool) -> Request {
        let (far, group) = (&self.far[far], GroupId { system: SYSTEM, talkgroup });
        group
            .invite(far.name, GATEWAY, talkgroup != FAR_GROUP, emergency)
            .with_parts([sdp::offer(far.rtp)])
    }

    pub(crate) fn call(&mut self, far: usize, talkgroup: Talkgroup) -> Option<u16> {
        self.request(far, self.invitation(far, talkgroup, false))
    }

    pub(crate) fn in_call(&self) -> [bool; 2] {
        [0, 1].map(|far| self.far[far].call.is_some())
    }

    fn put(&mut self, far: usize, port: Port, payload: &[u8]) {
        let far = &mut self.far[far];
        far.sequence = far.sequence.wrapping_add(1);
        let datagram =
            [&[0x80, 100], &far.sequence.to_be_bytes()[..], &[0, 0, 0, 0, 0, 0, 0, 1], payload]
                .concat();
        match port {
            Port::Group(group) => self.rfss.handle_rtp(self.now, group, far.rtp, &datagram),
            Port::Spare(index) => self.rfss.handle_spare_rtp(self.now, index, far.rtp, &datagram),
        }
    }

    pub(crate) fn send_bytes(&mut self, far: usize, payload: &[u8]) {
        self.put(far, self.far[far].call.unwrap().1, payload);
        self.settle();
    }

    pub(crate) fn send(&mut self, far: usize, payload: Payload) {
        self.send_bytes(far, &payload.encode());
    }
}
