//! The task that drives one [`Bridge`]: it hands in plans, datagrams, radio frames and the time,
//! and sends what the bridge asks for.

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

/// The commands that may wait for one adapter whose queue is full: two seconds of speech in frames
/// of 20 ms.
const MAX_UNSENT: usize = 100;
/// How often they are offered again.
const RETRY: Duration = Duration::from_millis(20);
/// How many more times a bridge that has ended offers them.
const MAX_RETRIES: u32 = 100;

/// All bridges wake at multiples of this interval. A thread is then woken once for many frames, and
/// finds the codec in its cache. A frame is played less than this after it is due, and the error
/// does not add up.
const WAKE_INTERVAL: Duration = Duration::from_millis(4);

/// The first common wake-up from `deadline` on. A deadline that is nearer than one interval is kept
/// as it is.
fn align_wake_up(now: Instant, deadline: Instant) -> Instant {
    static FIRST: LazyLock<Instant> = LazyLock::new(Instant::now);
    if deadline < now + WAKE_INTERVAL {
        return deadline;
    }
    let since = deadline.saturating_duration_since(*FIRST).as_nanos();
    deadline
        + Duration::from_nanos((since.next_multiple_of(WAKE_INTERVAL.as_nanos()) - since) as u64)
}

fn hand_in(bridge: &mut Bridge, Datagram { leg, port, from, arrival, bytes }: Datagram) {
    match port {
        PortKind::Speech => bridge.handle_rtp(arrival, leg, from, bytes),
        // Floor control has a reader of its own, and never comes this way.
        PortKind::Rtcp | PortKind::Floor => bridge.handle_rtcp(arrival, leg, from, &bytes),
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
pub(super) struct ResolvedPlan {
    pub plan: Plan,
    pub sockets: BTreeMap<LegId, Weak<Sockets>>,
    /// `None` for a feed that is not on offer, which counts as ended.
    pub feeds: BTreeMap<Feed, Option<Queue>>,
    pub systems: Systems,
    pub adapters: Arc<BTreeMap<LmrId, Adapter>>,
}

pub(super) struct BridgeTask {
    bridge: Bridge,
    /// What the plan that the bridge follows has named.
    current: ResolvedPlan,
    /// The feeds whose end the bridge has been told.
    ended: BTreeSet<Feed>,
    /// Commands that found an adapter's queue full, in order.
    unsent: BTreeMap<LmrId, VecDeque<Command>>,
    has_warned: bool,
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
            current: ResolvedPlan::default(),
            ended: BTreeSet::new(),
            unsent: BTreeMap::new(),
            has_warned: false,
            env,
            tap,
            events,
        }
    }

    /// Runs until `plans` closes and everything has been played.
    pub(super) async fn run(
        mut self,
        predecessor: Option<JoinHandle<()>>,
        mut plans: watch::Receiver<ResolvedPlan>,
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
            let retry = (!self.unsent.is_empty()).then(|| Instant::now() + RETRY);
            let deadline = self.bridge.poll_timeout().into_iter().chain(retry).min();
            if let Some(deadline) = deadline.filter(|_| deadline != armed) {
                timer.as_mut().reset(align_wake_up(Instant::now(), deadline).into());
            }
            armed = deadline;
            let mut changed = false;
            tokio::select! {
                biased;
                result = plans.changed() => (changed, open) = (true, result.is_ok()),
                Some(datagram) = packets.recv(), if !self.bridge.only_buffers() => arrived.push(datagram),
                () = poll_fn(|cx| self.poll_radios(cx)) => {}
                () = &mut timer, if armed.is_some() => armed = None,
            }
            arrived.extend((0..packets.len()).map_while(|_| packets.try_recv().ok()));
            // These packets arrived before the new plan was read, so they are handed in under the
            // old one, which may still give their sender the floor. Packets on legs that only the
            // new plan has come after it.
            let known = |datagram: &mut Datagram| self.current.sockets.contains_key(&datagram.leg);
            for datagram in arrived.extract_if(.., known) {
                hand_in(&mut self.bridge, datagram);
            }
            if !open {
                let ResolvedPlan { systems, adapters, .. } = self.current.clone();
                self.follow(ResolvedPlan { systems, adapters, ..ResolvedPlan::default() });
            } else if changed || plans.has_changed().unwrap_or(false) {
                let latest = plans.borrow_and_update().clone();
                self.follow(latest);
            }
            for datagram in arrived.drain(..) {
                hand_in(&mut self.bridge, datagram);
            }
            self.step();
        }

        // The call is over. Radios still get what is buffered, in real time, and then the end of
        // the transmission.
        drop(packets);
        while let Some(deadline) = self.bridge.poll_timeout() {
            sleep_until(deadline.into()).await;
            self.step();
        }
        for _ in 0..MAX_RETRIES {
            if self.unsent.is_empty() {
                break;
            }
            tokio::time::sleep(RETRY).await;
            self.step();
        }
    }

    fn follow(&mut self, mut next: ResolvedPlan) {
        // Outputs of the old plan need its sockets and adapters.
        self.send_outputs();
        let plan = std::mem::take(&mut next.plan);
        self.bridge.handle_plan(Instant::now(), plan, next.systems.clone());
        self.ended.retain(|feed| next.feeds.contains_key(feed));
        // A feed that is being played keeps its queue, even if signalling has discarded it
        // meanwhile.
        for (feed, queue) in &mut next.feeds {
            *queue = queue.take().or_else(|| self.current.feeds.remove(feed).flatten());
        }
        self.current = next;
    }

    /// Moves frames from the radios' queues into the bridge, as far as it wants them.
    fn poll_radios(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut poll = Poll::Pending;
        for (&feed, queue) in &self.current.feeds {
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

    /// Does what is due, and sends the results.
    fn step(&mut self) {
        // Relayed packets need not wait for the transcoder.
        self.send_outputs();
        self.bridge.handle_timeout(Instant::now());
        self.send_outputs();
        self.unsent.retain(|lmr, commands| {
            let Some(adapter) = self.current.adapters.get(lmr).and_then(|a| a.commands.upgrade())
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
        let Some(sockets) = self.current.sockets.get(&leg).and_then(Weak::upgrade) else {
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
        let Some(adapter) = self.current.adapters.get(&lmr) else { return };
        let command = match adapter.commands.upgrade() {
            // It must not overtake the commands that already wait.
            Some(_) if self.unsent.contains_key(&lmr) => command,
            Some(commands) => match commands.try_send(command) {
                Err(TrySendError::Full(command)) => command,
                Ok(()) | Err(TrySendError::Closed(_)) => return,
            },
            None => return,
        };
        let unsent = self.unsent.entry(lmr).or_default();
        if unsent.len() == MAX_UNSENT {
            let frame = unsent.iter().position(|command| matches!(command, Command::Frame(..)));
            unsent.remove(frame.unwrap_or(0));
            self.env.meters.dropped(DropCause::Congested, 1);
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!(
                    lmr = &*adapter.name,
                    "speech dropped: the adapter is not taking it"
                );
            }
        }
        unsent.push_back(command);
    }

    fn report(&self, event: MediaEvent) {
        // Reports of speech are repeated, so one may be lost. These two come once, and signalling
        // holds the floor until it gets them.
        if let Err(TrySendError::Full(
            event @ (MediaEvent::Drained(_) | MediaEvent::ToneEnded(_)),
        )) = self.events.try_send(event)
        {
            let events = self.events.clone();
            tokio::spawn(async move { events.send(event).await });
        }
    }
}
