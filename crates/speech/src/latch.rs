//! Which address is the other party's, for one stream of datagrams (RFC 4961, RFC 7362).

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

/// What was on its way when the party moved has arrived within this time of the first of it.
const STRAGGLING: Duration = Duration::from_secs(1);

/// The address in the party's SDP, and with NAT learning the one that its packets really come from.
#[derive(Debug, Default)]
pub struct Latch {
    signalled: Option<SocketAddr>,
    learned: Option<SocketAddr>,
    /// Only new SDP, or a packet from the signalled address, replaces what was learned.
    is_firm: bool,
    /// What was signalled and learned before the party last moved.
    former: [Option<SocketAddr>; 2],
    first_straggler: Option<Instant>,
}

/// A socket reports an IPv6 source with a scope and a flow label, which SDP does not have.
fn is(known: Option<SocketAddr>, from: SocketAddr) -> bool {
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

    pub fn destination(&self) -> Option<SocketAddr> {
        self.learned.or(self.signalled)
    }

    /// Whether [`Self::admit`] could take a packet from there.
    pub fn may_admit(&self, from: SocketAddr, learning: bool) -> bool {
        is(self.signalled, from) || is(self.learned, from) || learning && !self.is_firm
    }

    /// Whether a well-formed packet is the party's. A source that is not yet `proven`, by packets
    /// in sequence for example, is used only until a proven one comes.
    pub fn admit(&mut self, now: Instant, from: SocketAddr, learning: bool, proven: bool) -> bool {
        if !self.may_admit(from, learning) {
            return false;
        }
        if is(self.signalled, from) {
            (self.learned, self.is_firm) = (Some(from), true);
        } else if self.former.iter().any(|&former| is(former, from)) {
            // A late packet must not undo a move (RFC 3264 8.3.1). But a NAT may go on using the
            // old address, and then packets keep coming from it.
            if *self.first_straggler.get_or_insert(now) + STRAGGLING <= now {
                self.learned.get_or_insert(from);
            }
        } else if proven || self.learned.is_none_or(|learned| self.former.contains(&Some(learned)))
        {
            (self.learned, self.is_firm) = (Some(from), proven);
        } else {
            return is(self.learned, from);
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
            let late = now + 10 * STRAGGLING;
            for arrival in [late, late + STRAGGLING / 2] {
                assert!(latch.admit(arrival, at(old), true, true));
                assert_eq!(latch.destination(), Some(at(3)));
            }
            latch.admit(late + STRAGGLING, at(old), true, true);
            assert_eq!(latch.destination(), Some(at(old)));
            latch.admit(late + STRAGGLING, at(4), true, false);
            assert_eq!(latch.destination(), Some(at(4)));
        }
    }
}
