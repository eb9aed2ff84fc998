//! What a simulated repeater hears from the gateway.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use lmr_adapters::{
    Destination, Frame, RadioId,
    dmr_homebrew::{
        air::{Csbk, DataType, EmbeddedLc, LinkControl, alias_text},
        packet::{BurstKind, Dmrd, Packet},
    },
};
use tokio::{
    sync::{mpsc, watch},
    time,
};

use super::{Site, Slot};

/// Often enough for the shortest `link_timeout`.
const PING_INTERVAL: Duration = Duration::from_millis(500);
const STREAM_TIMEOUT: Duration = Duration::from_secs(3);

/// One stream from the gateway, as a radio would understand it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Transmission {
    /// Who talked.
    pub source: RadioId,
    /// To whom.
    pub destination: Destination,
    /// On which timeslot.
    pub slot: Slot,
    /// Some link control of it had the emergency bit.
    pub emergency: bool,
    /// The talker alias, if all of it came.
    pub alias: Option<String>,
    /// Each frame with the time at which its packet came. The last may be padding.
    pub frames: Vec<(Instant, Frame)>,
    /// A header came whose link control agrees with the addresses.
    pub header: bool,
    /// Likewise a terminator.
    pub terminator: bool,
}

/// A control block from the gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// A call alert.
    Alert {
        /// The caller.
        from: RadioId,
        /// The radio.
        to: RadioId,
    },
    /// The answer to a radio's call alert, radio check, call request or emergency alarm.
    Acknowledgement {
        /// The ID or talkgroup that the radio had addressed.
        from: RadioId,
        /// The radio.
        to: RadioId,
    },
}

pub(super) struct Listener {
    site: Arc<Site>,
    answering: watch::Receiver<BTreeSet<RadioId>>,
    transmissions: mpsc::Sender<Transmission>,
    signals: mpsc::Sender<Signal>,
    streams: BTreeMap<u32, Stream>,
}

struct Stream {
    heard: Transmission,
    last_packet: Instant,
    embedded: EmbeddedLc,
    alias: [Option<[u8; 7]>; 4],
}

impl Listener {
    pub(super) fn new(
        site: Arc<Site>,
        answering: watch::Receiver<BTreeSet<RadioId>>,
        transmissions: mpsc::Sender<Transmission>,
        signals: mpsc::Sender<Signal>,
    ) -> Self {
        Self { site, answering, transmissions, signals, streams: BTreeMap::new() }
    }

    pub(super) async fn run(mut self) -> io::Result<()> {
        let mut ping = time::interval_at(time::Instant::now() + PING_INTERVAL, PING_INTERVAL);
        ping.set_missed_tick_behavior(time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                datagram = self.site.port.receive() => match Packet::parse(&datagram?) {
                    Some(Packet::Data(_, dmrd)) => self.handle_burst(dmrd).await?,
                    // If this fails, the answer to a later ping leads here again.
                    Some(Packet::Nak(_)) => _ = self.site.log_in().await,
                    // Pongs and the like need no answer.
                    other => tracing::trace!(is_readable = other.is_some(), "a packet is ignored"),
                },
                _ = ping.tick() => {
                    self.site.send(&Packet::Ping(self.site.id())).await?;
                    self.finish_streams(|stream| stream.last_packet.elapsed() > STREAM_TIMEOUT);
                }
            }
        }
    }

    async fn handle_burst(&mut self, dmrd: Dmrd) -> io::Result<()> {
        if dmrd.kind != BurstKind::Data(DataType::CSBK) {
            self.streams.entry(dmrd.stream).or_insert_with(|| Stream::new(&dmrd)).push(&dmrd);
            self.finish_streams(|stream| stream.heard.terminator);
            return Ok(());
        }
        let (radio, answer) = match dmrd.burst.csbk() {
            Some(Csbk::CallAlert { from, to }) => {
                _ = self.signals.try_send(Signal::Alert { from, to });
                (to, Csbk::Acknowledgement { from: to, to: from })
            }
            Some(Csbk::RadioCheck { from, to }) => {
                (to, Csbk::RadioCheckAnswer { from: to, to: from })
            }
            Some(Csbk::CallRequest { from, to }) => (to, Csbk::CallAnswer { from: to, to: from }),
            Some(
                Csbk::Acknowledgement { from, to }
                | Csbk::RadioCheckAnswer { from, to }
                | Csbk::CallAnswer { from, to },
            ) => {
                _ = self.signals.try_send(Signal::Acknowledgement { from, to });
                return Ok(());
            }
            _ => return Ok(()),
        };
        if self.answering.borrow().contains(&radio) {
            let dmrd = self.site.signal_stream(&answer, dmrd.slot).csbk(&answer);
            self.site.send(&Packet::Data(self.site.id(), dmrd)).await?;
        }
        Ok(())
    }

    /// Makes the streams that are over available to `Repeater::next_transmission`.
    fn finish_streams(&mut self, is_over: impl Fn(&Stream) -> bool) {
        for (_, stream) in self.streams.extract_if(.., |_, stream| is_over(stream)) {
            let alias = alias_text(&stream.alias);
            _ = self.transmissions.try_send(Transmission { alias, ..stream.heard });
        }
    }
}

impl Stream {
    fn new(&Dmrd { source, destination, slot, .. }: &Dmrd) -> Self {
        let heard = Transmission {
            source,
            destination,
            slot,
            emergency: false,
            alias: None,
            frames: Vec::new(),
            header: false,
            terminator: false,
        };
        Self {
            heard,
            last_packet: Instant::now(),
            embedded: EmbeddedLc::default(),
            alias: [None; 4],
        }
    }

    fn push(&mut self, dmrd: &Dmrd) {
        let heard = &mut self.heard;
        self.last_packet = Instant::now();
        let lc = match dmrd.kind {
            BurstKind::Data(data_type) => dmrd.burst.lc(data_type),
            BurstKind::Voice(index) => {
                heard.frames.extend(dmrd.burst.frames().map(|frame| (self.last_packet, frame)));
                self.embedded.push(index, &dmrd.burst)
            }
        };
        match lc {
            Some(LinkControl::Voice(call))
                if (call.source, call.destination) == (heard.source, heard.destination) =>
            {
                heard.emergency |= call.emergency;
                heard.header |= dmrd.kind == BurstKind::Data(DataType::VOICE_HEADER);
                heard.terminator |= dmrd.kind == BurstKind::Data(DataType::TERMINATOR);
            }
            Some(LinkControl::Alias(block, text)) => self.alias[usize::from(block)] = Some(text),
            Some(LinkControl::Voice(_) | LinkControl::Gps(_) | LinkControl::Other) | None => {}
        }
    }
}
