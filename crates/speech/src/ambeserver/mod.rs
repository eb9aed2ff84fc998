//! Hardware vocoders behind AMBEserver.
//!
//! A chip holds the state of one stream, so it is leased for one direction of one talk burst. Each
//! lease is a [`Burst`], a task that waits for a free chip and passes frames between the bridge and
//! it. `channel` sets a chip up and watches it, and `packet` has its wire format.

mod channel;
pub(crate) mod packet;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    sync::{Arc, Weak},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use iwf_telemetry::{Metric, Metrics};
use lmr_adapters::Codec;
use metrics::{Counter, Gauge};
use tokio::{
    runtime::Handle,
    sync::{Mutex, OwnedMutexGuard, mpsc, watch},
    time::{Instant, sleep, sleep_until, timeout},
};
use tracing::Instrument;

use self::channel::{ANSWER_TIMEOUT, Channel};
use super::{
    bridge::{Chips, Lease},
    codec::Coded,
    meters::Counted,
};

const LEASED: Metric =
    Metric { name: "iwf_ambeserver_channels_leased", help: "Chips that are coding a talk burst." };
const EXHAUSTED: Metric = Metric {
    name: "iwf_ambeserver_exhausted_total",
    help: "Talk bursts that lost speech because no chip was free and up.",
};

/// How long speech waits for a chip before it is dropped.
const ACQUIRE_TIMEOUT: Duration = Duration::from_millis(500);
/// How often an idle chip is checked, and one that is down is reset.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// Frames in flight: the chip works on one while the next crosses its serial line.
const WINDOW: usize = 2;
/// Frames that wait for one chip: five seconds.
const QUEUE: usize = 250;

/// Whoever holds the lock has the chip. Waiters are served in order.
type SharedChannel = Arc<Mutex<Channel>>;

/// Every AMBEserver of a node. LMR systems that name the same one share it.
#[derive(Clone)]
pub(super) struct Servers {
    threads: Handle,
    metrics: Metrics,
    channels: watch::Sender<BTreeMap<SocketAddr, SharedChannel>>,
    leased: Gauge,
    exhausted: Counter,
}

impl Servers {
    pub(super) fn new(threads: Handle, metrics: Metrics) -> Self {
        let (leased, exhausted) = (metrics.gauge(LEASED, &[]), metrics.counter(EXHAUSTED, &[]));
        Self { threads, metrics, channels: watch::Sender::default(), leased, exhausted }
    }

    /// Keeps the servers at `addresses` ready, and forgets all others.
    pub(super) fn keep(&self, addresses: BTreeSet<SocketAddr>) {
        self.channels.send_modify(|channels| {
            channels.retain(|address, _| addresses.contains(address));
            for address in addresses {
                channels.entry(address).or_insert_with(|| {
                    let channel = Arc::new(Mutex::new(Channel::new(address, &self.metrics)));
                    self.threads.spawn(maintain(Arc::downgrade(&channel)));
                    channel
                });
            }
        });
    }
}

/// Checks a chip for as long as it is configured. One that is leased is checked by its use.
async fn maintain(channel: Weak<Mutex<Channel>>) {
    while let Some(channel) = channel.upgrade() {
        if let Ok(mut idle) = channel.try_lock_owned() {
            idle.check().await;
        }
        sleep(CHECK_INTERVAL).await;
    }
}

impl Chips for Servers {
    fn lease(&self, servers: &[SocketAddr], codec: Codec) -> Box<dyn Lease> {
        let channels = self.channels.borrow();
        let pool = servers.iter().filter_map(|address| channels.get(address).cloned()).collect();
        let ((submit, frames), (answers, answered)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let burst = Burst { pool, codec, frames, answers, in_flight: 0 };
        self.threads
            .spawn(burst.run(self.leased.clone(), self.exhausted.clone()).in_current_span());
        Box::new(Queues { submit, answered })
    }
}

/// The bridge's end of a [`Burst`].
struct Queues {
    submit: mpsc::Sender<Coded>,
    answered: mpsc::Receiver<Coded>,
}

impl Lease for Queues {
    fn submit(&mut self, frame: Coded) -> bool {
        self.submit.try_send(frame).is_ok()
    }

    fn poll_answer(&mut self) -> Option<Coded> {
        match self.answered.try_recv() {
            Ok(answer) => Some(answer),
            Err(mpsc::error::TryRecvError::Empty) => None,
            Err(mpsc::error::TryRecvError::Disconnected) => Some(Coded::Missing),
        }
    }
}

/// One direction of one talk burst. It moves to another chip when its own fails.
struct Burst {
    pool: Vec<SharedChannel>,
    codec: Codec,
    frames: mpsc::Receiver<Coded>,
    answers: mpsc::Sender<Coded>,
    in_flight: usize,
}

impl Burst {
    async fn run(mut self, leased: Gauge, exhausted: Counter) {
        let mut reported = false;
        while !self.answers.is_closed() {
            let Ok(mut channel) = timeout(ACQUIRE_TIMEOUT, self.acquire()).await else {
                if !self.frames.is_empty() && !std::mem::replace(&mut reported, true) {
                    exhausted.increment(1);
                    tracing::warn!("speech dropped: no AMBEserver is free and up");
                }
                // Each frame must have its answer, or the bridge would wait for it for ever.
                while self.frames.try_recv().is_ok() {
                    self.answers.send(Coded::Missing).await.ok();
                }
                continue;
            };
            tracing::debug!(
                server = %channel.address(),
                codec = self.codec.name(),
                "a chip is leased"
            );
            let _counted = Counted::new(&leased);
            if let Err(error) = self.code(&channel).await {
                channel.fail(&error);
                for _ in 0..std::mem::take(&mut self.in_flight) {
                    self.answers.send(Coded::Missing).await.ok();
                }
                // The chip is reset at once, so that one lost datagram does not cost the rest of
                // the burst.
                tokio::spawn(async move { channel.check().await });
            }
        }
    }

    /// The first chip that is free and up.
    async fn acquire(&self) -> OwnedMutexGuard<Channel> {
        let when_up = async |channel: SharedChannel| loop {
            if let Some(up) = Some(channel.clone().lock_owned().await).filter(|c| c.is_up()) {
                return up;
            }
            sleep(ACQUIRE_TIMEOUT / 10).await;
        };
        let mut waiting: FuturesUnordered<_> = self.pool.iter().cloned().map(when_up).collect();
        match waiting.next().await {
            Some(channel) => channel,
            None => std::future::pending().await,
        }
    }

    /// Codes frames until the bridge drops its lease. Answers carry no numbers, so they are matched
    /// to frames by their order.
    async fn code(&mut self, channel: &Channel) -> io::Result<()> {
        channel.prepare(self.codec).await?;
        let mut deadline = Instant::now();
        // Answers that are still owed are read even after the bridge has gone. The next lease would
        // take them for its own.
        while self.in_flight > 0 || !self.answers.is_closed() {
            let wanted = self.in_flight < WINDOW && !self.answers.is_closed();
            tokio::select! {
                biased;
                answer = channel.receive(self.codec) => {
                    let answer = answer?;
                    if self.in_flight > 0 {
                        (self.in_flight, deadline) = (self.in_flight - 1, Instant::now() + ANSWER_TIMEOUT);
                        self.answers.send(answer).await.ok();
                    }
                }
                frame = self.frames.recv(), if wanted => {
                    let Some(frame) = frame else {
                        self.answers.closed().await;
                        continue;
                    };
                    if self.in_flight == 0 {
                        deadline = Instant::now() + ANSWER_TIMEOUT;
                    }
                    self.in_flight += 1;
                    channel.send(self.codec, &frame).await?;
                }
                () = sleep_until(deadline), if self.in_flight > 0 => return Err(io::ErrorKind::TimedOut.into()),
            }
        }
        Ok(())
    }
}
