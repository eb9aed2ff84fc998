//! The least that an adapter needs to carry its own codec. The intercom example is a complete one.
//!
//! Its protocol is made up: a datagram is one frame, and a transmission ends when they stop.

use std::{io, net::SocketAddr, time::Duration};

use lmr_adapters::{
    Adapter, AdapterKind, Capabilities, Codec, Command, Destination, Event, Frame, KeyDownCause,
    KeyUp, Link, Running, Setup, SetupError, StreamId,
};
use tokio::{net::UdpSocket, sync::mpsc, time::timeout};

pub const KIND: AdapterKind = AdapterKind::new("own-codec", &["listen", "remote"], configure);
const HANG_TIME: Duration = Duration::from_secs(1);

#[derive(Debug)]
struct Line {
    codec: Codec,
    addresses: [SocketAddr; 2],
}

fn configure(setup: &Setup) -> Result<Box<dyn Adapter>, Vec<SetupError>> {
    let read = |key| match setup.keys.get(key).and_then(|value| value.as_str()).map(str::parse) {
        Some(Ok(address)) => Ok(address),
        Some(Err(_)) | None => Err(vec![SetupError::new(key, "must be an IP address and a port")]),
    };
    let codec = crate::codec::declare().map_err(|error| vec![error])?;
    Ok(Box::new(Line { codec, addresses: [read("listen")?, read("remote")?] }))
}

impl Adapter for Line {
    fn capabilities(&self) -> Capabilities {
        Capabilities::new(self.codec)
    }

    fn start(&self, Link { commands, events, .. }: Link) -> io::Result<Running> {
        let Self { codec, addresses: [listen, remote] } = *self;
        Ok(Box::pin(async move {
            let socket = UdpSocket::bind(listen).await?;
            socket.connect(remote).await?;
            tokio::select! {
                result = transmit(&socket, codec, commands) => result,
                result = receive(&socket, codec, events) => result,
            }
        }))
    }
}

/// The gateway sends a frame every 30 ms, so each can go out as it comes.
async fn transmit(
    socket: &UdpSocket,
    codec: Codec,
    mut commands: mpsc::Receiver<Command>,
) -> io::Result<()> {
    let mut is_own_speech = false;
    while let Some(command) = commands.recv().await {
        if let Command::Start(_, talker) = &command {
            is_own_speech = talker.relay_of.is_some();
        } else if let (Command::Frame(_, frame), false) = (&command, is_own_speech) {
            socket.send(frame.data().unwrap_or(codec.silence())).await?;
        }
    }
    Ok(())
}

async fn receive(socket: &UdpSocket, codec: Codec, events: mpsc::Sender<Event>) -> io::Result<()> {
    let report = async |event| events.send(event).await.map_err(io::Error::other);
    let mut datagram = [0; 1024];
    report(Event::LinkUp).await?;
    for stream in (1..).map(StreamId) {
        socket.peek(&mut datagram).await?;
        report(Event::KeyUp(stream, KeyUp::new(None, Destination::Everyone))).await?;
        while let Ok(len) = timeout(HANG_TIME, socket.recv(&mut datagram)).await {
            report(Event::Frame(stream, Frame::new(codec, datagram[..len?].to_vec()))).await?;
        }
        report(Event::KeyDown(stream, KeyDownCause::TimedOut)).await?;
    }
    Ok(())
}
