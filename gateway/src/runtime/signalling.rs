//! The one task that owns a node's signalling state.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use sip_ua::net::Sockets;
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::lmr::{Report, ReportKind, Supervised};
use crate::{
    media::{
        MediaPlane,
        plan::{LmrId, MediaEvent, RadioStream},
    },
    node::{Node, Output},
    tap::{Protocol, Tap},
};

/// How long a node that is stopping waits for the answers to its BYEs.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) struct Signalling {
    pub node: Node,
    pub sockets: Sockets,
    pub media: MediaPlane,
    pub media_events: mpsc::Receiver<MediaEvent>,
    pub adapters: BTreeMap<LmrId, Supervised>,
    pub reports: mpsc::Receiver<Report>,
    pub tap: Tap,
    pub ready: watch::Sender<bool>,
}

/// Sleeps until `deadline`, or for ever.
pub(crate) async fn wake_at(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

impl Signalling {
    pub(super) async fn run(mut self, stop: CancellationToken) {
        // Each step waits only before it acts, so cancelling one loses nothing.
        stop.run_until_cancelled(async {
            loop {
                self.step().await;
            }
        })
        .await;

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
        drop(self.reports);
        let tasks: Vec<_> = self.adapters.into_values().map(|adapter| adapter.task).collect();
        for task in tasks {
            _ = task.await;
        }
        self.sockets.close(FAREWELL).await;
    }

    async fn step(&mut self) {
        self.flush();
        tokio::select! {
            input = self.sockets.recv() => self.node.handle_sip(Instant::now(), &mut self.media, input),
            Some(event) = self.media_events.recv() => self.node.handle_media(Instant::now(), &mut self.media, event),
            Some(report) = self.reports.recv() => self.handle_report(report),
            () = wake_at(self.node.poll_timeout()) => self.node.handle_timeout(Instant::now(), &mut self.media),
        }
    }

    fn handle_report(&mut self, Report { lmr, kind }: Report) {
        match kind {
            ReportKind::Event(event) => {
                self.node.handle_lmr(Instant::now(), &mut self.media, lmr, event)
            }
            ReportKind::Speech(id, frames) => {
                self.media.offer_stream(RadioStream { lmr, id }, frames)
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
                Output::Discard(stream) => self.media.discard_stream(stream),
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
