//! The handle through which a bridge gets its datagrams. It starts the bridge's task only when
//! there is speech or RTCP is due, so that a call which is refused at once costs no task.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::BoxFuture;
use tokio::{runtime::Handle, sync::mpsc, task::JoinHandle};

use super::ports::Datagram;
use crate::{bridge::Environment, meters::DropCause};

/// The [`MediaPlane`](super::MediaPlane) and the readers of a call's ports share it.
pub(super) struct BridgeHandle {
    packets: mpsc::Sender<Datagram>,
    task: Mutex<Task>,
    threads: Handle,
    env: Arc<Environment>,
}

#[derive(Default)]
struct Task {
    /// The bridge's work, until it is started.
    dormant: Option<BoxFuture<'static, ()>>,
    running: Option<JoinHandle<()>>,
}

impl BridgeHandle {
    /// `bridge` reads what is sent to `packets`.
    pub(super) fn new(
        packets: mpsc::Sender<Datagram>,
        bridge: BoxFuture<'static, ()>,
        threads: Handle,
        env: Arc<Environment>,
    ) -> Self {
        Self {
            packets,
            task: Mutex::new(Task { dormant: Some(bridge), running: None }),
            threads,
            env,
        }
    }

    /// Starts the task, unless it has been started.
    pub(super) fn wake(&self) {
        let mut task = self.task();
        if let Some(bridge) = task.dormant.take() {
            task.running = Some(self.threads.spawn(bridge));
        }
    }

    /// Queues a datagram, or drops and counts it if the bridge is too far behind.
    pub(super) fn deliver(&self, datagram: Datagram) {
        if self.packets.try_send(datagram).is_err() {
            self.env.meters.dropped(DropCause::Congested, 1);
        }
        self.wake();
    }

    pub(super) fn is_open(&self) -> bool {
        !self.packets.is_closed()
    }

    /// Gives the task, if it has been started. If not, it never will be.
    pub(super) fn finish(&self) -> Option<JoinHandle<()>> {
        std::mem::take(&mut *self.task()).running
    }

    fn task(&self) -> MutexGuard<'_, Task> {
        self.task.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
