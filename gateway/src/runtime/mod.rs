//! A [`Node`] on real sockets and a real clock.
//!
//! One task, in `signalling`, owns the node. Everything else reaches it through a bounded queue:
//! the speech path, the `adapters` and whoever holds a [`Control`]. Whatever could block is done
//! elsewhere: `records` writes files, and `resolver` asks DNS.

mod adapters;
mod control;
mod load;
mod records;
mod resolver;
mod signalling;

use std::{io, net::SocketAddr, time::Instant};

use iwf_speech::MediaPlane;
use iwf_telemetry::{Metrics, Tap};
use sip_ua::net::{SocketSettings, Sockets};
use tokio::task::JoinHandle;
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::AbortOnDropHandle,
};

pub(crate) use self::control::Control;
use self::{adapters::Adapters, records::Records, signalling::Signalling};
use crate::{config::Config, node::Node};

/// An address or a file of the configuration that cannot be opened.
#[derive(Debug, thiserror::Error)]
#[error("{key}: cannot be opened: {source}")]
pub struct StartError {
    key: String,
    source: io::Error,
}

impl StartError {
    /// Blames an I/O error on a key of the configuration.
    pub(crate) fn at(key: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |source| Self { key: key.into(), source }
    }
}

/// Sleeps until `deadline`, or for ever.
pub(crate) async fn wake_at(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => tokio::time::sleep_until(deadline.into()).await,
        None => std::future::pending().await,
    }
}

/// Binds the sockets of `[sip]`.
pub(crate) async fn bind_sip(config: &Config) -> Result<Sockets, StartError> {
    #[cfg(unix)]
    load::claim_descriptors(config);
    let listen = config.iwf1.listen;
    let mut settings = SocketSettings::default();
    settings.dscp = config.iwf1.dscp;
    settings.max_connections = config.iwf1.limits.connections;
    let bound = Sockets::bind(listen, settings).await;
    let mut sockets = bound.map_err(StartError::at(format!("sip.listen {listen}")))?;
    if let Some(port) = config.iwf1.tls_port {
        sockets.listen_for_tls(port).map_err(StartError::at(format!("sip.tls.port {port}")))?;
    }
    Ok(sockets)
}

/// The tasks that run a node. Dropping this has them release its calls and end.
#[derive(Debug)]
pub(crate) struct Runtime {
    control: Control,
    drain: CancellationToken,
    stop: DropGuard,
    signalling: JoinHandle<()>,
    /// Follows DNS and watches the load.
    _background: AbortOnDropHandle<()>,
    sip_address: SocketAddr,
}

impl Runtime {
    /// Starts the speech path and the adapters, and then signalling, in the current tokio runtime.
    pub(crate) async fn start(
        config: Config,
        sockets: Sockets,
        metrics: &Metrics,
        tap: Tap,
    ) -> Result<Self, StartError> {
        // A file that cannot be written is better found now than at the end of the first call.
        if let Some(file) = &config.operation.records {
            let key = format!("records.file {}", file.display());
            records::open(file).map_err(StartError::at(key))?;
        }
        let resolved = resolver::resolve(&config.iwf1, &Default::default()).await;
        let (mut media, media_events) =
            MediaPlane::new(config.media.clone(), metrics.clone(), tap.clone())
                .map_err(StartError::at(format!("media.address {}", config.media.address)))?;
        iwf_speech::announce_codec(config.media.amr_wb_codec, metrics);
        let adapters = Adapters::start(&config, &mut media)?;

        let sip_address = sockets.local_addr();
        let node = Node::new(config.node(), sip_address, rand::random(), metrics);
        let records = Records::new(config.operation.records.clone(), metrics);
        let (control, requests) = Control::new(config, resolved.clone(), metrics);
        let config = control.config();
        let mut signalling =
            Signalling { node, sockets, media, media_events, adapters, requests, records, tap };
        signalling.locate_peers(&config, &resolved);
        signalling.node.change_users(Instant::now(), &mut signalling.media, config.facts.clone());

        let (names, threads) = (control.clone(), signalling.media.threads().clone());
        let background = async move {
            tokio::join!(names.keep_resolving(), load::watch(threads, names.clone()));
        };
        let (drain, stop) = (CancellationToken::new(), CancellationToken::new());
        tracing::info!(domain = %config.system.domain, sip = %sip_address, "started");
        Ok(Self {
            signalling: tokio::spawn(signalling.run(drain.clone(), stop.clone())),
            _background: AbortOnDropHandle::new(tokio::spawn(background)),
            control,
            drain,
            stop: stop.drop_guard(),
            sip_address,
        })
    }

    pub(crate) fn control(&self) -> Control {
        self.control.clone()
    }

    pub(crate) fn sip_address(&self) -> SocketAddr {
        self.sip_address
    }

    /// Waits for the running calls to end, but only until `drain_timeout` or `hurry`.
    pub(crate) async fn drain(mut self, hurry: impl Future<Output = ()>) {
        self.drain.cancel();
        let drain_timeout = self.control.config().operation.drain_timeout;
        tokio::select! {
            _ = &mut self.signalling => {}
            _ = tokio::time::timeout(drain_timeout, hurry) => self.stop().await,
        }
    }

    /// Releases every call, and returns when that is done.
    pub(crate) async fn stop(self) {
        drop(self.stop);
        _ = self.signalling.await;
    }

    /// Returns only if the signalling task dies.
    pub(crate) async fn failed(&mut self) {
        _ = (&mut self.signalling).await;
    }
}
