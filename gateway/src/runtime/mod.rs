//! A [`Node`] on real sockets and a real clock.

mod control;
mod lmr;
mod load;
mod records;
mod resolver;
mod signalling;

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use iwf_speech::MediaPlane;
use iwf_telemetry::{Metrics, Tap};
use sip_ua::net::{SocketSettings, Sockets};
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
    task::JoinHandle,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

pub(crate) use self::{control::Control, signalling::wake_at};
use self::{records::Records, signalling::Signalling};
use crate::{config::Config, node::Node, ops::Ops};

/// Events of all adapters that may wait for the signalling task.
const REPORT_QUEUE: usize = 1024;

/// An address or a file of the configuration that cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("{key}: cannot be opened: {source}")]
pub struct StartError {
    key: String,
    source: io::Error,
}

fn at(key: impl Into<String>) -> impl FnOnce(io::Error) -> StartError {
    |source| StartError { key: key.into(), source }
}

/// A running node. Dropping it releases its calls in the background.
#[derive(Debug)]
pub struct Gateway {
    control: Control,
    drain: CancellationToken,
    stop: CancellationToken,
    signalling: JoinHandle<()>,
    _background: AbortOnDropHandle<()>,
    sip_address: SocketAddr,
}

impl Gateway {
    /// Binds every socket, and runs the node in the current tokio runtime.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        Self::start_tapped(config, Tap::default()).await
    }

    pub(crate) async fn start_tapped(config: Config, tap: Tap) -> Result<Self, StartError> {
        let metrics = Metrics::default();
        let listen = config.iwf1.listen;
        let mut socket_settings = SocketSettings::default();
        socket_settings.dscp = config.iwf1.dscp;
        socket_settings.max_connections = config.iwf1.limits.connections;
        #[cfg(unix)]
        load::claim_descriptors(&config.iwf1.limits);
        let mut sockets = Sockets::bind(listen, socket_settings)
            .await
            .map_err(at(format!("sip.listen {listen}")))?;
        let sip_address = sockets.local_addr();
        if let Some(port) = config.iwf1.tls_port {
            sockets.listen_for_tls(port).map_err(at(format!("sip.tls.port {port}")))?;
        }
        if let Some(file) = &config.operation.records {
            records::open(file).map_err(at(format!("records.file {}", file.display())))?;
        }
        let resolved = resolver::resolve(&config.iwf1, &Default::default()).await;
        let http = match config.operation.listen {
            Some(listen) => {
                Some(TcpListener::bind(listen).await.map_err(at(format!("ops.listen {listen}")))?)
            }
            None => None,
        };
        let (mut media, media_events) =
            MediaPlane::new(config.media.clone(), metrics.clone(), tap.clone())
                .map_err(at(format!("media.address {}", config.media.address)))?;

        iwf_speech::announce_codec(config.media.amr_wb_codec, &metrics);

        let (report, reports) = mpsc::channel(REPORT_QUEUE);
        let mut adapters = BTreeMap::new();
        for (system, configured) in config.lmrs() {
            let backlog = config.media.max_buffered_frames();
            let threads = media.threads().clone();
            let _context = threads.enter();
            let running = lmr::start(system, configured.adapter.clone(), backlog, report.clone())
                .map_err(at(format!("lmr.listen of {:?}", system.name)))?;
            media.add_lmr(system.id, &system.name, system.speech.clone(), running.commands.clone());
            adapters.insert(system.id, running);
        }

        let node = Node::new(config.node(), sip_address, rand::random(), &metrics);
        let records = Records::new(config.operation.records.clone(), &metrics);
        let (control, orders) = Control::new(config, resolved.clone(), &metrics);
        let config = control.config();
        let (ready, readiness) = watch::channel(true);
        let mut signalling = Signalling {
            node,
            sockets,
            media,
            media_events,
            adapters,
            reports,
            report,
            orders,
            records,
            tap,
            ready,
            alarm: Box::pin(tokio::time::sleep(Duration::ZERO)),
            upkeep: tokio::time::interval(Duration::from_secs(1)),
        };
        signalling.locate_peers(&config, &resolved);
        signalling.node.change_users(Instant::now(), &mut signalling.media, config.facts.clone());

        let ops = Ops::new(metrics, readiness, control.clone());
        let names = control.clone();
        let load = load::watch(signalling.media.threads().clone(), control.clone());
        let background = async move {
            tokio::join!(ops.run(http), names.keep_resolving(), load);
        };
        let (drain, stop) = (CancellationToken::new(), CancellationToken::new());
        tracing::info!(domain = %config.system.domain, sip = %sip_address, "started");
        Ok(Self {
            signalling: tokio::spawn(signalling.run(drain.clone(), stop.clone())),
            _background: AbortOnDropHandle::new(tokio::spawn(background)),
            control,
            drain,
            stop,
            sip_address,
        })
    }

    pub(crate) fn control(&self) -> Control {
        self.control.clone()
    }

    /// Refuses new calls, and waits for the running ones to end. Those that outlast
    /// `drain_timeout` or `hurry` are released, as by [`Self::stop`].
    pub async fn drain(mut self, hurry: impl Future<Output = ()>) {
        self.drain.cancel();
        let patience = self.control.config().operation.drain_timeout;
        tokio::select! {
            _ = &mut self.signalling => {}
            _ = tokio::time::timeout(patience, hurry) => self.stop().await,
        }
    }

    /// Where SIP is bound, for UDP and TCP.
    pub fn sip_address(&self) -> SocketAddr {
        self.sip_address
    }

    /// Releases every call with BYE and terminators, and returns when that is done.
    pub async fn stop(mut self) {
        self.stop.cancel();
        _ = (&mut self.signalling).await;
    }

    /// Returns only if the node dies.
    pub(crate) async fn failed(&mut self) {
        _ = (&mut self.signalling).await;
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
