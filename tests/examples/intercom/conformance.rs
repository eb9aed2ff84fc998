//! The conformance suite, run against the intercom.

use std::{error::Error, io};

use lmr_adapters::{
    Codec, Destination, Frame, Setup,
    conformance::{self, FarEnd, Speech},
};
use tokio::{net::UdpSocket, time};

use crate::adapter::KIND;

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

#[tokio::test]
async fn the_intercom_conforms() -> Result<(), Box<dyn Error>> {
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
