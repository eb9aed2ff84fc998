//! An adapter written against the public interface alone.
//!
//! Its protocol is made up: a datagram is one frame of PCM, and an empty one ends the speech.

use std::{collections::BTreeSet, io, net::SocketAddr, time::Duration};

use lmr_adapters::{
    Adapter, AdapterKind, Capabilities, Codec, Command, Destination, DropCause, Event, Frame,
    KeyDownCause, KeyUp, Link, Running, Setup, SetupError, StreamId,
};
use tokio::{
    net::UdpSocket,
    time::{self, Instant},
};

pub const KIND: AdapterKind = AdapterKind::new("intercom", &["listen", "remote"], configure);
const STREAM_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
struct Intercom {
    listen: SocketAddr,
    remote: SocketAddr,
}

fn configure(setup: &Setup) -> Result<Box<dyn Adapter>, Vec<SetupError>> {
    let address = |key| {
        let address = setup.keys.get(key).and_then(|value| value.as_str()?.parse().ok());
        address.ok_or(SetupError::new(key, "must be an address, as in \"127.0.0.1:4000\""))
    };
    match (address("listen"), address("remote")) {
        (Ok(listen), Ok(remote)) => Ok(Box::new(Intercom { listen, remote })),
        (listen, remote) => Err(listen.err().into_iter().chain(remote.err()).collect()),
    }
}

impl Adapter for Intercom {
    fn capabilities(&self) -> Capabilities {
        Capabilities::new(Codec::Pcm)
    }

    fn start(&self, link: Link) -> io::Result<Running> {
        let socket = std::net::UdpSocket::bind(self.listen)?;
        socket.connect(self.remote)?;
        socket.set_nonblocking(true)?;
        Ok(Box::pin(run(UdpSocket::from_std(socket)?, link)))
    }
}

async fn run(socket: UdpSocket, Link { mut commands, events, .. }: Link) -> io::Result<()> {
    let report = async |event| _ = events.send(event).await;
    let (mut channels, mut on_air) = (BTreeSet::new(), None);
    let (mut talking, mut streams, mut deadline) = (None, 0, Instant::now());
    let mut buffer = [0; 2048];
    report(Event::LinkUp).await;
    loop {
        tokio::select! {
            command = commands.recv() => {
                let Some(command) = command else { break };
                if let Command::Start(id, _) | Command::End(id) | Command::Close(id) = command
                    && on_air.take_if(|on_air| *on_air == id).is_some()
                {
                    socket.send(&[]).await?;
                }
                match command {
                    Command::Open(id, _) => _ = channels.insert(id),
                    Command::Close(id) => _ = channels.remove(&id),
                    // There is one site, and it must not get its own speech back.
                    Command::Start(id, talker) if talker.relay_of.is_none() => {
                        on_air = on_air.or(channels.get(&id).copied());
                    }
                    Command::Frame(id, frame) if on_air == Some(id) => {
                        socket.send(frame.data().unwrap_or(Codec::Pcm.silence())).await?;
                    }
                    _ => {}
                }
            }
            len = socket.recv(&mut buffer) => match (len?, talking) {
                (0, Some(stream)) => {
                    talking = None;
                    report(Event::KeyDown(stream, KeyDownCause::Ended)).await;
                }
                (len @ 320, _) => {
                    if talking.is_none() {
                        streams += 1;
                        let key_up = KeyUp::new(None, Destination::Everyone);
                        report(Event::KeyUp(StreamId(streams), key_up)).await;
                    }
                    (talking, deadline) = (Some(StreamId(streams)), Instant::now() + STREAM_TIMEOUT);
                    let frame = Frame::new(Codec::Pcm, buffer[..len].to_vec());
                    report(Event::Frame(StreamId(streams), frame)).await;
                }
                _ => report(Event::Dropped(DropCause::Malformed)).await,
            },
            () = time::sleep_until(deadline), if talking.is_some() => {
                talking = None;
                report(Event::KeyDown(StreamId(streams), KeyDownCause::TimedOut)).await;
            }
        }
    }
    if on_air.is_some() {
        socket.send(&[]).await?;
    }
    Ok(())
}
