//! Keeps one adapter running, and parts its speech from its signalling.
//!
//! Adapters run on the threads of speech, where no flood of SIP can hold a frame up.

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

/// Twenty seconds of one transmission, or one 20 ms round of a thousand.
const QUEUE: usize = 1024;
/// Room for every call to end at once. An adapter that lets so many commands wait has hung.
const COMMANDS: usize = 1 << 16;
const RESTART_PAUSE: Duration = Duration::from_secs(1);
/// How long an adapter may take to send its terminators and say goodbye.
const FAREWELL: Duration = Duration::from_secs(1);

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
pub(super) struct Report {
    pub lmr: LmrId,
    pub kind: ReportKind,
}

#[derive(Debug)]
pub(super) enum ReportKind {
    Event(Event),
    /// A key-up or an emergency in mid-speech, with the queues of the stream's two feeds from that
    /// moment on. The earlier ones may have been discarded by the time of an emergency.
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

/// Starts `adapter` in the current runtime. `backlog` is how many frames of one stream may wait for the floor.
pub(super) fn start(
    system: &LmrSettings,
    adapter: Arc<dyn Adapter>,
    backlog: usize,
    reports: mpsc::Sender<Report>,
) -> io::Result<Supervised> {
    let life = span(system).in_scope(|| Life::begin(adapter.as_ref()))?;
    Ok(supervise(system, adapter, backlog, reports, Some(life)))
}

/// Without a `life`, it keeps trying to start: a predecessor may still have the address.
pub(super) fn supervise(
    system: &LmrSettings,
    adapter: Arc<dyn Adapter>,
    backlog: usize,
    reports: mpsc::Sender<Report>,
    life: Option<Life>,
) -> Supervised {
    let (commands, inbox) = mpsc::channel(COMMANDS);
    let (streams, log) = Default::default();
    let mut supervisor =
        Supervisor { lmr: system.id, adapter, backlog, reports, inbox, streams, log };
    let task = async move {
        let life = if life.is_some() { life } else { supervisor.restart().await };
        if let Some(life) = life {
            supervisor.run(life).await;
        }
    };
    Supervised { commands, task: tokio::spawn(task.instrument(span(system))) }
}

fn span(system: &LmrSettings) -> tracing::Span {
    tracing::info_span!(parent: None, "lmr", name = &*system.name)
}

/// One run of an adapter, in a task of its own so that a panic ends only that.
pub(super) struct Life {
    commands: mpsc::Sender<Command>,
    events: mpsc::Receiver<Event>,
    task: JoinHandle<io::Result<()>>,
}

impl Life {
    fn begin(adapter: &dyn Adapter) -> io::Result<Self> {
        let (commands, their_commands) = mpsc::channel(COMMANDS);
        let (their_events, events) = mpsc::channel(QUEUE);
        let running = adapter.start(Link::new(their_commands, their_events))?;
        Ok(Self { commands, events, task: tokio::spawn(running.in_current_span()) })
    }

    async fn end(self) {
        let Self { commands, mut events, mut task } = self;
        drop(commands);
        let drained = async {
            while events.recv().await.is_some() {}
            _ = (&mut task).await;
        };
        if tokio::time::timeout(FAREWELL, drained).await.is_err() {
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
    streams: HashMap<StreamId, Vec<mpsc::Sender<Frame>>>,
    log: NoticeLog,
}

impl Supervisor {
    async fn run(mut self, mut life: Life) {
        loop {
            let error = tokio::select! {
                command = self.inbox.recv() => {
                    let Some(command) = command else { return life.end().await };
                    let behind = COMMANDS - life.commands.capacity() >= QUEUE;
                    if behind && matches!(command, Command::Frame(..)) {
                        self.report_overload(&ADAPTER_BEHIND).await;
                    } else if let Err(TrySendError::Full(_)) = life.commands.try_send(command) {
                        life.task.abort();
                    }
                    continue;
                }
                Some(event) = life.events.recv() => {
                    self.sort(event).await;
                    continue;
                }
                outcome = &mut life.task => match outcome {
                    Ok(Ok(())) => io::Error::other("it returned"),
                    Ok(Err(error)) => error,
                    Err(panic) => io::Error::other(panic),
                },
            };
            tracing::error!(%error, "the adapter failed and will be started again");
            self.streams.clear();
            self.report(ReportKind::Failed).await;
            match self.restart().await {
                Some(next) => life = next,
                None => return,
            }
        }
    }

    /// Tries until the adapter starts, or is no longer wanted.
    async fn restart(&mut self) -> Option<Life> {
        let mut reported = false;
        loop {
            let discard_commands = async { while self.inbox.recv().await.is_some() {} };
            tokio::time::timeout(RESTART_PAUSE, discard_commands).await.err()?;
            match Life::begin(self.adapter.as_ref()) {
                Ok(life) => return Some(life),
                Err(error) if !std::mem::replace(&mut reported, true) => {
                    tracing::error!(%error, "the adapter does not start, and will be tried every second")
                }
                Err(error) => tracing::debug!(%error, "the adapter does not start yet"),
            }
        }
    }

    async fn sort(&mut self, event: Event) {
        match event {
            Event::Frame(stream, frame) => {
                let Some(queues) = self.streams.get_mut(&stream) else { return };
                let mut overflowed = false;
                // What a full queue holds ends here: speech with a hole in it could mislead.
                queues.retain(|queue| {
                    let sent = queue.try_send(frame.clone());
                    overflowed |= matches!(sent, Err(TrySendError::Full(_)));
                    sent.is_ok()
                });
                if overflowed && queues.is_empty() {
                    self.report_overload(&WAITED_TOO_LONG).await;
                }
                return;
            }
            Event::KeyUp(stream, _) => {
                self.streams.insert(stream, Vec::new());
                return self.report_with_queues(event, stream).await;
            }
            Event::Emergency(stream) => return self.report_with_queues(event, stream).await,
            Event::KeyDown(stream, _) => drop(self.streams.remove(&stream)),
            _ => {}
        }
        self.report(ReportKind::Event(event)).await;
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
        supervisor.sort(Event::KeyUp(stream, KeyUp::new(None, Destination::Everyone))).await;
        for frame in &said {
            supervisor.sort(Event::Frame(stream, frame.clone())).await;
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
