//! A copy of the packets that a node or simulator exchanges, for ladders and captures.

use std::{net::SocketAddr, time::SystemTime};

use bytes::Bytes;
use tokio::sync::mpsc;

/// What a packet holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    /// One whole SIP message, whatever its transport.
    Sip,
    /// Speech.
    Rtp,
    /// Floor control, and from a node also its RTCP reports and keep-alives.
    Floor,
    /// A datagram of an LMR network protocol.
    Lmr,
}

/// One packet as it was on the wire.
#[derive(Debug, Clone)]
pub struct Packet {
    /// When it was seen.
    pub time: SystemTime,
    /// What it holds.
    pub protocol: Protocol,
    /// Its source.
    pub from: SocketAddr,
    /// Its destination.
    pub to: SocketAddr,
    /// Its payload.
    pub bytes: Bytes,
}

/// Where copies go. The default tap makes none.
#[derive(Debug, Clone, Default)]
pub struct Tap(Option<mpsc::Sender<Packet>>);

impl Tap {
    /// A tap, and the queue that it fills. What finds the queue full is not copied.
    pub fn new(capacity: usize) -> (Self, mpsc::Receiver<Packet>) {
        let (sender, receiver) = mpsc::channel(capacity);
        (Self(Some(sender)), receiver)
    }

    /// Copies one packet.
    pub fn copy(&self, protocol: Protocol, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        if let Some(Ok(slot)) = self.0.as_ref().map(mpsc::Sender::try_reserve) {
            let bytes = Bytes::copy_from_slice(bytes);
            slot.send(Packet { time: SystemTime::now(), protocol, from, to, bytes });
        }
    }
}
