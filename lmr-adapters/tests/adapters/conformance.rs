//! The conformance suite, against each adapter and role, over loopback.

use std::{io, net::SocketAddr};

use lmr_adapters::{
    conformance::{FarEnd, Speech, check},
    dmr_homebrew::{BURST_INTERVAL, packet::verify},
    usrp::packet::{
        Body, {self as analog},
    },
};
use tokio::{net::UdpSocket, sync::mpsc, time};

use crate::{bench::*, key_checking::configure};

const ID: RepeaterId = RepeaterId(310001);

/// The far end's socket, and an address for the adapter.
async fn sockets() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let adapter = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    socket.connect(adapter).await.unwrap();
    (socket, adapter)
}

/// `role` is the adapter's.
struct DmrSite {
    socket: UdpSocket,
    role: &'static str,
    streams: u32,
}

impl DmrSite {
    /// Waits for a packet that `pick` accepts.
    async fn receive<T>(&self, pick: impl Fn(Packet) -> Option<T>) -> io::Result<T> {
        let mut buffer = [0; 512];
        loop {
            let len = self.socket.recv(&mut buffer).await?;
            let datagram = match self.role {
                "openbridge" => verify(&buffer[..len], PASSWORD).unwrap(),
                _ => &buffer[..len],
            };
            if let Some(value) = pick(Packet::parse(datagram).unwrap()) {
                return Ok(value);
            }
        }
    }

    async fn burst(&self) -> io::Result<Dmrd> {
        self.receive(|packet| if let Packet::Data(ID, dmrd) = packet { Some(dmrd) } else { None })
            .await
    }

    async fn ask(&self, packet: Packet) -> io::Result<u32> {
        self.socket.send(&packet.encode()).await?;
        self.receive(|packet| if let Packet::Ack(value) = packet { Some(value) } else { None })
            .await
    }

    async fn play(&mut self, packets: &[Dmrd]) -> io::Result<()> {
        self.streams += 1;
        for dmrd in packets.iter().map(|dmrd| Dmrd { stream: self.streams, ..*dmrd }) {
            let signed = self.role == "openbridge";
            let bytes =
                if signed { dmrd.sign(ID, PASSWORD) } else { Packet::Data(ID, dmrd).encode() };
            self.socket.send(&bytes).await?;
            time::sleep(BURST_INTERVAL).await;
        }
        Ok(())
    }
}

impl FarEnd for DmrSite {
    async fn connect(&mut self) -> io::Result<()> {
        if self.role == "master" {
            let salt = self.ask(Packet::Login(ID)).await?;
            self.ask(Packet::Key(ID, login_hash(salt, PASSWORD))).await?;
            self.ask(Packet::Config(ID, config(Slots::Both, None))).await?;
        }
        let mut logged_in = self.role != "peer";
        while !logged_in {
            let answer = match self.receive(Some).await? {
                Packet::Login(ID) => 77,
                Packet::Key(ID, hash) if hash == login_hash(77, PASSWORD) => ID.0,
                Packet::Config(ID, _) => {
                    logged_in = true;
                    ID.0
                }
                _ => continue,
            };
            self.socket.send(&Packet::Ack(answer).encode()).await?;
        }
        Ok(())
    }

    async fn talk(&mut self, speech: &Speech) -> io::Result<()> {
        let mut writer = writer(speech.radio.unwrap().0, speech.destination);
        writer.call.emergency = speech.priority == Priority::Emergency;
        let mut packets = stream(writer, &speech.frames);
        packets.pop_if(|_| !speech.terminated);
        self.play(&packets).await
    }

    async fn listen(&mut self) -> io::Result<Speech> {
        let header = self.burst().await?;
        let Some(LinkControl::Voice(call)) = header.burst.lc(DataType::VOICE_HEADER) else {
            return Err(io::Error::other("no header"));
        };
        let mut speech = Speech::new(Some(call.source), call.destination);
        speech.priority = if call.emergency { Priority::Emergency } else { Priority::Normal };
        loop {
            let dmrd = self.burst().await?;
            if let BurstKind::Data(data_type) = dmrd.kind {
                speech.terminated = data_type == DataType::TERMINATOR;
                return Ok(speech);
            }
            speech.frames.extend(dmrd.burst.frames());
        }
    }

    async fn send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.send(bytes).await.map(drop)
    }

    async fn acknowledge_alert(&mut self) -> io::Result<()> {
        loop {
            if let Some(Csbk::CallAlert { from, to }) = self.burst().await?.burst.csbk() {
                let answer = Csbk::Acknowledgement { from: to, to: from };
                return self.play(&[writer(to.0, private(from.0)).csbk(&answer)]).await;
            }
        }
    }
}

async fn check_dmr(role: &'static str) {
    let (socket, listen) = sockets().await;
    let mut keys = format!(
        "role = '{role}'\nlisten = '{listen}'\npassword = '{PASSWORD}'\nstream_timeout = '2s'\n"
    );
    if role != "master" {
        keys += &format!(
            "remote = 'localhost:{}'\nrepeater_id = {}\n",
            socket.local_addr().unwrap().port(),
            ID.0
        );
    }
    if role != "openbridge" {
        keys += "link_timeout = '10m'";
    }
    let adapter = configure("dmr-homebrew", &keys).unwrap();
    assert_eq!(
        check(&*adapter, &mut DmrSite { socket, role, streams: 0 }).await.unwrap().len(),
        14
    );
}

#[tokio::test]
async fn dmr_master_conforms() {
    check_dmr("master").await;
}

#[tokio::test]
async fn dmr_peer_conforms() {
    check_dmr("peer").await;
}

#[tokio::test]
async fn dmr_openbridge_conforms() {
    check_dmr("openbridge").await;
}

struct AnalogSite(UdpSocket, u32);

impl FarEnd for AnalogSite {
    async fn connect(&mut self) -> io::Result<()> {
        Ok(())
    }

    async fn talk(&mut self, speech: &Speech) -> io::Result<()> {
        let voice = speech.frames.iter().filter_map(Frame::data).map(Body::Voice);
        for body in voice.chain(speech.terminated.then_some(Body::Unkey)) {
            self.1 += 1;
            self.0.send(&analog::Packet { sequence: self.1, body }.encode()).await?;
            time::sleep(Codec::Pcm.frame_duration()).await;
        }
        Ok(())
    }

    async fn listen(&mut self) -> io::Result<Speech> {
        let (mut speech, mut buffer) = (Speech::new(None, Destination::Everyone), [0; 512]);
        while !speech.terminated {
            let len = self.0.recv(&mut buffer).await?;
            match analog::Packet::parse(&buffer[..len]).unwrap().body {
                Body::Voice(samples) => {
                    speech.frames.push(Frame::new(Codec::Pcm, samples.to_vec()))
                }
                body => speech.terminated = body == Body::Unkey,
            }
        }
        Ok(speech)
    }

    async fn send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.send(bytes).await.map(drop)
    }
}

async fn analog() -> (Box<dyn Adapter>, AnalogSite) {
    let (socket, listen) = sockets().await;
    let remote = socket.local_addr().unwrap();
    let keys =
        format!("listen = '{listen}'\nremote = '{remote}'\nstream_timeout = '2s'\ndscp = 46");
    (configure("usrp", &keys).unwrap(), AnalogSite(socket, 0))
}

#[tokio::test]
async fn usrp_conforms() {
    let (adapter, mut site) = analog().await;
    assert_eq!(check(&*adapter, &mut site).await.unwrap().len(), 11);
}

/// An adapter that sends a site its own speech back.
#[derive(Debug)]
struct Echoing(Box<dyn Adapter>);

impl Adapter for Echoing {
    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }

    fn start(&self, Link { mut commands, events, .. }: Link) -> io::Result<Running> {
        let (altered, receiver) = mpsc::channel(64);
        tokio::spawn(async move {
            while let Some(mut command) = commands.recv().await {
                if let Command::Start(_, talker) = &mut command {
                    talker.relay_of = None;
                }
                _ = altered.send(command).await;
            }
        });
        self.0.start(Link::new(receiver, events))
    }
}

#[tokio::test]
async fn the_suite_catches_a_planted_fault() {
    let (adapter, mut site) = analog().await;
    assert_eq!(check(&Echoing(adapter), &mut site).await.unwrap_err().check, "no echo");
}
