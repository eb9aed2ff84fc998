//! The `[media]` table.

use std::{
    net::{IpAddr, Ipv4Addr},
    ops::RangeInclusive,
    time::Duration,
};

use super::codec::{AmrWbCodec, FRAME};

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Settings {
    /// Where media ports are bound, and the address in SDP. Default: 127.0.0.1.
    pub address: IpAddr,
    /// A leg takes an even port for speech and the next for floor control. Default: 40000-40999.
    pub ports: RangeInclusive<u16>,
    /// The least time that RTP waits before it is decoded. It grows with jitter. Default: 30 ms.
    pub jitter_delay: Duration,
    /// The highest AMR-WB mode that this node encodes, 0 to 8. Default: 2, which is 12.65 kbit/s.
    pub amr_wb_mode: u8,
    /// Default: the system's libraries if they are installed.
    pub amr_wb_codec: AmrWbCodec,
    /// The source of a leg's first valid packet replaces the address in its SDP. Default: off.
    pub nat_learning: bool,
    /// The DiffServ code point of speech and floor control, 0 to 63. Default: 46, which is EF.
    pub dscp: u8,
    /// How much of one talker's speech may wait to be played. Default: 30 s.
    pub max_buffered_speech: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            address: Ipv4Addr::LOCALHOST.into(),
            ports: 40_000..=40_999,
            jitter_delay: Duration::from_millis(30),
            amr_wb_mode: 2,
            amr_wb_codec: AmrWbCodec::Auto,
            nat_learning: false,
            dscp: 46,
            max_buffered_speech: Duration::from_secs(30),
        }
    }
}

impl Settings {
    /// The first port of each pair.
    pub(crate) fn speech_ports(&self) -> impl Iterator<Item = u16> {
        let last = *self.ports.end();
        self.ports.clone().filter(move |&port| port.is_multiple_of(2) && port > 0 && port < last)
    }

    /// `max_buffered_speech` in frames: the capacity for the queue of a radio's stream.
    pub(crate) fn max_buffered_frames(&self) -> usize {
        (self.max_buffered_speech.as_millis() / FRAME.as_millis()).max(1) as usize
    }
}
