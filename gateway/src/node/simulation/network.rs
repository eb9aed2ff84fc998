//! What becomes of a packet: delay, loss, duplication, reordering and partitions.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{Rng, rngs::StdRng};

use super::cast::Host;

/// How long TCP tries before its user is told that the message was not sent.
const STREAM_TIMEOUT: Duration = Duration::from_secs(8);
const STREAM_RETRANSMISSION: Duration = Duration::from_millis(300);

/// How the network treats every packet, apart from partitions.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Impairment {
    pub loss: f64,
    pub duplication: f64,
    /// Each packet takes any time up to this, so later ones overtake it.
    pub max_delay_ms: u64,
}

impl Impairment {
    pub(super) const NONE: Self = Self { loss: 0.0, duplication: 0.0, max_delay_ms: 20 };
}

/// Nothing gets from `from` to `to`. An end that is not named is any host.
#[derive(Debug)]
struct Cut {
    from: Option<Host>,
    to: Option<Host>,
    until: Instant,
}

#[derive(Debug)]
pub(super) struct Network {
    random: StdRng,
    impairment: Impairment,
    cuts: Vec<Cut>,
    /// When the last message of each connection arrives.
    streams: BTreeMap<(Host, Host), Instant>,
    /// When the present impairment began, if there is one.
    impaired_since: Option<Instant>,
    /// From when until when each fault had an effect on the network.
    disturbances: Vec<(Instant, Instant)>,
}

impl Network {
    pub(super) fn new(random: StdRng) -> Self {
        let (cuts, streams, impaired_since, disturbances) = Default::default();
        Self { random, impairment: Impairment::NONE, cuts, streams, impaired_since, disturbances }
    }

    pub(super) fn set_impairment(&mut self, now: Instant, impairment: Impairment) {
        self.disturbances.extend(self.impaired_since.map(|since| (since, now)));
        (self.impairment, self.impaired_since) =
            (impairment, (impairment != Impairment::NONE).then_some(now));
    }

    pub(super) fn cut(
        &mut self,
        now: Instant,
        from: Option<Host>,
        to: Option<Host>,
        until: Instant,
    ) {
        self.cuts.push(Cut { from, to, until });
        self.disturbances.push((now, until));
    }

    /// Whether every packet since `time` has arrived, once and promptly.
    pub(super) fn is_steady_since(&self, time: Instant) -> bool {
        self.impaired_since.is_none() && self.disturbances.iter().all(|&(_, until)| until <= time)
    }

    /// Whether every packet between two times in the past arrived once and promptly.
    pub(super) fn was_steady(&self, from: Instant, to: Instant) -> bool {
        self.impaired_since.is_none_or(|since| since >= to)
            && self.disturbances.iter().all(|&(since, until)| until <= from || since >= to)
    }

    /// When each copy of a datagram arrives.
    pub(super) fn datagram(&mut self, now: Instant, from: Host, to: Host) -> Vec<Instant> {
        if self.healed_at(from, to).is_some_and(|healed| now < healed)
            || self.random.random_bool(self.impairment.loss)
        {
            return Vec::new();
        }
        let copies = 1 + usize::from(self.random.random_bool(self.impairment.duplication));
        (0..copies).map(|_| self.arrival(now)).collect()
    }

    /// When a message on a connection arrives, or else when its sender learns that it will not.
    pub(super) fn stream(
        &mut self,
        now: Instant,
        from: Host,
        to: Host,
    ) -> Result<Instant, Instant> {
        let mut sent = self.healed_at(from, to).map_or(now, |healed| healed.max(now));
        if sent > now + STREAM_TIMEOUT {
            return Err(now + STREAM_TIMEOUT);
        }
        while self.random.random_bool(self.impairment.loss) {
            sent += STREAM_RETRANSMISSION;
        }
        let arrival = self.arrival(sent);
        let last = self.streams.entry((from, to)).or_insert(arrival);
        *last = arrival.max(*last);
        Ok(*last)
    }

    fn healed_at(&self, from: Host, to: Host) -> Option<Instant> {
        let applies = |cut: &&Cut| {
            cut.from.is_none_or(|host| host == from) && cut.to.is_none_or(|host| host == to)
        };
        self.cuts.iter().filter(applies).map(|cut| cut.until).max()
    }

    fn arrival(&mut self, sent: Instant) -> Instant {
        let micros = self.random.random_range(1_000..=self.impairment.max_delay_ms * 1_000);
        let arrival = sent + Duration::from_micros(micros);
        if let Some(since) = self.impaired_since {
            match self.disturbances.last_mut().filter(|(start, _)| *start == since) {
                Some((_, until)) => *until = arrival.max(*until),
                None => self.disturbances.push((since, arrival)),
            }
        }
        arrival
    }
}
