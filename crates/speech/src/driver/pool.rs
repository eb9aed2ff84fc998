//! Which ports a leg gets.

use std::{
    collections::VecDeque,
    io,
    time::{Duration, Instant},
};

use super::ports::Bound;
use crate::{Settings, plan::LocalPorts};

/// Binding costs as much as the rest of a call's media. So while this many legs are opened between
/// two calls of [`Pool::upkeep`], ports stay bound for the next leg.
const HECTIC: usize = 50;
/// How long such ports rest, so that stray packets of one call miss the next.
const REST: Duration = Duration::from_secs(1);
const UNWANTED_AFTER: Duration = Duration::from_secs(3);

pub(super) struct Pool {
    /// The least recently used first, again because of stray packets.
    free: VecDeque<LocalPorts>,
    resting: VecDeque<(Instant, Bound)>,
    /// With NAT learning, one stray packet would capture a leg.
    may_reuse: bool,
    opened: usize,
    hectic: bool,
}

impl Pool {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            free: settings.leg_ports().collect(),
            resting: VecDeque::new(),
            may_reuse: !settings.nat_learning,
            opened: 0,
            hectic: false,
        }
    }

    pub(super) fn take(
        &mut self,
        now: Instant,
        bind: impl Fn(LocalPorts) -> io::Result<Bound>,
    ) -> Option<Bound> {
        self.opened += 1;
        let has_rested = self.resting.front().is_some_and(|(since, _)| *since + REST <= now);
        let fresh = if has_rested { None } else { self.bind_next(bind) };
        fresh.or_else(|| Some(self.resting.pop_front()?.1))
    }

    pub(super) fn give_back(&mut self, now: Instant, bound: Bound) {
        bound.serve(None);
        match self.may_reuse && (self.hectic || self.opened >= HECTIC) {
            true => self.resting.push_back((now, bound)),
            false => self.free.push_back(bound.sockets.addresses()),
        }
    }

    pub(super) fn upkeep(&mut self, now: Instant) {
        self.hectic = std::mem::take(&mut self.opened) >= HECTIC;
        while let Some((_, bound)) =
            self.resting.pop_front_if(|(since, _)| *since + UNWANTED_AFTER <= now)
        {
            self.free.push_back(bound.sockets.addresses());
        }
    }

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
