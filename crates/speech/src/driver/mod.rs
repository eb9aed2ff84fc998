//! Runs bridges on sockets and threads of their own.
//!
//! [`MediaPlane`] is the side that signalling sees. `pool` chooses a leg's ports, `ports` reads
//! them, `handle` takes their datagrams to the call's bridge, and `task` drives that bridge.

mod handle;
mod pool;
mod ports;
mod task;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    io,
    net::SocketAddr,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant, SystemTime},
};

use iwf_telemetry::{Metrics, Protocol, Tap};
use lmr_adapters::{Command, Frame};
use mcptt_core::LegId;
use tokio::{
    runtime::{self, Handle, Runtime},
    sync::{mpsc, watch},
    task::JoinHandle,
};
use tracing::Instrument;

use self::{
    handle::BridgeHandle,
    pool::Pool,
    ports::{Bound, Sockets},
    task::{Adapter, BridgeTask, Queue, ResolvedPlan},
};
use super::{
    Settings,
    ambeserver::Servers,
    bridge::{Environment, NtpClock, Systems},
    meters::{Counted, DropCause, Meters},
    plan::{
        BridgeId, Feed, LmrId, LmrSpeech, LocalPorts, MediaEvent, Plan, PortKind, Ports, Source,
        Vocoder,
    },
};

const EVENT_QUEUE: usize = 4096;
/// Packets that wait for one bridge.
const PACKET_QUEUE: usize = 4096;
/// A bridge without speech is started after this time, for its RTCP. A call that fails or is given
/// up at once never costs a task.
const START_DELAY: Duration = Duration::from_millis(500);

/// The speech path of a node, as its signalling task sees it. No method blocks or waits.
///
/// Its methods are of four kinds:
///
/// - **LMR systems**: [`Self::add_lmr`] and [`Self::remove_lmr`].
/// - **What a plan can name**: a leg's ports, through [`Ports`], and a radio's frames, through
///   [`Self::offer_feed`] and [`Self::discard_feed`].
/// - **Calls**: [`Self::apply`] says who talks and who listens, and [`Self::send_floor`] sends
///   floor control.
/// - **Time**: call [`Self::upkeep`] every second.
///
/// Add a system, open a leg's ports and offer a feed before applying the plan that names them,
/// because `apply` looks each of them up once. A feed that is not on offer by then counts as ended.
///
/// A plan takes effect a moment later, on another thread. If several are applied in that moment,
/// only the last is followed. An empty plan ends the call's bridge, which still plays to radios
/// what it has buffered. Nothing is sent on a leg once its ports are closed.
///
/// Keep draining the receiver that [`Self::new`] returns. While it is full, floor control is not
/// read, and reports of speech are dropped. Dropping the `MediaPlane` stops all speech at once.
pub struct MediaPlane {
    /// `None` only while it is dropped.
    threads: Option<Runtime>,
    handle: Handle,
    env: Arc<Environment>,
    tap: Tap,
    events: mpsc::Sender<MediaEvent>,
    servers: Servers,
    pool: Pool,
    legs: HashMap<LegId, LegPorts>,
    systems: Systems,
    adapters: Arc<BTreeMap<LmrId, Adapter>>,
    feeds: HashMap<Feed, Queue>,
    bridges: HashMap<BridgeId, RunningBridge>,
    /// Bridges that may not have started, oldest first.
    dormant: VecDeque<(Instant, Weak<BridgeHandle>)>,
    /// Bridges that are playing their last frames. A new bridge with the same ID waits for the old,
    /// so that their transmissions do not mix.
    ending: HashMap<BridgeId, JoinHandle<()>>,
}

struct RunningBridge {
    plans: watch::Sender<ResolvedPlan>,
    bridge: Arc<BridgeHandle>,
}

struct LegPorts {
    bound: Bound,
    /// Bridges hold them weakly, so that none can send from a port once the leg has gone.
    sockets: Arc<Sockets>,
    _counted: Vec<Counted>,
}

impl MediaPlane {
    /// Starts a thread for each core. Fails if `settings.address` cannot be bound.
    pub fn new(
        settings: Settings,
        metrics: Metrics,
        tap: Tap,
    ) -> io::Result<(Self, mpsc::Receiver<MediaEvent>)> {
        std::net::UdpSocket::bind((settings.address, 0))?;
        let pool = Pool::new(&settings);
        let threads =
            runtime::Builder::new_multi_thread().thread_name("iwf-media").enable_all().build()?;
        let handle = threads.handle().clone();
        let servers = Servers::new(handle.clone(), metrics.clone());
        let env = Environment {
            settings,
            meters: Meters::new(&metrics),
            chips: Box::new(servers.clone()),
            ntp: NtpClock::new(Instant::now(), SystemTime::now()),
        };
        let (events, receiver) = mpsc::channel(EVENT_QUEUE);
        let plane = Self {
            threads: Some(threads),
            handle,
            env: Arc::new(env),
            tap,
            events,
            servers,
            pool,
            legs: HashMap::new(),
            systems: Systems::default(),
            adapters: Arc::default(),
            feeds: HashMap::new(),
            bridges: HashMap::new(),
            dormant: VecDeque::new(),
            ending: HashMap::new(),
        };
        Ok((plane, receiver))
    }

    /// The threads that speech runs on.
    pub fn threads(&self) -> &Handle {
        &self.handle
    }

    /// Adds an LMR system or replaces it, for plans from now on. The queue of `commands` still
    /// closes when the caller's own senders are gone.
    pub fn add_lmr(
        &mut self,
        lmr: LmrId,
        name: &str,
        speech: LmrSpeech,
        commands: mpsc::Sender<Command>,
    ) {
        let adapter = Adapter { name: name.into(), commands: commands.downgrade() };
        Arc::make_mut(&mut self.adapters).insert(lmr, adapter);
        Arc::make_mut(&mut self.systems).insert(lmr, speech);
        self.watch_servers();
    }

    /// Forgets an LMR system, for plans from now on.
    pub fn remove_lmr(&mut self, lmr: LmrId) {
        Arc::make_mut(&mut self.adapters).remove(&lmr);
        Arc::make_mut(&mut self.systems).remove(&lmr);
        self.watch_servers();
    }

    /// Keeps exactly those AMBEservers ready that some LMR system names.
    fn watch_servers(&self) {
        let addresses = self.systems.values().flat_map(|system| match &system.vocoder {
            Vocoder::AmbeServer(addresses) => addresses.as_slice(),
            Vocoder::None | Vocoder::Software => &[],
        });
        self.servers.keep(addresses.copied().collect());
    }

    /// A radio's frames wait in their queue until a route names `feed`. Dropping the sender is its
    /// key-down. A feed that is on offer already keeps the queue that it has.
    pub fn offer_feed(&mut self, feed: Feed, frames: mpsc::Receiver<Frame>) {
        self.feeds.entry(feed).or_insert_with(|| Arc::new(Mutex::new(frames)));
    }

    /// Forgets a feed that no route will name any more.
    pub fn discard_feed(&mut self, feed: Feed) {
        self.feeds.remove(&feed);
    }

    /// Makes `plan` the plan of bridge `id`, which is created if need be. An empty plan ends it.
    pub fn apply(&mut self, id: BridgeId, plan: Plan) {
        let feeds: BTreeMap<_, _> = (plan.routes.iter())
            .filter_map(|route| match route.source {
                Source::Radio(feed) => Some((feed, self.feeds.get(&feed).cloned())),
                Source::Leg(_)
                | Source::Copies { .. }
                | Source::FailureTone
                | Source::AlertTone => None,
            })
            .collect();
        if plan == Plan::default() {
            if let Some(task) = self.bridges.remove(&id).and_then(|running| running.bridge.finish())
            {
                tracing::debug!(bridge = ?id, "the bridge ends");
                self.ending.retain(|_, task| !task.is_finished());
                self.ending.insert(id, task);
            }
            return;
        }

        // A bridge that has panicked is started again.
        if self.bridges.get(&id).is_none_or(|running| running.plans.is_closed()) {
            tracing::debug!(bridge = ?id, "a bridge is created");
            let running = self.new_bridge(id);
            self.dormant.push_back((Instant::now(), Arc::downgrade(&running.bridge)));
            self.bridges.insert(id, running);
        }
        let Some(running) = self.bridges.get(&id) else { return };
        let legs: Vec<_> =
            plan.legs.iter().filter_map(|leg| self.legs.get_key_value(&leg.leg)).collect();
        let has_routes = !plan.routes.is_empty();
        running.plans.send_replace(ResolvedPlan {
            plan,
            sockets: legs
                .iter()
                .map(|(id, ports)| (**id, Arc::downgrade(&ports.sockets)))
                .collect(),
            feeds,
            systems: self.systems.clone(),
            adapters: self.adapters.clone(),
        });
        // Attaching hands over the packets that came early, so the bridge must have the plan first.
        for (_, ports) in legs {
            ports.bound.attach(&running.bridge);
        }
        if has_routes {
            running.bridge.wake();
        }
    }

    fn new_bridge(&mut self, id: BridgeId) -> RunningBridge {
        let (plans, watched) = watch::channel(ResolvedPlan::default());
        let (packets, received) = mpsc::channel(PACKET_QUEUE);
        let (env, tap, events) = (self.env.clone(), self.tap.clone(), self.events.clone());
        let predecessor = self.ending.remove(&id);
        let has_predecessor = predecessor.is_some();
        let bridge = async move {
            // The span has the highest level, so that every log filter keeps the call's name on its
            // lines.
            let span = match id {
                BridgeId::Call(call) => tracing::error_span!(parent: None, "media", %call),
                BridgeId::Announcement(tone) => {
                    tracing::error_span!(parent: None, "tone", id = tone.0)
                }
                BridgeId::Relay(stream) => {
                    tracing::error_span!(parent: None, "relay", stream = stream.id.0)
                }
            };
            // Boxed, so that a dormant bridge is small.
            let task = BridgeTask::new(id, env, tap, events).run(predecessor, watched, received);
            Box::pin(task).instrument(span).await
        };
        let bridge =
            BridgeHandle::new(packets, Box::pin(bridge), self.handle.clone(), self.env.clone());
        if has_predecessor {
            bridge.wake();
        }
        RunningBridge { plans, bridge: bridge.into() }
    }

    /// Starts the bridges that now need RTCP, and closes unused sockets. Call it every second.
    pub fn upkeep(&mut self, now: Instant) {
        self.pool.upkeep(now);
        while let Some((_, bridge)) =
            self.dormant.pop_front_if(|(since, _)| *since + START_DELAY <= now)
        {
            if let Some(bridge) = bridge.upgrade() {
                bridge.wake();
            }
        }
    }

    /// Sends a datagram from the floor control port of `leg`, at once.
    pub fn send_floor(&self, leg: LegId, to: SocketAddr, bytes: &[u8]) {
        let Some(ports) = self.legs.get(&leg) else { return };
        let floor = ports.sockets.port(PortKind::Floor);
        match floor.send(to, bytes) {
            Ok(()) => self.tap.copy(Protocol::Floor, floor.address, to, bytes),
            Err(error) => {
                self.env.meters.dropped(DropCause::SendFailed, 1);
                tracing::debug!(%leg, %to, %error, "floor message not sent");
            }
        }
    }
}

impl Ports for MediaPlane {
    /// Floor control is read in the caller's runtime, where no transcoding can hold it up.
    fn open(&mut self, leg: LegId) -> Option<LocalPorts> {
        if !self.legs.contains_key(&leg) {
            let signalling = Handle::try_current().unwrap_or_else(|_| self.handle.clone());
            let bind =
                |ports| Bound::bind(ports, [&self.handle, &signalling], &self.env, &self.events);
            let bound = self.pool.take(Instant::now(), bind)?;
            tracing::debug!(%leg, ports = ?bound.sockets.addresses(), "media ports are opened");
            bound.serve(Some(leg));
            let count = |_| Counted::new(&self.env.meters.ports);
            let _counted = (0..bound.port_count()).map(count).collect();
            let sockets = bound.sockets.clone().into();
            self.legs.insert(leg, LegPorts { bound, sockets, _counted });
        }
        Some(self.legs.get(&leg)?.sockets.addresses())
    }

    fn close(&mut self, leg: LegId) {
        if let Some(ports) = self.legs.remove(&leg) {
            tracing::debug!(%leg, "media ports are closed");
            self.pool.give_back(Instant::now(), ports.bound);
        }
    }
}

impl Drop for MediaPlane {
    fn drop(&mut self) {
        // Dropping a runtime waits for its threads, which async code must not do.
        if let Some(threads) = self.threads.take() {
            threads.shutdown_background();
        }
    }
}
