//! A [`Node`] on real sockets and a real clock.

mod lmr;
mod signalling;

use std::{collections::BTreeMap, io, net::SocketAddr, time::Instant};

use sip_ua::net::{SocketSettings, Sockets};
use tokio::{
    net::TcpListener,
    sync::{mpsc, watch},
    task::JoinHandle,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use self::signalling::Signalling;
pub(crate) use self::signalling::wake_at;
use crate::{config::Config, media::MediaPlane, metrics::Metrics, node::Node, ops::Ops, tap::Tap};

/// Events of all adapters that may wait for the signalling task.
const REPORT_QUEUE: usize = 1024;

/// An address of the configuration that cannot be bound.
#[derive(Debug, thiserror::Error)]
#[error("{key}: cannot bind: {source}")]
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
    stop: CancellationToken,
    signalling: JoinHandle<()>,
    _ops: AbortOnDropHandle<()>,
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
        let sockets = Sockets::bind(listen, SocketSettings::default())
            .await
            .map_err(at(format!("sip.listen {listen}")))?;
        let sip_address = sockets.local_addr();
        let http = match config.ops_listen {
            Some(listen) => {
                Some(TcpListener::bind(listen).await.map_err(at(format!("ops.listen {listen}")))?)
            }
            None => None,
        };
        let (mut media, media_events) =
            MediaPlane::new(config.media.clone(), metrics.clone(), tap.clone())
                .map_err(at(format!("media.address {}", config.media.address)))?;

        let (report, reports) = mpsc::channel(REPORT_QUEUE);
        let mut adapters = BTreeMap::new();
        for (system, adapter) in config.interworking.systems.iter().zip(&config.adapters) {
            let backlog = config.media.max_buffered_frames();
            let running =
                lmr::start(system.id, &system.name, adapter.clone(), backlog, report.clone())
                    .map_err(at(format!("lmr.listen of {:?}", system.name)))?;
            media.add_lmr(system.id, &system.name, system.speech.clone(), running.commands.clone());
            adapters.insert(system.id, running);
        }

        let node =
            Node::new(Instant::now(), &config, sip_address, rand::random(), &metrics, &mut media);
        let (ready, readiness) = watch::channel(true);
        let stop = CancellationToken::new();
        let signalling =
            Signalling { node, sockets, media, media_events, adapters, reports, tap, ready };
        tracing::info!(domain = %config.system.domain, sip = %sip_address, "started");
        Ok(Self {
            signalling: tokio::spawn(signalling.run(stop.clone())),
            _ops: AbortOnDropHandle::new(tokio::spawn(Ops { metrics, ready: readiness }.run(http))),
            stop,
            sip_address,
        })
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
