//! Loopback ports that no other demo or test is using.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    ops::{Range, RangeInclusive},
    sync::atomic::{AtomicU16, Ordering},
};

const BLOCK: u16 = 250;

/// A run of ports, below those that the system hands out by itself.
#[derive(Debug)]
pub struct PortBlock {
    /// Holding the first port is what reserves the block, against other processes too.
    _lock: TcpListener,
    next: AtomicU16,
    end: u16,
}

impl PortBlock {
    /// Reserves the first block of `range` that is free.
    pub fn reserve(range: Range<u16>) -> io::Result<Self> {
        let is_free = |port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
        let reserve = |first: u16| {
            let lock = TcpListener::bind((Ipv4Addr::LOCALHOST, first)).ok()?;
            (first..first + BLOCK).all(is_free).then(|| Self {
                _lock: lock,
                next: AtomicU16::new(first + 2),
                end: first + BLOCK,
            })
        };
        range
            .step_by(BLOCK.into())
            .find_map(reserve)
            .ok_or_else(|| io::Error::other("no block of ports is free"))
    }

    /// The next `count` ports, from an even one.
    ///
    /// # Panics
    /// If the block is used up.
    pub fn take(&self, count: u16) -> RangeInclusive<u16> {
        let first = self.next.fetch_add(count.next_multiple_of(2), Ordering::Relaxed);
        assert!(first + count <= self.end, "a block has {BLOCK} ports");
        first..=first + count - 1
    }

    /// The next port, on IPv4 loopback.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, *self.take(1).start()).into()
    }
}
