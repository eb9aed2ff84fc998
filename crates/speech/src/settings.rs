//! The `[media]` table.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use super::{codec::AmrWbCodec, plan::LocalPorts};

/// The settings of the speech path. They hold for the life of a [`MediaPlane`](crate::MediaPlane).
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    /// Where media ports are bound, and the address in SDP. Default: 127.0.0.1.
    pub address: IpAddr,
    /// A leg takes three: see [`Self::leg_ports`]. Default: 40000-40999.
    pub ports: RangeInclusive<u16>,
    /// The least time that RTP waits before it is decoded. It grows with jitter. Default: 30 ms.
    pub jitter_delay: Duration,
    /// The highest AMR-WB mode that this node encodes, 0 to 8. Default: 2, which is 12.65 kbit/s.
    pub amr_wb_mode: u8,
    /// Default: the system's libraries if they are installed.
    pub amr_wb_codec: AmrWbCodec,
    /// The source of a leg's first valid packet replaces the address in its SDP. Default: off.
    pub nat_learning: bool,
    /// Idle speech and floor control ports are sent keep-alives. Default: as `nat_learning`.
    pub keep_alive: bool,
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
            keep_alive: false,
            dscp: 46,
            max_buffered_speech: Duration::from_secs(30),
        }
    }
}

impl Settings {
    /// The ports of each leg that the range holds. Its first two thirds are pairs of an even port
    /// for speech and the next for RTCP, and the rest is for floor control. A range of only two
    /// ports still holds one leg.
    pub fn leg_ports(&self) -> impl ExactSizeIterator<Item = LocalPorts> {
        let first = u32::from(*self.ports.start()).max(1).next_multiple_of(2);
        let (legs, first_floor) = match (u32::from(*self.ports.end()) + 1).saturating_sub(first) {
            2 => (1, first + 1),
            count => (count / 3, first + count / 3 * 2),
        };
        let at = |port: u32| SocketAddr::new(self.address, port as u16);
        (0..legs).map(move |n| LocalPorts { speech: at(first + 2 * n), floor: at(first_floor + n) })
    }

    /// `max_buffered_speech` in frames of `frame_duration`: the capacity for a queue of one talker.
    pub fn buffer_capacity(&self, frame_duration: Duration) -> usize {
        (self.max_buffered_speech.as_micros() / frame_duration.as_micros().max(1)).max(1) as usize
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_two_legs_share_a_port_and_every_range_holds_one() {
        for (ports, legs) in [(40_000..=40_999, 333), (1..=8, 2), (4..=5, 1), (65_531..=65_535, 1)]
        {
            let settings = Settings { ports: ports.clone(), ..Settings::default() };
            let all = settings.leg_ports().flat_map(|leg| [leg.speech, leg.rtcp(), leg.floor]);
            let used: BTreeSet<_> = all.map(|address| address.port()).collect();
            assert_eq!((settings.leg_ports().len(), used.len()), (legs, ports.len().min(3 * legs)));
            assert!(used.iter().all(|port| ports.contains(port)));
            assert!(settings.leg_ports().all(|leg| leg.speech.port().is_multiple_of(2)));
        }
    }
}
