//! Decides which address is the other party's, for one stream of datagrams (latching: RFC 4961, RFC
//! 7362).

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

/// Packets that were under way when the party moved all arrive within this time of the first of
/// them.
const LATE_PACKET_WINDOW: Duration = Duration::from_secs(1);

/// The address in the party's SDP, and with NAT learning the one that its packets really come from.
///
/// Call [`Self::signal`] after each offer and answer, and [`Self::admit`] for each well-formed
/// packet. [`Self::destination`] then says where to send.
#[derive(Debug, Default)]
pub struct Latch {
    signalled: Option<SocketAddr>,
    learned: Option<SocketAddr>,
    /// Once set, only new SDP or a packet from the signalled address replaces what was learned.
    is_confirmed: bool,
    /// What was signalled and learned before the party last moved.
    former: [Option<SocketAddr>; 2],
    /// When the first packet since the move came from one of those addresses.
    first_from_former: Option<Instant>,
}

/// A socket reports an IPv6 source with a scope and a flow label, which SDP does not have.
fn is_same(known: Option<SocketAddr>, from: SocketAddr) -> bool {
    known.is_some_and(|known| (known.ip(), known.port()) == (from.ip(), from.port()))
}

impl Latch {
    /// Follows the party's SDP. A description without an address, as in a hold, changes nothing.
    pub fn signal(&mut self, address: Option<SocketAddr>) {
        if address.is_some() && address != self.signalled {
            let former = [self.signalled, self.learned];
            *self = Self { signalled: address, former, ..Self::default() };
        }
    }

    /// Where to send: the learned address, or else the signalled one.
    pub fn destination(&self) -> Option<SocketAddr> {
        self.learned.or(self.signalled)
    }

    /// Whether [`Self::admit`] could take a packet from there. It saves parsing the packets of
    /// others.
    pub(crate) fn may_admit(&self, from: SocketAddr, learning: bool) -> bool {
        is_same(self.signalled, from)
            || is_same(self.learned, from)
            || learning && !self.is_confirmed
    }

    /// Whether a well-formed packet is the party's. A source that is not yet `proven`, by packets
    /// in sequence for example, is used only until a proven one comes.
    pub fn admit(&mut self, now: Instant, from: SocketAddr, learning: bool, proven: bool) -> bool {
        if !self.may_admit(from, learning) {
            return false;
        }
        if is_same(self.signalled, from) {
            (self.learned, self.is_confirmed) = (Some(from), true);
        } else if self.former.iter().any(|&former| is_same(former, from)) {
            // A late packet must not undo a move (RFC 3264 8.3.1). But a NAT may go on using the
            // old address, and then packets keep coming from it.
            if *self.first_from_former.get_or_insert(now) + LATE_PACKET_WINDOW <= now {
                self.learned.get_or_insert(from);
            }
        } else if proven || self.learned.is_none_or(|learned| self.former.contains(&Some(learned)))
        {
            if self.learned != Some(from) {
                tracing::debug!(%from, proven, "a media address is learned");
            }
            (self.learned, self.is_confirmed) = (Some(from), proven);
        } else {
            // Neither source is proven, so the first keeps its place.
            return is_same(self.learned, from);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(port: u16) -> SocketAddr {
        ([192, 0, 2, 1], port).into()
    }

    fn signalled(port: u16) -> Latch {
        let mut latch = Latch::default();
        latch.signal(Some(at(port)));
        latch
    }

    #[test]
    fn a_stray_packet_holds_a_leg_only_until_a_source_proves_itself() {
        let (now, mut latch) = (Instant::now(), signalled(1));
        assert!(!latch.admit(now, at(2), false, true));
        assert!(latch.admit(now, at(2), true, false));
        assert!(!latch.admit(now, at(3), true, false));
        assert_eq!(latch.destination(), Some(at(2)));
        assert!(latch.admit(now, at(3), true, true));
        assert!(!latch.admit(now, at(2), true, true));
        assert_eq!(latch.destination(), Some(at(3)));
    }

    #[test]
    fn an_address_that_was_given_up_comes_back_only_by_staying_in_use() {
        for old in [1, 2] {
            let (now, mut latch) = (Instant::now(), signalled(1));
            latch.admit(now, at(2), true, true);
            latch.signal(Some(at(3)));
            let late = now + 10 * LATE_PACKET_WINDOW;
            for arrival in [late, late + LATE_PACKET_WINDOW / 2] {
                assert!(latch.admit(arrival, at(old), true, true));
                assert_eq!(latch.destination(), Some(at(3)));
            }
            latch.admit(late + LATE_PACKET_WINDOW, at(old), true, true);
            assert_eq!(latch.destination(), Some(at(old)));
            latch.admit(late + LATE_PACKET_WINDOW, at(4), true, false);
            assert_eq!(latch.destination(), Some(at(4)));
        }
    }
}
