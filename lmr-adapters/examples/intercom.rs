//! An adapter written against the public interface alone, and checked by the conformance suite.
//!
//! Its protocol is made up: a datagram is one frame of PCM, and an empty one ends the speech.

use std::{collections::BTreeSet, error::Error, io, net::SocketAddr, time::Duration};

use lmr_adapters::{
    Adapter, AdapterKind, Capabilities, Codec, Command, Destination, DropCause, Event, Frame,
    KeyDownCause, KeyUp, Link, Running, Setup, SetupError, StreamId,
    conformance::{self, FarEnd, Speech},
};
use tokio::{
    net::UdpSocket,
    time::{self, Instant},
};

const KIND: AdapterKind = AdapterKind::new("intercom", &["listen", "remote"], configure);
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

/// The intercom station, for the suite.
struct Station(UdpSocket);

impl FarEnd for Station {
    async fn connect(&mut self) -> io::Result<()> {
        Ok(())
    }

    async fn talk(&mut self, speech: &Speech) -> io::Result<()> {
        for frame in speech.frames.iter().filter_map(Frame::data) {
            self.send_raw(frame).await?;
            time::sleep(Codec::Pcm.frame_duration()).await;
        }
        if speech.terminated { self.send_raw(&[]).await } else { Ok(()) }
    }

    async fn listen(&mut self) -> io::Result<Speech> {
        let (mut speech, mut buffer) = (Speech::new(None, Destination::Everyone), [0; 320]);
        while self.0.recv(&mut buffer).await? > 0 {
            speech.frames.push(Frame::new(Codec::Pcm, buffer.to_vec()));
        }
        speech.terminated = true;
        Ok(speech)
    }

    async fn send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.send(bytes).await.map(drop)
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let station = UdpSocket::bind("127.0.0.1:0").await?;
    let listen = std::net::UdpSocket::bind("127.0.0.1:0")?.local_addr()?;
    station.connect(listen).await?;
    let mut setup = Setup::default();
    setup.keys = format!("listen = '{listen}'\nremote = '{}'", station.local_addr()?).parse()?;
    let adapter = (KIND.configure)(&setup).map_err(|errors| format!("{errors:?}"))?;
    for check in conformance::check(&*adapter, &mut Station(station)).await? {
        println!("ok  {check}");
    }
    Ok(())
}

#[test]
fn the_intercom_conforms() -> Result<(), Box<dyn Error>> {
    main()
}
