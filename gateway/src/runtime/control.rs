//! Reaching the signalling task from outside: the admin API, reloads and host names.

use std::{sync::Arc, time::Instant};

use iwf_speech::plan::Ports;
use iwf_telemetry::{Metric, Metrics};
use tokio::sync::{Mutex, mpsc, oneshot, watch};

use super::{
    records, resolver,
    signalling::{Request, Signalling},
};
use crate::{
    config::Config,
    node::{Node, iwf1::Resolved},
};

/// How many requests may wait for the signalling task. Further callers wait for room.
const QUEUE: usize = 64;
const RELOADED: Metric = Metric {
    name: "iwf_config_last_reload_successful",
    help: "0 while the node runs on, with an earlier configuration than its file's.",
};

/// A handle to a running node, for any task on any thread.
#[derive(Debug, Clone)]
pub(crate) struct Control {
    requests: mpsc::Sender<Request>,
    config: watch::Sender<Arc<Config>>,
    /// Held through a reload or a look-up, so that they happen one at a time.
    resolved: Arc<Mutex<Resolved>>,
    reloaded: metrics::Gauge,
}

impl Control {
    pub(super) fn new(
        config: Config,
        resolved: Resolved,
        metrics: &Metrics,
    ) -> (Self, mpsc::Receiver<Request>) {
        let (requests, inbox) = mpsc::channel(QUEUE);
        let (config, resolved) = (watch::Sender::new(config.into()), Mutex::new(resolved).into());
        let reloaded = metrics.gauge(RELOADED, &[]);
        reloaded.set(1);
        (Self { requests, config, resolved, reloaded }, inbox)
    }

    /// The configuration in force.
    pub(crate) fn config(&self) -> Arc<Config> {
        self.config.borrow().clone()
    }

    /// Runs `act` between two inputs of the node. None if the node has stopped.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Node, Instant, &mut dyn Ports) -> T + Send + 'static,
    ) -> Option<T> {
        self.request(|task| act(&mut task.node, Instant::now(), &mut task.media)).await
    }

    async fn request<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Signalling) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, outcome) = oneshot::channel();
        self.requests.send(Box::new(|task| drop(reply.send(act(task))))).await.ok()?;
        outcome.await.ok()
    }

    /// Reads the file again and applies it. Gives its warnings. If it has mistakes, it gives those,
    /// and the node runs on unchanged.
    pub(crate) async fn reload(&self) -> Result<Vec<String>, Vec<String>> {
        // In a task of its own, so that a caller who goes away leaves nothing half done.
        let this = self.clone();
        let reloading = tokio::spawn(async move {
            let outcome = this.replace_config().await;
            this.reloaded.set(u8::from(outcome.is_ok()));
            match &outcome {
                Ok(warnings) => {
                    for warning in warnings {
                        tracing::warn!("{warning}");
                    }
                    tracing::info!("configuration reloaded");
                }
                Err(errors) => {
                    for error in errors {
                        tracing::error!("not reloaded: {error}");
                    }
                }
            }
            outcome
        });
        reloading.await.unwrap_or_else(|panic| Err(vec![panic.to_string()]))
    }

    async fn replace_config(&self) -> Result<Vec<String>, Vec<String>> {
        let mut resolved = self.resolved.lock().await;
        let running = self.config();
        // A large roster takes long to read, so everything that can fail or be slow is done before
        // the signalling task is asked.
        let read = tokio::task::spawn_blocking(move || {
            let lines =
                |problems: &[_]| problems.iter().map(ToString::to_string).collect::<Vec<_>>();
            let next = running.reload().map_err(|error| lines(error.problems()))?;
            let opened = next.operation.records.as_deref().map(records::open).transpose();
            opened.map_err(|error| vec![format!("records.file: {error}")])?;
            Ok((next.facts_since(&running), lines(next.warnings()), Arc::new(next)))
        });
        let (facts, warnings, next) =
            read.await.unwrap_or_else(|panic| Err(vec![panic.to_string()]))?;
        *resolved = resolver::resolve(&next.iwf1, &resolved).await;
        let (config, addresses) = (next.clone(), resolved.clone());
        let applied = self.request(move |task| task.reconfigure(&config, &addresses, facts)).await;
        applied.ok_or_else(|| vec!["the node has stopped".to_owned()])?;
        self.config.send_replace(next);
        Ok(warnings)
    }

    /// Follows the peers' host names until it is dropped.
    pub(super) async fn keep_resolving(&self) {
        let mut configs = self.config.subscribe();
        loop {
            let interval = configs.borrow_and_update().iwf1.resolve_interval;
            // A reload has looked the names up itself, and may have changed the interval.
            if tokio::time::timeout(interval, configs.changed()).await.is_ok() {
                continue;
            }
            let mut resolved = self.resolved.lock().await;
            let config = self.config();
            let found = resolver::resolve(&config.iwf1, &resolved).await;
            if found != *resolved {
                tracing::info!("the address of a peer has changed");
                resolved.clone_from(&found);
                self.request(move |task| task.locate_peers(&config, &found)).await;
            }
        }
    }
}
