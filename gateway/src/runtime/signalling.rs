//! The one task that owns a node's signalling state.

use std::{
    collections::BTreeMap,
    pin::Pin,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use iwf_speech::{
    MediaPlane,
    plan::{Feed, LmrId, MediaEvent, RadioStream},
};
use iwf_telemetry::{Protocol, Tap};
use mcptt_core::{McpttId, system::UserChange};
use sip_ua::{Input, net::Sockets};
use tokio::{
    sync::{mpsc, watch},
    time::{Interval, Sleep},
};
use tokio_util::sync::CancellationToken;

use super::{
    control::Order,
    lmr::{self, Report, ReportKind, Supervised},
    records::Records,
};
use crate::{
    config::Config,
    node::{Node, Output, iwf1::Resolved},
};

/// How long a node that is stopping waits for the answers to its BYEs.
const FAREWELL: Duration = Duration::from_secs(2);
/// How long SIP messages are taken in a row, before everything else has its turn.
const TURN: Duration = Duration::from_millis(1);

pub(super) struct Signalling {
    pub node: Node,
    pub sockets: Sockets,
    pub media: MediaPlane,
    pub media_events: mpsc::Receiver<MediaEvent>,
    pub adapters: BTreeMap<LmrId, Supervised>,
    pub reports: mpsc::Receiver<Report>,
    pub report: mpsc::Sender<Report>,
    pub orders: mpsc::Receiver<Order>,
    pub records: Records,
    pub tap: Tap,
    pub ready: watch::Sender<bool>,
    /// Kept between steps, since setting a new one each time is costly.
    pub alarm: Pin<Box<Sleep>>,
    pub upkeep: Interval,
}

/// Sleeps until `deadline`, or for ever.
pub(crate) async fn wake_at(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

impl Signalling {
    pub(super) async fn run(mut self, drain: CancellationToken, stop: CancellationToken) {
        // Each step waits only before it acts, so cancelling one loses nothing.
        let serve = async {
            drain
                .run_until_cancelled(async {
                    loop {
                        self.step().await;
                    }
                })
                .await;
            tracing::info!(calls = self.node.system().call_count(), "draining");
            self.ready.send_replace(false);
            self.node.drain();
            while self.node.is_needed() {
                self.step().await;
            }
        };
        stop.run_until_cancelled(serve).await;

        tracing::info!("stopping");
        self.ready.send_replace(false);
        self.node.close(Instant::now(), &mut self.media);
        self.flush();
        let farewell = async {
            while self.node.has_sessions() {
                self.step().await;
            }
        };
        _ = tokio::time::timeout(FAREWELL, farewell).await;
        self.flush();
        drop((self.reports, self.orders));
        let tasks: Vec<_> = self.adapters.into_values().map(|adapter| adapter.task).collect();
        for task in tasks {
            _ = task.await;
        }
        self.sockets.close(FAREWELL).await;
        _ = tokio::time::timeout(FAREWELL, self.records.close()).await;
    }

    pub(super) fn locate_peers(&mut self, config: &Config, resolved: &Resolved) {
        self.node.locate_peers(Instant::now(), resolved);
        let hosts = config.iwf1.peers.iter().flat_map(|peer| &peer.hosts);
        self.sockets.set_known(hosts.flat_map(|host| host.addresses(resolved)).map(|at| at.ip()));
        let Some(mut tls) = config.iwf1.tls.clone() else { return };
        for peer in &config.iwf1.peers {
            let Some(name) = &peer.tls_name else { continue };
            let addresses = peer.hosts.iter().flat_map(|host| host.addresses(resolved));
            tls = addresses.fold(tls, |tls, address| tls.with_peer(address, name));
        }
        self.sockets.set_tls(tls);
    }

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
        let mut earlier = std::mem::take(&mut self.adapters);
        for (system, configured) in config.lmrs() {
            let running = earlier.remove(&system.id).unwrap_or_else(|| {
                let backlog = config.media.max_buffered_frames();
                let _context = self.media.threads().enter();
                lmr::supervise(
                    system,
                    configured.adapter.clone(),
                    backlog,
                    self.report.clone(),
                    None,
                )
            });
            self.media.add_lmr(
                system.id,
                &system.name,
                system.speech.clone(),
                running.commands.clone(),
            );
            self.adapters.insert(system.id, running);
        }
        earlier.into_keys().for_each(|gone| self.media.remove_lmr(gone));
        self.records.file.clone_from(&config.operation.records);
    }

    async fn step(&mut self) {
        self.flush();
        let deadline = self.node.poll_timeout().map(Into::into);
        // An alarm that rings early only costs a look at the timers.
        if let Some(deadline) = deadline
            && (deadline < self.alarm.deadline() || self.alarm.is_elapsed())
        {
            self.alarm.as_mut().reset(deadline);
        }
        tokio::select! {
            input = self.sockets.recv() => self.handle_sip(input).await,
            Some(event) = self.media_events.recv() => self.node.handle_media(Instant::now(), &mut self.media, event),
            Some(report) = self.reports.recv() => self.handle_report(report),
            Some(order) = self.orders.recv() => order(self),
            _ = self.upkeep.tick() => self.media.upkeep(Instant::now()),
            () = &mut self.alarm, if deadline.is_some() => self.node.handle_timeout(Instant::now(), &mut self.media),
        }
    }

    /// Takes what else is waiting too, so that a large call is planned once for many of its legs.
    async fn handle_sip(&mut self, first: Input) {
        let start = Instant::now();
        let mut next = Some(first);
        while let Some(input) = next {
            self.node.handle_sip(Instant::now(), &mut self.media, input);
            if start.elapsed() >= TURN {
                self.flush();
                return tokio::task::yield_now().await;
            }
            next = self.sockets.recv().now_or_never();
        }
    }

    fn handle_report(&mut self, Report { lmr, kind }: Report) {
        match kind {
            _ if !self.adapters.contains_key(&lmr) => {}
            ReportKind::Event(event) => {
                self.node.handle_lmr(Instant::now(), &mut self.media, lmr, event)
            }
            ReportKind::Speech(event, id, queues) => {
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

    fn flush(&mut self) {
        while let Some(output) = self.node.poll_output() {
            match output {
                Output::Sip(transmit) => {
                    self.tap.copy(
                        Protocol::Sip,
                        self.sockets.local_addr(),
                        transmit.to.address,
                        &transmit.bytes,
                    );
                    self.sockets.send(transmit);
                }
                Output::Floor { leg, to, bytes } => self.media.send_floor(leg, to, &bytes),
                Output::Plan(bridge, plan) => self.media.apply(bridge, plan),
                Output::Record(record) => self.records.write(record),
                Output::Discard(feed) => self.media.discard_feed(feed),
                Output::Command(lmr, command) => {
                    if self
                        .adapters
                        .get(&lmr)
                        .is_some_and(|adapter| adapter.commands.try_send(command).is_err())
                    {
                        tracing::error!(
                            lmr = lmr.0,
                            "an adapter's queue is full; a command is lost"
                        );
                    }
                }
            }
        }
    }
}
