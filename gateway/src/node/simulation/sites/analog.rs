//! An analog channel behind USRP.

use std::{collections::VecDeque, time::Instant};

use lmr_adapters::{
    Codec, Destination,
    usrp::packet::{Body, Packet},
};

use super::{Datagram, Output, Site, Talk, Token, to_adapter};

pub(super) struct Channel {
    site: usize,
    sequence: u32,
    talking: Option<Talking>,
    outputs: VecDeque<Output>,
}

struct Talking {
    frame: Vec<u8>,
    next: Instant,
    until: Instant,
}

impl Channel {
    pub(super) fn new(site: usize) -> Self {
        Self { site, sequence: 0, talking: None, outputs: VecDeque::new() }
    }
}

impl Site for Channel {
    fn handle_datagram(&mut self, _: Instant, datagram: Datagram) {
        if let Body::Voice(frame) = Packet::parse(&datagram.bytes).expect("USRP").body
            && let Some(token) = Token::read(frame)
        {
            self.outputs.push_back(Output::Speech(Destination::Everyone, token));
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        let Some(talking) = &mut self.talking else { return };
        let is_over = now >= talking.until;
        talking.next += Codec::Pcm.frame_duration();
        self.sequence += 1;
        let body = if is_over { Body::Unkey } else { Body::Voice(&talking.frame) };
        let packet = Packet { sequence: self.sequence, body };
        self.outputs.push_back(to_adapter(self.site, packet.encode()));
        if is_over {
            self.talking = None;
        }
    }

    fn key_up(&mut self, now: Instant, talk: Talk, token: Token) -> bool {
        if self.talking.is_some() {
            return false;
        }
        let frame = token.bytes(Codec::Pcm);
        self.talking = Some(Talking { frame, next: now, until: now + talk.length });
        true
    }

    /// USRP has no login.
    fn is_logged_in_after(&self, _: Instant) -> bool {
        true
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.talking.as_ref().map(|talking| talking.next)
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }
}
