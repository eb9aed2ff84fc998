//! Call records go to their file through a queue, so that a slow disk delays no call.

use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
};

use iwf_common::printable;
use iwf_telemetry::{Metric, Metrics};
use metrics::Counter;
use tokio::{sync::mpsc, task::JoinHandle};

use crate::node::report::Record;

const QUEUE: usize = 4096;
const LOST: Metric =
    Metric { name: "iwf_call_records_lost_total", help: "Call records that could not be written." };

pub(super) struct Records {
    /// None while no records are wanted.
    pub file: Option<PathBuf>,
    queue: mpsc::Sender<(PathBuf, Box<Record>)>,
    writer: JoinHandle<()>,
    lost: Counter,
}

pub(super) fn open(path: &Path) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

/// The file is opened for each record, so that rotating it needs no signal.
fn append(path: &Path, record: &Record) -> io::Result<()> {
    let line = printable::json(&serde_json::to_string(record)?) + "\n";
    open(path)?.write_all(line.as_bytes())
}

impl Records {
    pub(super) fn new(file: Option<PathBuf>, metrics: &Metrics) -> Self {
        let (queue, mut waiting) = mpsc::channel::<(PathBuf, Box<Record>)>(QUEUE);
        let lost = metrics.counter(LOST, &[]);
        let failed = lost.clone();
        let writer = tokio::spawn(async move {
            while let Some((path, record)) = waiting.recv().await {
                let call = record.heading.id;
                let written = tokio::task::spawn_blocking(move || append(&path, &record)).await;
                if let Err(error) = written.unwrap_or_else(|panic| Err(io::Error::other(panic))) {
                    tracing::error!(call, %error, "the call record is lost");
                    failed.increment(1);
                }
            }
        });
        Self { file, queue, writer, lost }
    }

    pub(super) fn write(&self, record: Box<Record>) {
        let call = record.heading.id;
        if self.file.clone().is_some_and(|file| self.queue.try_send((file, record)).is_err()) {
            tracing::error!(call, "the call record is lost: the disk is too slow");
            self.lost.increment(1);
        }
    }

    /// Returns when every record is written.
    pub(super) async fn close(self) {
        drop(self.queue);
        _ = self.writer.await;
    }
}
