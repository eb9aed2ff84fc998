//! Keeps one adapter running, and separates its speech from its signalling.
//!
//! An adapter has one queue of events. Its frames go from here straight to the speech path, and
//! everything else to the signalling task. The queue of commands that the gateway holds outlives
//! the adapter, so a restart is invisible to those who send to it.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use iwf_speech::plan::LmrId;
use lmr_adapters::{
    Adapter, Command, DropCause, Event, Frame, Link, StreamId,
    notice::{Notice, NoticeLog, Reason, Subject},
};
use tokio::{
    sync::mpsc::{self, error::TrySendError},
    task::JoinHandle,
};
use tracing::Instrument;

use crate::node::radios::settings::LmrSettings;

/// How many events may wait, and how many commands before frames are dropped. With 20 ms frames,
/// that is twenty seconds of one transmission, or one frame each of a thousand.
const QUEUE: usize = 1024;
/// Room for every call to end at once. An adapter that lets so many commands wait has hung.
const COMMANDS: usize = 1 << 16;
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// How long an adapter may take to send its terminators and log out.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

const ADAPTER_BEHIND: Reason = Reason::fault(
    "speech for radios dropped: the adapter is not keeping up",
    "give the node more CPU time, or fewer calls",
);
const WAITED_TOO_LONG: Reason = Reason::fault(
    "a radio's speech dropped: more has waited for its call than can be kept",
    "see why the call or the floor is not answered",
);

/// An adapter's event, for the signalling task. Never a frame.
#[derive(Debug)]
pub(in crate::runtime) struct Report {
    pub lmr: LmrId,
    pub kind: ReportKind,
}

#[derive(Debug)]
pub(in crate::runtime) enum ReportKind {
    Event(Event),
    /// A key-up, or an emergency in mid-speech. Each of the two queues gets every frame from that
    /// moment on: one feeds the MCPTT call, and the other the relay to other radios. An emergency
    /// brings new queues, because those of the key-up are gone if the floor was denied.
    Speech(Event, StreamId, [mpsc::Receiver<Frame>; 2]),
    /// The adapter failed, and has forgotten its channels and streams.
    Failed,
}

/// A running adapter. It stops when every clone of `commands` is dropped.
#[derive(Debug)]
pub(super) struct Supervised {
    pub commands: mpsc::Sender<Command>,
    pub task: JoinHandle<()>,
}

/// Starts `adapter` in the current runtime. `backlog` is how many frames of one stream may wait for
/// the floor.
pub(super) fn start(
    system: &LmrSettings,
    adapter: Arc<dyn Adapter>,
    backlog: usize,
    reports: mpsc::Sender<Report>,
) -> io::Result<Supervised> {
    let instance = span(system).in_scope(|| Instance::start(adapter.as_ref()))?;
    Ok(supervise(system, adapter, backlog, reports, Some(instance)))
}

/// Like [`start`], but after a pause and for as long as it takes. In a reload, the adapter that this
/// one replaces may still hold the address.
pub(super) fn start_later(
    system: &LmrSettings,
    adapter: Arc<dyn Adapter>,
    backlog: usize,
    reports: mpsc::Sender<Report>,
) -> Supervised {
    supervise(system, adapter, backlog, reports, None)
}

fn supervise(
    system: &LmrSettings,
    adapter: Arc<dyn Adapter>,
    backlog: usize,
    reports: mpsc::Sender<Report>,
    instance: Option<Instance>,
) -> Supervised {
    let (commands, inbox) = mpsc::channel(COMMANDS);
    let (streams, log) = Default::default();
    let mut supervisor =
        Supervisor { lmr: system.id, adapter, backlog, reports, inbox, streams, log };
    let task = async move {
        let instance = if instance.is_some() { instance } else { supervisor.restart().await };
        if let Some(instance) = instance {
            supervisor.run(instance).await;
        }
    };
    Supervised { commands, task: tokio::spawn(task.instrument(span(system))) }
}

fn span(system: &LmrSettings) -> tracing::Span {
    tracing::info_span!(parent: None, "lmr", name = &*system.name)
}

/// One run of an adapter, in a task of its own so that a panic ends only that.
struct Instance {
    commands: mpsc::Sender<Command>,
    events: mpsc::Receiver<Event>,
    task: JoinHandle<io::Result<()>>,
}

impl Instance {
    fn start(adapter: &dyn Adapter) -> io::Result<Self> {
        let (commands, their_commands) = mpsc::channel(COMMANDS);
        let (their_events, events) = mpsc::channel(QUEUE);
        let running = adapter.start(Link::new(their_commands, their_events))?;
        Ok(Self { commands, events, task: tokio::spawn(running.in_current_span()) })
    }

    /// The adapter may report while it stops, and would block if nobody took its events.
    async fn stop(self) {
        let Self { commands, mut events, mut task } = self;
        drop(commands);
        let drained = async {
            while events.recv().await.is_some() {}
            _ = (&mut task).await;
        };
        if tokio::time::timeout(SHUTDOWN_TIMEOUT, drained).await.is_err() {
            task.abort();
            _ = task.await;
        }
    }
}

struct Supervisor {
    lmr: LmrId,
    adapter: Arc<dyn Adapter>,
    backlog: usize,
    reports: mpsc::Sender<Report>,
    inbox: mpsc::Receiver<Command>,
    /// The queues into which the frames of each running transmission go.
    streams: HashMap<StreamId, Vec<mpsc::Sender<Frame>>>,
    log: NoticeLog,
}

impl Supervisor {
    async fn run(mut self, mut instance: Instance) {
        loop {
            let error = tokio::select! {
                command = self.inbox.recv() => {
                    let Some(command) = command else { return instance.stop().await };
                    // Frames are dropped long before the queue is full, which keeps room for the
                    // commands that end transmissions. If even those do not fit, the adapter has
                    // hung, and aborting it leads to a restart below.
                    let behind = COMMANDS - instance.commands.capacity() >= QUEUE;
                    if behind && matches!(command, Command::Frame(..)) {
                        self.report_overload(&ADAPTER_BEHIND).await;
                    } else if let Err(TrySendError::Full(_)) = instance.commands.try_send(command) {
                        instance.task.abort();
                    }
                    continue;
                }
                Some(event) = instance.events.recv() => {
                    self.handle_event(event).await;
                    continue;
                }
                outcome = &mut instance.task => match outcome {
                    Ok(Ok(())) => io::Error::other("it returned"),
                    Ok(Err(error)) => error,
                    Err(panic) => io::Error::other(panic),
                },
            };
            tracing::error!(%error, "the adapter failed and will be started again");
            self.streams.clear();
            self.report(ReportKind::Failed).await;
            match self.restart().await {
                Some(next) => instance = next,
                None => return,
            }
        }
    }

    /// Tries until the adapter starts, or is no longer wanted.
    async fn restart(&mut self) -> Option<Instance> {
        let mut reported = false;
        loop {
            // A new instance knows no channel, and the node opens them again when it is up.
            let discard_commands = async { while self.inbox.recv().await.is_some() {} };
            tokio::time::timeout(RESTART_PAUSE, discard_commands).await.err()?;
            match Instance::start(self.adapter.as_ref()) {
                Ok(instance) => return Some(instance),
                Err(error) if !std::mem::replace(&mut reported, true) => {
                    tracing::error!(%error, "the adapter does not start, and will be tried every second")
                }
                Err(error) => tracing::debug!(%error, "the adapter does not start yet"),
            }
        }
    }

    async fn handle_event(&mut self, event: Event) {
        match event {
            Event::Frame(stream, frame) => {
                let Some(queues) = self.streams.get_mut(&stream) else { return };
                let mut overflowed = false;
                // A queue that is full is closed, and so its speech ends there. Skipping frames would
                // leave a hole, and a message with a word missing could mislead.
                queues.retain(|queue| {
                    let sent = queue.try_send(frame.clone());
                    overflowed |= matches!(sent, Err(TrySendError::Full(_)));
                    sent.is_ok()
                });
                if overflowed && queues.is_empty() {
                    self.report_overload(&WAITED_TOO_LONG).await;
                }
            }
            Event::KeyUp(stream, _) => {
                self.streams.insert(stream, Vec::new());
                self.report_with_queues(event, stream).await;
            }
            Event::Emergency(stream) => self.report_with_queues(event, stream).await,
            Event::KeyDown(stream, _) => {
                // Closing its queues tells the speech path where the transmission ends.
                self.streams.remove(&stream);
                self.report(ReportKind::Event(event)).await;
            }
            event => self.report(ReportKind::Event(event)).await,
        }
    }

    async fn report_with_queues(&mut self, event: Event, stream: StreamId) {
        let Some(senders) = self.streams.get_mut(&stream) else { return };
        let queues = [(); 2].map(|()| {
            let (sender, queue) = mpsc::channel(self.backlog);
            senders.push(sender);
            queue
        });
        self.report(ReportKind::Speech(event, stream, queues)).await;
    }

    async fn report_overload(&mut self, reason: &'static Reason) {
        self.log.write(Instant::now(), Notice { reason, subject: Subject::default() });
        self.report(ReportKind::Event(Event::Dropped(DropCause::Overload))).await;
    }

    async fn report(&self, kind: ReportKind) {
        // An error means that the node is stopping, which the inbox will show.
        _ = self.reports.send(Report { lmr: self.lmr, kind }).await;
    }
}

#[cfg(test)]
mod tests {
    use lmr_adapters::{Capabilities, Codec, Destination, KeyUp, Running};

    use super::*;

    #[derive(Debug)]
    struct Idle;

    impl Adapter for Idle {
        fn capabilities(&self) -> Capabilities {
            Capabilities::new(Codec::Pcm)
        }

        fn start(&self, _: Link) -> io::Result<Running> {
            Ok(Box::pin(std::future::pending()))
        }
    }

    #[tokio::test]
    async fn speech_beyond_the_limit_is_dropped_and_the_first_words_are_kept() {
        let ((reports, mut reported), (_commands, inbox)) = (mpsc::channel(8), mpsc::channel(1));
        let (adapter, streams, log) = (Arc::new(Idle), HashMap::new(), NoticeLog::default());
        let mut supervisor =
            Supervisor { lmr: LmrId(0), adapter, backlog: 2, reports, inbox, streams, log };
        let (stream, said) =
            (StreamId(1), [1, 2, 3, 4].map(|level| Frame::new(Codec::Pcm, vec![level; 320])));
        supervisor
            .handle_event(Event::KeyUp(stream, KeyUp::new(None, Destination::Everyone)))
            .await;
        for frame in &said {
            supervisor.handle_event(Event::Frame(stream, frame.clone())).await;
        }

        let ReportKind::Speech(_, _, queues) = reported.try_recv().unwrap().kind else { panic!() };
        for mut queue in queues {
            let kept = [queue.recv().await, queue.recv().await, queue.recv().await];
            assert_eq!(kept, [Some(said[0].clone()), Some(said[1].clone()), None]);
        }
        let dropped = reported.try_recv().unwrap().kind;
        assert!(matches!(dropped, ReportKind::Event(Event::Dropped(DropCause::Overload))));
        assert!(reported.is_empty());
    }
}
