//! One run of an adapter, with the suite in the gateway's place.

use std::{collections::BTreeSet, fmt::Debug, io, time::Duration};

use tokio::{sync::mpsc, task::JoinSet, time};

use super::{FarEnd, Speech};
use crate::{
    Adapter, Capabilities, Channel, ChannelId, Command, Event, FloorVerdict, Frame, KeyDownCause,
    Link, StreamId, Talker,
};

/// The result of a check. The error says what went wrong.
pub(super) type Outcome<T = ()> = Result<T, String>;

const TIME_LIMIT: Duration = Duration::from_secs(30);
const QUEUE: usize = 1024;

pub(super) async fn in_time<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let late = |_| format!("what it waited for did not happen in {TIME_LIMIT:?}");
    time::timeout(TIME_LIMIT, work).await.map_err(late)?
}

pub(super) fn expect<T: PartialEq + Debug>(what: &str, got: T, wanted: T) -> Outcome {
    if got == wanted { Ok(()) } else { Err(format!("{what} is {got:?}, not {wanted:?}")) }
}

/// Fails if `event` is part of a transmission. An adapter may send any other event at any time.
fn refuse_speech(event: &Event, when: &str) -> Outcome {
    match event {
        Event::KeyUp(..) | Event::Frame(..) | Event::KeyDown(..) => {
            Err(format!("{event:?} came {when}"))
        }
        Event::LinkUp
        | Event::LinkDown
        | Event::Emergency(_)
        | Event::CallPriority(..)
        | Event::Heard { .. }
        | Event::Located(..)
        | Event::Alert { .. }
        | Event::AlertAcknowledged(_)
        | Event::EmergencyAlarm(..)
        | Event::Dtmf(_)
        | Event::Displaced(_)
        | Event::Dropped(_)
        | Event::Query { .. }
        | Event::HungUp(_)
        | Event::Deregistered(_)
        | Event::PrivateCallsSupported => Ok(()),
    }
}

pub(super) fn far_end_failed(error: io::Error) -> String {
    format!("the far end failed: {error}")
}

/// A running adapter, and both parties that it stands between.
pub(super) struct Session<'a, F> {
    pub far_end: &'a mut F,
    pub gateway: Gateway,
    pub task: JoinSet<io::Result<()>>,
}

/// The gateway's ends of the queues.
pub(super) struct Gateway {
    pub capabilities: Capabilities,
    pub commands: mpsc::Sender<Command>,
    events: mpsc::Receiver<Event>,
    /// The stream IDs that the adapter has used, none of which may come again.
    streams: BTreeSet<StreamId>,
    channels: u64,
    frames: u8,
}

impl<'a, F: FarEnd> Session<'a, F> {
    pub(super) async fn start(adapter: &dyn Adapter, far_end: &'a mut F) -> Outcome<Self> {
        let (commands, from_gateway) = mpsc::channel(QUEUE);
        let (to_gateway, events) = mpsc::channel(QUEUE);
        let running = adapter.start(Link::new(from_gateway, to_gateway));
        let mut task = JoinSet::new();
        task.spawn(running.map_err(|error| format!("the adapter did not start: {error}"))?);
        let (capabilities, streams) = (adapter.capabilities(), BTreeSet::new());
        let mut gateway =
            Gateway { capabilities, commands, events, streams, channels: 0, frames: 0 };
        far_end.connect().await.map_err(far_end_failed)?;
        gateway.wait_for(|event| *event == Event::LinkUp).await?;
        Ok(Self { far_end, gateway, task })
    }

    /// The radio sends `speech`, and the gateway must get just that.
    pub(super) async fn uplink(&mut self, speech: &Speech) -> Outcome<StreamId> {
        let talk = async { self.far_end.talk(speech).await.map_err(far_end_failed) };
        let ((), (stream, heard)) = tokio::try_join!(talk, self.gateway.receive())?;
        self.gateway.compare(heard, speech)?;
        Ok(stream)
    }

    /// The next thing that the radio hears must be `speech`.
    pub(super) async fn downlink(&mut self, speech: &Speech) -> Outcome {
        let heard = self.far_end.listen().await.map_err(far_end_failed)?;
        self.gateway.compare(heard, speech)
    }
}

impl Gateway {
    /// Frames that differ from all before them, so that a mix-up shows.
    pub(super) fn new_frames(&mut self, count: usize) -> Vec<Frame> {
        let frame = |_| {
            self.frames = self.frames.wrapping_add(1);
            let bytes = (0..self.capabilities.codec.frame_len()).map(|at| self.frames ^ at as u8);
            Frame::new(self.capabilities.codec, bytes.collect::<Vec<_>>())
        };
        (0..count).map(frame).collect()
    }

    pub(super) async fn send(&self, command: Command) -> Outcome {
        self.commands.send(command).await.map_err(|_| "the adapter stopped".to_owned())
    }

    pub(super) async fn open(&mut self, speech: &Speech) -> Outcome<ChannelId> {
        self.channels += 1;
        let channel = Channel { priority: speech.priority, ..Channel::new(speech.destination) };
        self.send(Command::Open(ChannelId(self.channels), channel)).await?;
        Ok(ChannelId(self.channels))
    }

    /// Starts a transmission and sends its frames in real time, but does not end it.
    pub(super) async fn play(
        &self,
        channel: ChannelId,
        talker: Talker,
        frames: &[Frame],
    ) -> Outcome {
        self.send(Command::Start(channel, talker)).await?;
        let mut ticks = time::interval(self.capabilities.codec.frame_duration());
        for frame in frames {
            ticks.tick().await;
            self.send(Command::Frame(channel, frame.clone())).await?;
        }
        Ok(())
    }

    /// Waits for an event. It is a failure if speech is reported meanwhile.
    pub(super) async fn wait_for(&mut self, wanted: impl Fn(&Event) -> bool) -> Outcome {
        loop {
            match self.next().await? {
                event if wanted(&event) => return Ok(()),
                event => refuse_speech(&event, "while no radio talked")?,
            }
        }
    }

    async fn next(&mut self) -> Outcome<Event> {
        match self.events.recv().await {
            None => Err("the adapter stopped".into()),
            Some(Event::LinkDown) => Err("the link went down".into()),
            Some(event) => Ok(event),
        }
    }

    /// Takes in one transmission, and grants it the floor.
    async fn receive(&mut self) -> Outcome<(StreamId, Speech)> {
        let mut present = None;
        let (stream, key_up) = loop {
            match self.next().await? {
                Event::Heard { radio, .. } => present = Some(radio),
                Event::KeyUp(stream, key_up) => break (stream, key_up),
                event => refuse_speech(&event, "outside a transmission")?,
            }
        };
        if !self.streams.insert(stream) {
            return Err(format!("{stream:?} was used before"));
        }
        if self.capabilities.presence {
            expect("the radio reported as heard before its key-up", present, key_up.radio)?;
        }
        self.send(Command::Floor(stream, FloorVerdict::Granted)).await?;
        let mut speech = Speech::new(key_up.radio, key_up.destination);
        speech.priority = key_up.priority;
        loop {
            match self.next().await? {
                Event::Frame(id, frame) if id == stream => speech.frames.push(frame),
                Event::KeyDown(id, cause) if id == stream => {
                    speech.terminated = cause == KeyDownCause::Ended;
                    return Ok((stream, speech));
                }
                event => refuse_speech(&event, &format!("during {stream:?}"))?,
            }
        }
    }

    fn compare(&self, mut heard: Speech, sent: &Speech) -> Outcome {
        // An adapter may pad with silence, for example to fill a DMR superframe.
        heard.frames.retain(|frame| frame.data() != Some(self.capabilities.codec.silence()));
        expect("the talker", heard.radio, sent.radio)?;
        expect("the destination", heard.destination, sent.destination)?;
        expect("the priority", heard.priority, sent.priority)?;
        expect("the number of frames", heard.frames.len(), sent.frames.len())?;
        let wrong = heard.frames.iter().zip(&sent.frames).position(|(heard, sent)| heard != sent);
        expect("the first wrong frame", wrong, None)?;
        expect("whether it ended properly", heard.terminated, sent.terminated)
    }
}
