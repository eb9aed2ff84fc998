//! Runs bridges on sockets and threads of their own.

mod inlet;
mod pool;
mod ports;
mod task;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, HashMap},
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Instant,
};

use lmr_adapters::{Command, Frame};
use mcptt_core::LegId;
use tokio::{
    runtime::{self, Handle, Runtime},
    sync::{mpsc, watch},
    task::JoinHandle,
};
use tracing::Instrument;

use self::{
    inlet::Inlet,
    pool::Pool,
    ports::{Pair, Port},
    task::{Adapter, BridgeTask, Orders, Queue},
};
use super::{
    Settings,
    ambeserver::Servers,
    bridge::{Environment, Systems},
    meters::{Counted, DropCause, Meters},
    plan::{
        BridgeId, Feed, LmrId, LmrSpeech, LocalPorts, MediaEvent, Plan, Ports, Source, Vocoder,
    },
};
use crate::{
    metrics::Metrics,
    tap::{Protocol, Tap},
};

const EVENT_QUEUE: usize = 4096;
/// Packets that wait for one bridge.
const PACKET_QUEUE: usize = 4096;

/// The speech path of a node, as its signalling task sees it. No call blocks or waits.
pub(crate) struct MediaPlane {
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
    bridges: HashMap<BridgeId, Running>,
    /// Bridges that play their last frames. One that takes the name of another waits for it.
    ending: HashMap<BridgeId, JoinHandle<()>>,
}

struct Running {
    orders: watch::Sender<Orders>,
    inlet: Arc<Inlet>,
}

struct LegPorts {
    pair: Pair,
    /// Bridges hold it weakly, so that none can send from the port once the leg has gone.
    speech: Arc<Port>,
    _counted: [Counted; 2],
}

impl MediaPlane {
    /// Starts a thread for each core. Fails if `settings.address` cannot be bound.
    pub(crate) fn new(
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
            ending: HashMap::new(),
        };
        Ok((plane, receiver))
    }

    /// The threads that speech runs on.
    pub(crate) fn threads(&self) -> &Handle {
        &self.handle
    }

    /// Adds an LMR system or replaces it, for plans from now on. The queue of `commands` still
    /// closes when the caller's own senders are gone.
    pub(crate) fn add_lmr(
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

    pub(crate) fn remove_lmr(&mut self, lmr: LmrId) {
        Arc::make_mut(&mut self.adapters).remove(&lmr);
        Arc::make_mut(&mut self.systems).remove(&lmr);
        self.watch_servers();
    }

    fn watch_servers(&self) {
        let addresses = self.systems.values().flat_map(|system| match &system.vocoder {
            Vocoder::AmbeServer(addresses) => addresses.as_slice(),
            Vocoder::None | Vocoder::Software => &[],
        });
        self.servers.keep(addresses.copied().collect());
    }

    /// A radio's frames wait in their queue until a route names `feed`. Dropping the sender is its
    /// key-down. A feed that is on offer already keeps the queue that it has.
    pub(crate) fn offer_feed(&mut self, feed: Feed, frames: mpsc::Receiver<Frame>) {
        self.feeds.entry(feed).or_insert_with(|| Arc::new(Mutex::new(frames)));
    }

    /// Forgets a feed that no route will name any more.
    pub(crate) fn discard_feed(&mut self, feed: Feed) {
        self.feeds.remove(&feed);
    }

    pub(crate) fn apply(&mut self, id: BridgeId, plan: Plan) {
        let feeds: BTreeMap<_, _> = (plan.routes.iter())
            .filter_map(|route| match route.source {
                Source::Radio(feed) => Some((feed, self.feeds.get(&feed).cloned())),
                _ => None,
            })
            .collect();
        if plan == Plan::default() {
            if let Some(task) = self.bridges.remove(&id).and_then(|running| running.inlet.finish())
            {
                self.ending.retain(|_, task| !task.is_finished());
                self.ending.insert(id, task);
            }
            return;
        }

        // A bridge that has panicked is started again.
        if self.bridges.get(&id).is_none_or(|running| running.orders.is_closed()) {
            let running = self.new_bridge(id);
            self.bridges.insert(id, running);
        }
        let Some(running) = self.bridges.get(&id) else { return };
        let legs: Vec<_> =
            plan.legs.iter().filter_map(|leg| self.legs.get_key_value(&leg.leg)).collect();
        let has_routes = !plan.routes.is_empty();
        running.orders.send_replace(Orders {
            plan,
            sockets: legs.iter().map(|(id, ports)| (**id, Arc::downgrade(&ports.speech))).collect(),
            feeds,
            systems: self.systems.clone(),
            adapters: self.adapters.clone(),
        });
        legs.iter().for_each(|(_, ports)| ports.pair.attach(&running.inlet));
        if has_routes {
            running.inlet.wake();
        }
    }

    fn new_bridge(&mut self, id: BridgeId) -> Running {
        let (orders, watched) = watch::channel(Orders::default());
        let (packets, received) = mpsc::channel(PACKET_QUEUE);
        let (env, tap, events) = (self.env.clone(), self.tap.clone(), self.events.clone());
        let predecessor = self.ending.remove(&id);
        let has_predecessor = predecessor.is_some();
        let bridge = async move {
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
        let inlet = Inlet::new(packets, Box::pin(bridge), self.handle.clone(), self.env.clone());
        if has_predecessor {
            inlet.wake();
        }
        Running { orders, inlet: inlet.into() }
    }

    /// Call it every second.
    pub(crate) fn upkeep(&mut self, now: Instant) {
        self.pool.upkeep(now);
    }

    /// Sends a datagram from the floor control port of `leg`, at once.
    pub(crate) fn send_floor(&self, leg: LegId, to: SocketAddr, bytes: &[u8]) {
        let Some(floor) = self.legs.get(&leg).map(|ports| &ports.pair.floor) else { return };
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
                |port| Pair::bind(port, [&self.handle, &signalling], &self.env, &self.events);
            let pair = self.pool.take(Instant::now(), bind)?;
            pair.serve(Some(leg));
            let _counted = [(); 2].map(|()| Counted::new(&self.env.meters.ports));
            self.legs.insert(leg, LegPorts { speech: pair.speech.clone().into(), pair, _counted });
        }
        let Pair { speech, floor, .. } = &self.legs.get(&leg)?.pair;
        Some(LocalPorts { speech: speech.address, floor: floor.address })
    }

    fn close(&mut self, leg: LegId) {
        if let Some(ports) = self.legs.remove(&leg) {
            self.pool.give_back(Instant::now(), ports.pair);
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
