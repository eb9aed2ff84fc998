//! The one task that owns a node's signalling state.

use std::{
    pin::Pin,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use iwf_speech::{
    MediaPlane,
    plan::{Feed, MediaEvent, RadioStream},
};
use iwf_telemetry::{Protocol, Tap};
use mcptt_core::{McpttId, system::UserChange};
use sip_ua::{Input, net::Sockets};
use tokio::{
    sync::mpsc,
    time::{Interval, Sleep},
};
use tokio_util::sync::CancellationToken;

use super::{
    adapters::{Adapters, Report, ReportKind},
    records::Records,
};
use crate::{
    config::Config,
    node::{Node, Output, iwf1::Resolved},
};

/// How long a node that is stopping waits for each of these: the answers to its BYEs, its
/// connections to close, and its last call records to be written.
const SHUTDOWN_STEP_TIMEOUT: Duration = Duration::from_secs(2);
/// For how long SIP messages are taken one after another, before the other inputs get their turn.
const SIP_BATCH_TIME: Duration = Duration::from_millis(1);
const MEDIA_UPKEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Work that another task wants done between two inputs of the node.
pub(super) type Request = Box<dyn FnOnce(&mut Signalling) + Send>;

/// A node, and the ends of every queue and socket that leads to it.
pub(super) struct Signalling {
    pub node: Node,
    pub sockets: Sockets,
    pub media: MediaPlane,
    pub media_events: mpsc::Receiver<MediaEvent>,
    pub adapters: Adapters,
    pub requests: mpsc::Receiver<Request>,
    pub records: Records,
    pub tap: Tap,
}

/// The task's tokio timers. They are kept between steps, since setting a new one each time is costly.
struct Clock {
    /// Expires no later than the node's next deadline.
    sleep: Pin<Box<Sleep>>,
    upkeep: Interval,
}

impl Signalling {
    /// Serves until `drain`, goes on until no call needs the node, and then closes. `stop` cuts the
    /// first two short.
    pub(super) async fn run(mut self, drain: CancellationToken, stop: CancellationToken) {
        let clock = &mut Clock {
            sleep: Box::pin(tokio::time::sleep(Duration::ZERO)),
            upkeep: tokio::time::interval(MEDIA_UPKEEP_INTERVAL),
        };
        // A step never waits in the middle of acting on an input, so cancelling one loses nothing.
        let serve = async {
            let open = async {
                loop {
                    self.step(clock).await;
                }
            };
            drain.run_until_cancelled(open).await;
            tracing::info!(calls = self.node.system().call_count(), "draining");
            self.node.drain();
            while self.node.has_unfinished_work() {
                self.step(clock).await;
            }
        };
        stop.run_until_cancelled(serve).await;
        self.close(clock).await;
    }

    async fn close(mut self, clock: &mut Clock) {
        tracing::info!("stopping");
        self.node.close(Instant::now(), &mut self.media);
        self.flush();
        // The node goes on running meanwhile, because a BYE that is lost must be sent again.
        let byes_answered = async {
            while self.node.has_sessions() {
                self.step(clock).await;
            }
        };
        _ = tokio::time::timeout(SHUTDOWN_STEP_TIMEOUT, byes_answered).await;
        self.flush();
        drop(self.requests);
        self.adapters.close().await;
        self.sockets.close(SHUTDOWN_STEP_TIMEOUT).await;
        _ = tokio::time::timeout(SHUTDOWN_STEP_TIMEOUT, self.records.close()).await;
    }

    /// Tells the node and the sockets where the peers are now. The sockets keep room for connections
    /// from those addresses, and expect each peer's name in the certificates that come from them.
    pub(super) fn locate_peers(&mut self, config: &Config, resolved: &Resolved) {
        self.node.locate_peers(Instant::now(), resolved);
        let hosts = config.iwf1.peers.iter().flat_map(|peer| &peer.addresses);
        self.sockets.set_known(hosts.flat_map(|host| host.addresses(resolved)).map(|at| at.ip()));
        let Some(mut tls) = config.iwf1.tls.clone() else { return };
        for peer in &config.iwf1.peers {
            let Some(name) = &peer.tls_name else { continue };
            for address in peer.addresses.iter().flat_map(|host| host.addresses(resolved)) {
                tls = tls.with_peer(address, name);
            }
        }
        self.sockets.set_tls(tls);
    }

    /// Applies a reload as a whole, so that no input meets half of it. `facts` are those that differ
    /// from the earlier configuration's.
    pub(super) fn reconfigure(
        &mut self,
        config: &Config,
        resolved: &Resolved,
        facts: Vec<(McpttId, UserChange)>,
    ) {
        self.node.reconfigure(Instant::now(), &mut self.media, config.node());
        self.locate_peers(config, resolved);
        self.node.change_users(Instant::now(), &mut self.media, facts);
        // An adapter that is to stop gets its last commands first.
        self.flush();
        self.adapters.reconfigure(config, &mut self.media);
        self.records.file.clone_from(&config.operation.records);
    }

    /// Carries out what the last input has caused, then waits for the next and hands it to the node.
    async fn step(&mut self, clock: &mut Clock) {
        self.flush();
        let deadline = self.node.poll_timeout().map(Into::into);
        // The timer is not moved to a later time: waking early only costs a look at the deadlines.
        if let Some(deadline) = deadline
            && (deadline < clock.sleep.deadline() || clock.sleep.is_elapsed())
        {
            clock.sleep.as_mut().reset(deadline);
        }
        // `select!` picks at random among the inputs that are ready, so none can starve another.
        tokio::select! {
            input = self.sockets.recv() => self.handle_sip(input).await,
            Some(event) = self.media_events.recv() => {
                self.node.handle_media(Instant::now(), &mut self.media, event)
            }
            Some(report) = self.adapters.recv() => self.handle_report(report),
            Some(request) = self.requests.recv() => request(self),
            _ = clock.upkeep.tick() => self.media.upkeep(Instant::now()),
            () = &mut clock.sleep, if deadline.is_some() => {
                self.node.handle_timeout(Instant::now(), &mut self.media)
            }
        }
    }

    /// Takes what else is waiting too, so that a large call is planned once for many of its legs.
    async fn handle_sip(&mut self, first: Input) {
        let start = Instant::now();
        let mut next = Some(first);
        while let Some(input) = next {
            self.node.handle_sip(Instant::now(), &mut self.media, input);
            if start.elapsed() >= SIP_BATCH_TIME {
                self.flush();
                // The tasks that read and write TCP connections share this thread.
                return tokio::task::yield_now().await;
            }
            next = self.sockets.recv().now_or_never();
        }
    }

    fn handle_report(&mut self, Report { lmr, kind }: Report) {
        match kind {
            ReportKind::Event(event) => {
                self.node.handle_lmr(Instant::now(), &mut self.media, lmr, event)
            }
            ReportKind::Speech(event, id, queues) => {
                // The speech path must have the queues before the node plans a route from them.
                for (feed, queue) in Feed::both(RadioStream { lmr, id }).into_iter().zip(queues) {
                    self.media.offer_feed(feed, queue);
                }
                self.node.handle_lmr(Instant::now(), &mut self.media, lmr, event)
            }
            ReportKind::Failed => {
                self.node.handle_adapter_failure(Instant::now(), &mut self.media, lmr)
            }
        }
    }

    /// Carries out every output of the node. None of this waits.
    fn flush(&mut self) {
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Sip(transmit) => {
                    let (from, to) = (self.sockets.local_addr(), transmit.to.address);
                    self.tap.copy(Protocol::Sip, from, to, &transmit.bytes);
                    self.sockets.send(transmit);
                }
                Output::Floor { leg, to, bytes } => self.media.send_floor(leg, to, &bytes),
                Output::Plan(bridge, plan) => self.media.apply(bridge, plan),
                Output::Record(record) => self.records.write(record),
                Output::Discard(feed) => self.media.discard_feed(feed),
                Output::Command(lmr, command) => self.adapters.send(lmr, command),
            }
        }
    }
}
