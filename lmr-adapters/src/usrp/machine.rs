//! The whole adapter as one state machine.
//!
//! A datagram is checked for its source, parsed, compared with those that we have sent, put in
//! order, and then handed to the [`Receiver`]. Commands go to the [`Transmitter`].

use std::{net::SocketAddr, time::Instant};

use tracing::trace;

use super::{
    packet::Packet,
    reasons,
    receive::{Received, Receiver},
    settings::Settings,
    transmit::Transmitter,
};
use crate::{
    Command, Event, KeyDownCause,
    common::{
        fixed_remote::FixedRemote,
        notice::Notice,
        resequencer::Resequencer,
        tables::earliest,
        udp::{Machine, Outbox, Output},
    },
};

/// One analog channel. It is driven as [`Machine`] describes.
pub(super) struct Analog {
    remote: FixedRemote,
    order: Resequencer<Received>,
    receiver: Receiver,
    transmitter: Transmitter,
    out: Outbox,
}

impl Analog {
    pub(super) fn new(now: Instant, settings: &Settings, seed: u64) -> Self {
        let mut analog = Self {
            remote: FixedRemote::new(now, settings.remote.clone(), settings.any_source_port),
            order: Resequencer::default(),
            receiver: Receiver::new(settings.clone()),
            transmitter: Transmitter::new(settings.talker_name, seed),
            out: Outbox::default(),
        };
        // USRP has neither login nor keep-alive, so the link is up as soon as the far end's address
        // is known.
        analog.transmitter.remote = analog.remote.address();
        if analog.transmitter.remote.is_some() {
            analog.out.event(Event::LinkUp);
        }
        analog
    }

    /// Hands the receiver each packet that need not wait for an earlier one.
    fn take_packets(&mut self, now: Instant) {
        while let Some(packet) = self.order.pop(now) {
            self.receiver.handle_packet(now, packet, &mut self.out);
        }
    }
}

impl Machine for Analog {
    fn handle_command(&mut self, now: Instant, command: Command) {
        self.transmitter.handle_command(now, command, &mut self.out);
    }

    fn handle_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        if let Err(reason) = self.remote.check_source(from) {
            return self.out.notice(reason, from);
        }
        match Packet::parse(datagram) {
            // An echo has our sequence numbers, and must not disturb the order of the far end's.
            Some(_) if self.transmitter.sent(datagram) => {
                self.receiver.handle_echo(now, from, &mut self.out);
            }
            Some(packet) => {
                trace!(%from, sequence = packet.sequence, "packet received");
                self.order.push(now, packet.sequence as u16, Received::new(from, packet));
                self.take_packets(now);
            }
            None => self.out.notice(reasons::unreadable(datagram), from),
        }
    }

    fn handle_resolved(&mut self, now: Instant, address: Option<SocketAddr>) {
        if self.remote.handle_resolved(now, address) {
            self.out.event(Event::LinkUp);
        }
        self.transmitter.remote = self.remote.address();
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.remote.handle_timeout(now, &mut self.out);
        // The stream is about to time out. Packets that wait behind a gap are still part of it.
        if self.receiver.poll_timeout().is_some_and(|silent| silent <= now) {
            self.order.give_up();
        }
        self.take_packets(now);
        self.receiver.handle_timeout(now, &mut self.out);
        self.transmitter.handle_timeout(now, &mut self.out);
    }

    fn handle_shutdown(&mut self, _: Instant) {
        self.transmitter.unkey(&mut self.out);
        self.receiver.end(KeyDownCause::LinkLost, &mut self.out);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([
            self.remote.poll_timeout(),
            self.order.poll_timeout(),
            self.receiver.poll_timeout(),
            self.transmitter.poll_timeout(),
        ])
    }

    fn poll_output(&mut self) -> Option<Output> {
        self.out.pop()
    }

    fn poll_notice(&mut self) -> Option<Notice> {
        self.out.pop_notice()
    }
}
