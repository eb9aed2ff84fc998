//! Chooses the ports that a leg gets.
//!
//! Ports are normally bound for one leg and closed after it. Binding costs as much as all the rest
//! of a call's media setup, so under a high call rate the sockets are kept and used again.

use std::{
    collections::VecDeque,
    io,
    time::{Duration, Instant},
};

use super::ports::Bound;
use crate::{Settings, plan::LocalPorts};

/// Sockets are kept while at least this many legs are opened between two calls of [`Pool::upkeep`].
const REUSE_THRESHOLD: usize = 50;
/// Kept sockets wait this long if they can, so that late packets of one call do not reach the next.
const QUARANTINE: Duration = Duration::from_secs(1);
/// Kept sockets that no leg has taken for this long are closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Pool {
    /// Ports that are not bound. The least recently used come first, also because of late packets.
    free: VecDeque<LocalPorts>,
    /// Kept sockets, each with the time at which its last leg ended.
    idle: VecDeque<(Instant, Bound)>,
    /// False with NAT learning, where one late packet would be learned as the next leg's party.
    may_reuse: bool,
    /// The legs opened since the last upkeep.
    opened: usize,
    /// Whether the interval before that reached the threshold.
    was_busy: bool,
}

impl Pool {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            free: settings.leg_ports().collect(),
            idle: VecDeque::new(),
            may_reuse: !settings.nat_learning,
            opened: 0,
            was_busy: false,
        }
    }

    pub(super) fn take(
        &mut self,
        now: Instant,
        bind: impl Fn(LocalPorts) -> io::Result<Bound>,
    ) -> Option<Bound> {
        self.opened += 1;
        let can_reuse = self.idle.front().is_some_and(|(since, _)| *since + QUARANTINE <= now);
        let fresh = if can_reuse { None } else { self.bind_next(bind) };
        // When no port is free, a socket that is still in quarantine is better than a refused call.
        fresh.or_else(|| Some(self.idle.pop_front()?.1))
    }

    pub(super) fn give_back(&mut self, now: Instant, bound: Bound) {
        bound.serve(None);
        match self.may_reuse && (self.was_busy || self.opened >= REUSE_THRESHOLD) {
            true => self.idle.push_back((now, bound)),
            false => self.free.push_back(bound.sockets.addresses()),
        }
    }

    pub(super) fn upkeep(&mut self, now: Instant) {
        self.was_busy = std::mem::take(&mut self.opened) >= REUSE_THRESHOLD;
        while let Some((_, bound)) =
            self.idle.pop_front_if(|(since, _)| *since + IDLE_TIMEOUT <= now)
        {
            self.free.push_back(bound.sockets.addresses());
        }
    }

    /// Binds the first free ports that no other program holds. Those that one does go to the back.
    fn bind_next(&mut self, bind: impl Fn(LocalPorts) -> io::Result<Bound>) -> Option<Bound> {
        let mut tried = self.free.iter().enumerate();
        let (busy, bound) = loop {
            let (index, &ports) = tried.next()?;
            match bind(ports) {
                Ok(bound) => break (index, bound),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                Err(error) => {
                    tracing::warn!(port = ports.speech.port(), %error, "cannot bind a media port");
                    return None;
                }
            }
        };
        self.free.rotate_left(busy);
        self.free.pop_front();
        Some(bound)
    }
}
