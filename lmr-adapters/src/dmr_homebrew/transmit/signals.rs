//! Requests to radios and answers to them, waiting for a timeslot.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use super::timeslots::{Air, Lane};
use crate::{
    Priority, RadioId,
    dmr_homebrew::{
        BURST_INTERVAL, RepeaterId,
        air::{Call, Csbk, DataType},
        network::Network,
        reasons,
        writer::StreamWriter,
    },
};

const MAX_PER_LANE: usize = 64;
const MAX_WAIT: Duration = Duration::from_secs(10);

/// A control block for one radio.
pub(in crate::dmr_homebrew) struct Signal {
    pub csbk: Csbk,
    /// What is sent: `csbk` as the gateway encodes it, or as a radio did.
    pub block: [u8; 12],
    pub radio: RadioId,
    pub sites: BTreeSet<RepeaterId>,
}

impl Signal {
    /// A block of the gateway's own, for wherever `radio` may be.
    pub(in crate::dmr_homebrew) fn new(
        now: Instant,
        radio: RadioId,
        csbk: Csbk,
        network: &Network,
    ) -> Self {
        Self { csbk, block: csbk.encode(), radio, sites: network.sites_of(now, &[radio]) }
    }
}

#[derive(Default)]
pub(super) struct Signals {
    /// The most urgent first. None is empty.
    queues: BTreeMap<Lane, VecDeque<Train>>,
    next_beat: Option<Instant>,
}

/// A block and the preambles before it.
struct Train {
    csbk: Csbk,
    block: [u8; 12],
    priority: Priority,
    expires: Instant,
    /// While it is on the air: its stream, and how many preambles are left.
    running: Option<(StreamWriter, u8)>,
}

impl Signals {
    pub(super) fn push(
        &mut self,
        now: Instant,
        Signal { csbk, block, radio, sites }: Signal,
        priority: Priority,
        network: &mut Network,
    ) {
        for site in sites {
            let Some(lane) = Lane::to_radio(now, network, site, radio) else { continue };
            let queue = self.queues.entry(lane).or_default();
            let train = Train { csbk, block, priority, expires: now + MAX_WAIT, running: None };
            if queue.iter().any(|queued| queued.csbk == csbk && queued.priority >= priority) {
                continue;
            }
            let place = queue.partition_point(|queued| queued.rank() >= train.rank());
            if let Some(overtaken) = queue.front_mut().filter(|_| place == 0) {
                overtaken.running = None;
            }
            queue.insert(place, train);
            if queue.len() > MAX_PER_LANE {
                queue.pop_back();
                network.out.notice(&reasons::BACKLOG, site.with(csbk.addresses()));
            }
            self.next_beat.get_or_insert(now);
        }
    }

    pub(super) fn cancel(&mut self, csbk: Csbk) {
        self.queues.retain(|_, queue| {
            queue.retain(|train| train.csbk != csbk);
            !queue.is_empty()
        });
    }

    pub(super) fn lose_site(&mut self, site: RepeaterId) {
        self.queues.retain(|lane, _| lane.site != site);
    }

    /// The priority of the signal that is next on a lane.
    pub(super) fn priority(&self, lane: Lane) -> Option<Priority> {
        Some(self.queues.get(&lane)?.front()?.priority)
    }

    pub(super) fn handle_timeout(&mut self, air: &mut Air<'_>) {
        let Some(due) = self.next_beat.take_if(|due| *due <= air.now) else { return };
        if !self.queues.is_empty() {
            self.next_beat = Some((due + BURST_INTERVAL).max(air.now + BURST_INTERVAL / 2));
        }
        self.queues.retain(|lane, queue| {
            while let Some(Train { csbk, .. }) =
                queue.pop_front_if(|train| train.running.is_none() && train.expires <= air.now)
            {
                air.network.out.notice(&reasons::SLOT_BUSY, lane.site.with(csbk.addresses()));
            }
            queue.pop_front_if(|train| train.send(*lane, air));
            !queue.is_empty()
        });
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.next_beat
    }
}

impl Train {
    fn rank(&self) -> (Priority, bool) {
        (self.priority, self.csbk.is_answer())
    }

    /// Sends the next block if the lane is free, and returns whether it was the last.
    fn send(&mut self, lane: Lane, air: &mut Air<'_>) -> bool {
        if air.obstacle(lane, self.priority).is_some() {
            self.running = None;
            return false;
        }
        air.clear(lane);
        let preambles =
            if self.csbk.is_answer() { 0 } else { air.network.settings.alert_preambles };
        let (source, destination) = self.csbk.addresses();
        let (writer, left) = self.running.get_or_insert_with(|| {
            (air.network.new_stream(Call::new(source, destination), lane.slot), preambles)
        });
        let last = *left == 0;
        let block = if last { self.block } else { self.csbk.preamble(*left).encode() };
        air.network.send(air.now, lane.site, writer.data(DataType::CSBK, &block));
        *left = left.saturating_sub(1);
        last
    }
}
