//! A station's media sockets, and its recordings.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use bytes::Bytes;
use iwf_speech::{
    codec::{Coded, Coding, Decoder, payload},
    plan::{LocalPorts, Ports, RtpLeg},
};
use iwf_telemetry::{Protocol, Tap};
use lmr_sim::speech::narrowed;
use mcptt_core::{LegId, McpttId, media::SpeechCodec};
use rtp_types::RtpPacket;
use tokio::{net::UdpSocket, sync::mpsc};
use tokio_util::task::AbortOnDropHandle;

use super::state::Media;

/// This much silence ends a burst.
const BURST_GAP: Duration = Duration::from_millis(600);

pub(super) type Inbox = mpsc::Receiver<Datagram>;

/// A datagram that has arrived at the speech or floor control port of a leg.
#[derive(Debug)]
pub(super) struct Datagram {
    pub leg: LegId,
    pub is_floor: bool,
    pub from: SocketAddr,
    pub bytes: Vec<u8>,
}

/// One talk burst, as a station heard it.
#[derive(Debug, Clone)]
pub struct Heard {
    /// Whom floor control named, at a client.
    pub talker: Option<McpttId>,
    /// The SSRC of its packets.
    pub ssrc: u32,
    /// Their payloads, in the order of arrival.
    pub payloads: Vec<Vec<u8>>,
    codec: SpeechCodec,
    last_packet: Instant,
}

impl Heard {
    /// The speech at 8 kHz. It is empty if this build cannot decode it.
    pub fn samples(&self) -> Vec<i16> {
        let coding = Coding::from(self.codec);
        let Some(mut decoder) = Decoder::new(coding) else { return Vec::new() };
        let frames = self
            .payloads
            .iter()
            .flat_map(|bytes| payload::unpack(self.codec, bytes).unwrap_or_default());
        let pcm: Vec<_> = frames.flat_map(|frame: Coded| decoder.decode(&frame)).collect();
        if coding.sample_rate() == 8_000 { pcm } else { narrowed(&pcm) }
    }
}

/// RTCP (RFC 5761 4) and keep-alives reach the speech port too. A station has no use for them.
fn is_speech(datagram: &[u8]) -> bool {
    datagram.len() > RtpPacket::MIN_RTP_PACKET_LEN && !(192..=223).contains(&datagram[1])
}

/// Binds any even port for speech, and the one above it, to which the other party may send RTCP.
fn bind_with_rtcp(ip: IpAddr) -> io::Result<[std::net::UdpSocket; 2]> {
    let attempt = || {
        let first = std::net::UdpSocket::bind((ip, 0))?;
        let port = first.local_addr()?.port();
        let other = std::net::UdpSocket::bind((ip, port ^ 1))?;
        Ok(if port.is_multiple_of(2) { [first, other] } else { [other, first] })
    };
    // The neighbour of a free port may be taken. A last attempt gives the error to report.
    (0..100).find_map(|_| attempt().ok()).map_or_else(attempt, Ok)
}

#[derive(Debug)]
struct Socket {
    sender: std::net::UdpSocket,
    address: SocketAddr,
    _reader: AbortOnDropHandle<()>,
    /// Held so that the RTCP for this station reaches nobody else.
    _rtcp: Option<std::net::UdpSocket>,
}

#[derive(Debug, Default)]
struct Recording {
    talker: Option<McpttId>,
    bursts: VecDeque<Heard>,
}

#[derive(Debug)]
pub(super) struct Audio {
    ip: IpAddr,
    next_port: Option<u16>,
    /// For speech, and for floor control.
    sockets: BTreeMap<LegId, [Socket; 2]>,
    recordings: BTreeMap<LegId, Recording>,
    datagrams: mpsc::Sender<Datagram>,
    tap: Tap,
}

impl Audio {
    pub(super) fn new(ip: IpAddr, next_port: Option<u16>, tap: Tap) -> (Self, Inbox) {
        let (datagrams, inbox) = mpsc::channel(4096);
        (
            Self {
                ip,
                next_port,
                sockets: BTreeMap::new(),
                recordings: BTreeMap::new(),
                datagrams,
                tap,
            },
            inbox,
        )
    }

    fn bind(&mut self, leg: LegId, is_floor: bool) -> io::Result<Socket> {
        let port = self.next_port;
        self.next_port = port.map(|port| port + 1);
        let (sender, _rtcp) = match port {
            None if !is_floor => bind_with_rtcp(self.ip).map(|[rtp, rtcp]| (rtp, Some(rtcp)))?,
            _ => (std::net::UdpSocket::bind((self.ip, port.unwrap_or(0)))?, None),
        };
        sender.set_nonblocking(true)?;
        let (reader, datagrams) =
            (UdpSocket::from_std(sender.try_clone()?)?, self.datagrams.clone());
        let read = async move {
            let mut buffer = vec![0; 8192];
            while let Ok((length, from)) = reader.recv_from(&mut buffer).await {
                if !is_floor && !is_speech(&buffer[..length]) {
                    continue;
                }
                _ = datagrams
                    .send(Datagram { leg, is_floor, from, bytes: buffer[..length].to_vec() })
                    .await;
            }
        };
        Ok(Socket {
            address: sender.local_addr()?,
            sender,
            _reader: AbortOnDropHandle::new(tokio::spawn(read)),
            _rtcp,
        })
    }

    pub(super) fn send(&self, leg: LegId, is_floor: bool, to: SocketAddr, bytes: &[u8]) {
        let Some(socket) = self.sockets.get(&leg).map(|sockets| &sockets[usize::from(is_floor)])
        else {
            return;
        };
        self.tap.copy(
            if is_floor { Protocol::Floor } else { Protocol::Rtp },
            socket.address,
            to,
            bytes,
        );
        _ = socket.sender.send_to(bytes, to);
    }

    /// Adds an RTP packet to the current burst on its leg. A new SSRC or a gap begins another.
    pub(super) fn record(&mut self, now: Instant, rtp: &RtpLeg, bytes: &[u8]) {
        let Ok(packet) = RtpPacket::parse(bytes) else { return };
        let Some(format) =
            rtp.receive.iter().find(|format| format.payload_type == packet.payload_type())
        else {
            return;
        };
        let Recording { talker, bursts } = self.recordings.entry(rtp.leg).or_default();
        if bursts
            .back()
            .is_none_or(|burst| burst.ssrc != packet.ssrc() || now - burst.last_packet > BURST_GAP)
        {
            bursts.push_back(Heard {
                talker: talker.clone(),
                ssrc: packet.ssrc(),
                payloads: Vec::new(),
                codec: format.codec,
                last_packet: now,
            });
        }
        if let Some(burst) = bursts.back_mut() {
            burst.payloads.push(packet.payload().to_vec());
            burst.last_packet = now;
        }
    }

    /// The oldest burst on a leg, once it is over.
    pub(super) fn take_burst(&mut self, leg: LegId) -> Option<Heard> {
        let bursts = &mut self.recordings.get_mut(&leg)?.bursts;
        let is_over = bursts.len() > 1 || bursts.front()?.last_packet.elapsed() > BURST_GAP;
        if is_over { bursts.pop_front() } else { None }
    }

    pub(super) fn has_heard(&self, leg: LegId) -> bool {
        self.recordings.get(&leg).is_some_and(|recording| !recording.bursts.is_empty())
    }
}

impl Ports for Audio {
    fn open(&mut self, leg: LegId) -> Option<LocalPorts> {
        let sockets = [self.bind(leg, false).ok()?, self.bind(leg, true).ok()?];
        let ports = LocalPorts { speech: sockets[0].address, floor: sockets[1].address };
        self.sockets.insert(leg, sockets);
        Some(ports)
    }

    fn close(&mut self, leg: LegId) {
        self.sockets.remove(&leg);
    }
}

impl Media for Audio {
    fn send_floor(&mut self, leg: LegId, to: SocketAddr, bytes: Bytes) {
        self.send(leg, true, to, &bytes);
    }

    fn name_talker(&mut self, leg: LegId, talker: Option<McpttId>) {
        let recording = self.recordings.entry(leg).or_default();
        // Floor Taken may come just after the first packets, so a burst that has only begun gets
        // its name too.
        if let Some(burst) = recording.bursts.back_mut().filter(|burst| burst.payloads.len() < 10) {
            burst.talker.clone_from(&talker);
        }
        recording.talker = talker;
    }
}
