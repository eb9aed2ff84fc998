//! The running adapters, one for each `[[lmr]]` table.
//!
//! Adapters run on the threads of the speech path, where no flood of SIP can hold a frame up.

mod supervisor;

use std::collections::BTreeMap;

use iwf_speech::{MediaPlane, plan::LmrId};
use lmr_adapters::Command;
use tokio::sync::mpsc;

use self::supervisor::Supervised;
pub(super) use self::supervisor::{Report, ReportKind};
use super::StartError;
use crate::{config::Config, node::radios::settings::LmrSettings};

/// How many events of all adapters together may wait for the signalling task.
const REPORT_QUEUE: usize = 1024;

pub(super) struct Adapters {
    running: BTreeMap<LmrId, Supervised>,
    reports: mpsc::Receiver<Report>,
    /// Each adapter gets a clone, including those that a reload starts.
    reporter: mpsc::Sender<Report>,
}

impl Adapters {
    /// Starts every adapter of `config`, and fails if one cannot open its sockets.
    pub(super) fn start(config: &Config, media: &mut MediaPlane) -> Result<Self, StartError> {
        let (reporter, reports) = mpsc::channel(REPORT_QUEUE);
        let mut adapters = Self { running: BTreeMap::new(), reports, reporter };
        let threads = media.threads().clone();
        let _context = threads.enter();
        for (system, configured) in config.lmrs() {
            let (adapter, reporter) = (configured.adapter.clone(), adapters.reporter.clone());
            let backlog = config.media.buffer_capacity(system.speech.codec.frame_duration());
            let running = supervisor::start(system, adapter, backlog, reporter)
                .map_err(StartError::at(format!("lmr.listen of {:?}", system.name)))?;
            adapters.add(system, running, media);
        }
        Ok(adapters)
    }

    /// Stops the adapters that `config` lacks, and starts those that are new in it. A reload gives a
    /// system a new ID if its adapter must be replaced, so one whose ID remains runs on untouched.
    pub(super) fn reconfigure(&mut self, config: &Config, media: &mut MediaPlane) {
        let mut earlier = std::mem::take(&mut self.running);
        let threads = media.threads().clone();
        let _context = threads.enter();
        for (system, configured) in config.lmrs() {
            let running = earlier.remove(&system.id).unwrap_or_else(|| {
                let (adapter, reporter) = (configured.adapter.clone(), self.reporter.clone());
                let backlog = config.media.buffer_capacity(system.speech.codec.frame_duration());
                supervisor::start_later(system, adapter, backlog, reporter)
            });
            self.add(system, running, media);
        }
        for gone in earlier.into_keys() {
            media.remove_lmr(gone);
        }
    }

    /// The speech path gets the adapter's queue too, and sends it frames without the signalling task.
    fn add(&mut self, system: &LmrSettings, running: Supervised, media: &mut MediaPlane) {
        media.add_lmr(system.id, &system.name, system.speech.clone(), running.commands.clone());
        self.running.insert(system.id, running);
    }

    /// The next report. What an adapter still says after a reload has removed it is left out.
    pub(super) async fn recv(&mut self) -> Option<Report> {
        loop {
            let report = self.reports.recv().await?;
            if self.running.contains_key(&report.lmr) {
                return Some(report);
            }
        }
    }

    /// Never waits, since one slow adapter must not hold the others or SIP up.
    pub(super) fn send(&self, lmr: LmrId, command: Command) {
        tracing::trace!(lmr = lmr.0, ?command, "commanding an adapter");
        if let Some(adapter) = self.running.get(&lmr)
            && adapter.commands.try_send(command).is_err()
        {
            tracing::error!(lmr = lmr.0, "an adapter's queue is full; a command is lost");
        }
    }

    /// Returns when every adapter has ended its transmissions and logged out.
    pub(super) async fn close(self) {
        // A supervisor that waits for room in this queue would never see that it is to stop.
        drop(self.reports);
        // Dropping its queue of commands is what stops an adapter, so all stop at the same time.
        let tasks: Vec<_> = self.running.into_values().map(|adapter| adapter.task).collect();
        for task in tasks {
            _ = task.await;
        }
    }
}
