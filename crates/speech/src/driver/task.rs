//! The task that feeds one bridge and carries out what it asks.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    future::poll_fn,
    net::SocketAddr,
    pin::pin,
    sync::{Arc, LazyLock, Mutex, PoisonError, Weak},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use iwf_telemetry::{Protocol, Tap};
use lmr_adapters::{Command, Frame};
use mcptt_core::LegId;
use tokio::{
    sync::{
        mpsc::{self, error::TrySendError},
        watch,
    },
    task::JoinHandle,
    time::sleep_until,
};

use super::ports::{Datagram, Sockets};
use crate::{
    bridge::{Bridge, Environment, Output, Systems},
    meters::DropCause,
    plan::{BridgeId, Feed, LmrId, MediaEvent, Plan, PortKind},
};

/// Commands that wait for one adapter whose queue is full: two seconds of speech.
const MAX_OVERDUE: usize = 100;
const RETRY: Duration = Duration::from_millis(20);
/// How long a bridge that has ended goes on offering them.
const MAX_RETRIES: u32 = 100;

/// Bridges wake together on this beat, which divides a frame. A thread is then woken once for many
/// frames, and finds the codec in its cache.
const BEAT: Duration = Duration::from_millis(4);

/// The first beat from `deadline` on. A deadline that is nearer than a beat is kept as it is.
fn on_the_beat(now: Instant, deadline: Instant) -> Instant {
    static FIRST: LazyLock<Instant> = LazyLock::new(Instant::now);
    if deadline < now + BEAT {
        return deadline;
    }
    let since = deadline.saturating_duration_since(*FIRST).as_nanos();
    deadline + Duration::from_nanos((since.next_multiple_of(BEAT.as_nanos()) - since) as u64)
}

fn hand_in(bridge: &mut Bridge, Datagram { leg, port, from, arrival, bytes }: Datagram) {
    match port {
        PortKind::Speech => bridge.handle_rtp(arrival, leg, from, bytes),
        _ => bridge.handle_rtcp(arrival, leg, from, &bytes),
    }
}

/// The frames of a radio. Only the bridge that plays them takes the lock.
pub(super) type Queue = Arc<Mutex<mpsc::Receiver<Frame>>>;

#[derive(Debug, Clone)]
pub(super) struct Adapter {
    pub name: Arc<str>,
    pub commands: mpsc::WeakSender<Command>,
}

/// A plan, and the things that it names.
#[derive(Debug, Clone, Default)]
pub(super) struct Orders {
    pub plan: Plan,
    pub sockets: BTreeMap<LegId, Weak<Sockets>>,
    /// `None` for a feed that is not on offer, which counts as ended.
    pub feeds: BTreeMap<Feed, Option<Queue>>,
    pub systems: Systems,
    pub adapters: Arc<BTreeMap<LmrId, Adapter>>,
}

pub(super) struct BridgeTask {
    bridge: Bridge,
    orders: Orders,
    ended: BTreeSet<Feed>,
    overdue: BTreeMap<LmrId, VecDeque<Command>>,
    warned: bool,
    env: Arc<Environment>,
    tap: Tap,
    events: mpsc::Sender<MediaEvent>,
}

impl BridgeTask {
    pub(super) fn new(
        id: BridgeId,
        env: Arc<Environment>,
        tap: Tap,
        events: mpsc::Sender<MediaEvent>,
    ) -> Self {
        Self {
            bridge: Bridge::new(Instant::now(), id, env.clone(), rand::random()),
            orders: Orders::default(),
            ended: BTreeSet::new(),
            overdue: BTreeMap::new(),
            warned: false,
            env,
            tap,
            events,
        }
    }

    /// Runs until `orders` closes and everything has been played.
    pub(super) async fn run(
        mut self,
        predecessor: Option<JoinHandle<()>>,
        mut orders: watch::Receiver<Orders>,
        mut packets: mpsc::Receiver<Datagram>,
    ) {
        if let Some(predecessor) = predecessor {
            predecessor.await.ok();
        }
        let mut arrived = Vec::new();
        let mut open = true;
        // Most packets leave the deadline as it is, and the timer is then left alone.
        let (mut timer, mut armed) = (pin!(sleep_until(Instant::now().into())), None);
        while open {
            let retry = (!self.overdue.is_empty()).then(|| Instant::now() + RETRY);
            let deadline = self.bridge.poll_timeout().into_iter().chain(retry).min();
            if let Some(deadline) = deadline.filter(|_| deadline != armed) {
                timer.as_mut().reset(on_the_beat(Instant::now(), deadline).into());
            }
            armed = deadline;
            let mut changed = false;
            tokio::select! {
                biased;
                result = orders.changed() => (changed, open) = (true, result.is_ok()),
                Some(datagram) = packets.recv(), if !self.bridge.only_buffers() => arrived.push(datagram),
                () = poll_fn(|cx| self.poll_radios(cx)) => {}
                () = &mut timer, if armed.is_some() => armed = None,
            }
            arrived.extend((0..packets.len()).map_while(|_| packets.try_recv().ok()));
            // Packets came before the plan that was read after them: it must not cut them off.
            let known = |datagram: &mut Datagram| self.orders.sockets.contains_key(&datagram.leg);
            for datagram in arrived.extract_if(.., known) {
                hand_in(&mut self.bridge, datagram);
            }
            if !open {
                let Orders { systems, adapters, .. } = self.orders.clone();
                self.follow(Orders { systems, adapters, ..Orders::default() });
            } else if changed || orders.has_changed().unwrap_or(false) {
                let latest = orders.borrow_and_update().clone();
                self.follow(latest);
            }
            arrived.drain(..).for_each(|datagram| hand_in(&mut self.bridge, datagram));
            self.step();
        }

        drop(packets);
        while let Some(deadline) = self.bridge.poll_timeout() {
            sleep_until(deadline.into()).await;
            self.step();
        }
        for _ in 0..MAX_RETRIES {
            if self.overdue.is_empty() {
                break;
            }
            tokio::time::sleep(RETRY).await;
            self.step();
        }
    }

    fn follow(&mut self, mut orders: Orders) {
        self.send_outputs();
        let plan = std::mem::take(&mut orders.plan);
        self.bridge.handle_plan(Instant::now(), plan, orders.systems.clone());
        self.ended.retain(|feed| orders.feeds.contains_key(feed));
        for (feed, queue) in &mut orders.feeds {
            *queue = queue.take().or_else(|| self.orders.feeds.remove(feed).flatten());
        }
        self.orders = orders;
    }

    fn poll_radios(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut poll = Poll::Pending;
        for (&feed, queue) in &self.orders.feeds {
            let mut queue =
                queue.as_ref().map(|q| q.lock().unwrap_or_else(PoisonError::into_inner));
            while !self.ended.contains(&feed)
                && self.bridge.wants_frame(feed)
                && let Poll::Ready(frame) =
                    queue.as_mut().map_or(Poll::Ready(None), |q| q.poll_recv(cx))
            {
                if frame.is_none() {
                    self.ended.insert(feed);
                }
                self.bridge.handle_radio(Instant::now(), feed, frame);
                poll = Poll::Ready(());
            }
        }
        poll
    }

    fn step(&mut self) {
        // Relayed packets need not wait for the transcoder.
        self.send_outputs();
        self.bridge.handle_timeout(Instant::now());
        self.send_outputs();
        self.overdue.retain(|lmr, commands| {
            let Some(adapter) = self.orders.adapters.get(lmr).and_then(|a| a.commands.upgrade())
            else {
                return false;
            };
            while let Ok(permit) = adapter.try_reserve()
                && let Some(command) = commands.pop_front()
            {
                permit.send(command);
            }
            !commands.is_empty() && !adapter.is_closed()
        });
    }

    fn send_outputs(&mut self) {
        while let Some(output) = self.bridge.poll_output() {
            match output {
                Output::Rtp { leg, to, packet } => {
                    if self.send(leg, PortKind::Speech, to, &packet, Protocol::Rtp) {
                        self.env.meters.sent.increment(1);
                    }
                }
                // Floor control is RTCP too, so a capture files them together.
                Output::Control { leg, port, to, packet } => {
                    self.send(leg, port, to, &packet, Protocol::Floor);
                }
                Output::Radio(lmr, command) => self.command(lmr, command),
                Output::Event(event) => self.report(event),
            }
        }
    }

    /// Returns whether the packet was sent.
    fn send(
        &self,
        leg: LegId,
        kind: PortKind,
        to: SocketAddr,
        packet: &[u8],
        protocol: Protocol,
    ) -> bool {
        let Some(sockets) = self.orders.sockets.get(&leg).and_then(Weak::upgrade) else {
            return false;
        };
        let port = sockets.port(kind);
        let is_sent = port.send(to, packet).is_ok();
        match is_sent {
            true => self.tap.copy(protocol, port.address, to, packet),
            false => self.env.meters.dropped(DropCause::SendFailed, 1),
        }
        is_sent
    }

    /// An adapter that is too slow loses frames, but not the start or end of a transmission.
    fn command(&mut self, lmr: LmrId, command: Command) {
        let Some(adapter) = self.orders.adapters.get(&lmr) else { return };
        let command = match adapter.commands.upgrade() {
            Some(_) if self.overdue.contains_key(&lmr) => command,
            Some(commands) => match commands.try_send(command) {
                Err(TrySendError::Full(command)) => command,
                _ => return,
            },
            None => return,
        };
        let overdue = self.overdue.entry(lmr).or_default();
        if overdue.len() == MAX_OVERDUE {
            let frame = overdue.iter().position(|command| matches!(command, Command::Frame(..)));
            overdue.remove(frame.unwrap_or(0));
            self.env.meters.dropped(DropCause::Congested, 1);
            if !std::mem::replace(&mut self.warned, true) {
                tracing::warn!(
                    lmr = &*adapter.name,
                    "speech dropped: the adapter is not taking it"
                );
            }
        }
        overdue.push_back(command);
    }

    fn report(&self, event: MediaEvent) {
        // The others repeat, but a floor is held until one of these is heard.
        if let Err(TrySendError::Full(
            event @ (MediaEvent::Drained(_) | MediaEvent::ToneEnded(_)),
        )) = self.events.try_send(event)
        {
            let events = self.events.clone();
            tokio::spawn(async move { events.send(event).await });
        }
    }
}
