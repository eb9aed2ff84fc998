//! Control blocks for radios, both requests and answers, which queue for a timeslot.
//!
//! Each timeslot has a queue, from which one block leaves every 60 ms. A request is sent after
//! `alert_preambles` preambles, which wake a radio that is saving its battery.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use tracing::debug;

use super::timeslots::{SendContext, Timeslot};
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

const MAX_PER_SLOT: usize = 64;
/// A signal that has not got its timeslot in this time is dropped.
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
    /// The signals that wait for each timeslot, the most urgent first. An empty queue is removed.
    queues: BTreeMap<Timeslot, VecDeque<CsbkTrain>>,
    next_burst_at: Option<Instant>,
}

/// A block and the preambles before it.
struct CsbkTrain {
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
            let Some(timeslot) = Timeslot::to_radio(now, network, site, radio) else { continue };
            let queue = self.queues.entry(timeslot).or_default();
            let train = CsbkTrain { csbk, block, priority, expires: now + MAX_WAIT, running: None };
            // A radio repeats its request until it is answered, and one copy in the queue is
            // enough.
            if queue.iter().any(|queued| queued.csbk == csbk && queued.priority >= priority) {
                continue;
            }
            let place = queue.partition_point(|queued| queued.rank() >= train.rank());
            // A train that is interrupted starts again from its first preamble.
            if let Some(overtaken) = queue.front_mut().filter(|_| place == 0) {
                overtaken.running = None;
            }
            debug!(repeater = site.0, ?csbk, ?priority, place, "signal queued");
            queue.insert(place, train);
            if queue.len() > MAX_PER_SLOT {
                queue.pop_back();
                network.out.notice(&reasons::BACKLOG, site.with(csbk.addresses()));
            }
            self.next_burst_at.get_or_insert(now);
        }
    }

    pub(super) fn cancel(&mut self, csbk: Csbk) {
        self.queues.retain(|_, queue| {
            queue.retain(|train| train.csbk != csbk);
            !queue.is_empty()
        });
    }

    pub(super) fn lose_site(&mut self, site: RepeaterId) {
        self.queues.retain(|timeslot, _| timeslot.site != site);
    }

    /// The priority of the signal that is next on a timeslot.
    pub(super) fn priority(&self, timeslot: Timeslot) -> Option<Priority> {
        Some(self.queues.get(&timeslot)?.front()?.priority)
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut SendContext<'_>) {
        let Some(due) = self.next_burst_at.take_if(|due| *due <= cx.now) else { return };
        if !self.queues.is_empty() {
            // After a late wake-up, the blocks catch up at no more than twice their usual rate.
            self.next_burst_at = Some((due + BURST_INTERVAL).max(cx.now + BURST_INTERVAL / 2));
        }
        self.queues.retain(|timeslot, queue| {
            while let Some(CsbkTrain { csbk, .. }) =
                queue.pop_front_if(|train| train.running.is_none() && train.expires <= cx.now)
            {
                cx.network.out.notice(&reasons::SLOT_BUSY, timeslot.site.with(csbk.addresses()));
            }
            queue.pop_front_if(|train| train.send(*timeslot, cx));
            !queue.is_empty()
        });
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.next_burst_at
    }
}

impl CsbkTrain {
    /// Its order in the queue: by priority, and then answers before requests.
    fn rank(&self) -> (Priority, bool) {
        (self.priority, self.csbk.is_answer())
    }

    /// Sends the next block unless speech holds the timeslot. Returns whether that was the last
    /// block.
    fn send(&mut self, timeslot: Timeslot, cx: &mut SendContext<'_>) -> bool {
        if cx.obstacle(timeslot, self.priority).is_some() {
            self.running = None;
            return false;
        }
        cx.clear(timeslot);
        let preambles = if self.csbk.is_answer() { 0 } else { cx.network.settings.alert_preambles };
        let (source, destination) = self.csbk.addresses();
        let (writer, left) = self.running.get_or_insert_with(|| {
            (cx.network.new_stream(Call::new(source, destination), timeslot.slot), preambles)
        });
        let last = *left == 0;
        let block = if last { self.block } else { self.csbk.preamble(*left).encode() };
        cx.network.send(cx.now, timeslot.site, writer.data(DataType::CSBK, &block));
        if last {
            debug!(repeater = timeslot.site.0, csbk = ?self.csbk, "signal sent");
        }
        *left = left.saturating_sub(1);
        last
    }
}
