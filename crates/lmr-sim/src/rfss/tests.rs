//! The simulated RFSS against the real adapter, over loopback.

use lmr_adapters::{
    Adapter, Command, Destination, Event, FloorVerdict, Link, Priority, Setup,
    conformance::{self, FarEnd, Speech, TALKGROUP},
};
use sip_ua::net::{SocketSettings, Sockets};
use tokio::net::UdpSocket;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(20);

struct Core {
    rfss: Rfss,
    gateway: SocketAddr,
}

async fn system() -> (Box<dyn Adapter>, Core) {
    let free =
        Sockets::bind((Ipv4Addr::LOCALHOST, 0).into(), SocketSettings::default()).await.unwrap();
    let gateway = free.local_addr();
    let rfss =
        Rfss::start(RfssSettings::new(gateway, [TALKGROUP.0]), Tap::default()).await.unwrap();
    let mut setup = Setup::default();
    setup.home_talkgroups = vec![TALKGROUP];
    setup.keys = format!(
        "listen = '{gateway}'\nwacn = 0xABCDE\nsystem = 2\nrfss = 1\nstream_timeout = '2s'\n\
         rfss_peers = [{{ name = '02.002.abcde.p25dr', address = '{}' }}]",
        rfss.local_addr()
    )
    .parse()
    .unwrap();
    let kind = lmr_adapters::kinds().into_iter().find(|kind| kind.name == "p25-issi").unwrap();
    ((kind.configure)(&setup).unwrap(), Core { rfss, gateway })
}

impl FarEnd for Core {
    async fn connect(&mut self) -> io::Result<()> {
        self.rfss.registered().await;
        Ok(())
    }

    async fn talk(&mut self, speech: &Speech) -> io::Result<()> {
        if let Destination::Radio(to) = speech.destination {
            // The suite acknowledges no call, so this one is direct.
            let talk = UnitTalk { direct: true, ..UnitTalk::new(speech.radio.unwrap().0, to.0) };
            assert_eq!(self.rfss.talk_to_unit(&talk, &speech.frames).await?, Outcome::Sent);
            return Ok(());
        }
        let talk = Talk {
            emergency: speech.priority == Priority::Emergency,
            no_end: !speech.terminated,
            ..Talk::group(speech.radio.unwrap().0, TALKGROUP.0)
        };
        assert_eq!(self.rfss.talk(&talk, &speech.frames).await?, Outcome::Sent);
        Ok(())
    }

    async fn listen(&mut self) -> io::Result<Speech> {
        let heard = self.rfss.next_transmission().await.unwrap();
        let to = heard.unit.map_or(Destination::Talkgroup(heard.talkgroup), Destination::Radio);
        let mut speech = Speech::new(Some(heard.source), to);
        speech.priority = if heard.emergency { Priority::Emergency } else { Priority::Normal };
        speech.frames = heard.frames.into_iter().map(|(_, frame)| frame).collect();
        speech.terminated = heard.ended;
        Ok(speech)
    }

    async fn send_raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))
            .await?
            .send_to(bytes, self.gateway)
            .await
            .map(drop)
    }
}

#[tokio::test]
async fn the_issi_adapter_conforms() {
    let (adapter, mut core) = system().await;
    assert_eq!(conformance::check(&*adapter, &mut core).await.unwrap().len(), 13);
}

#[tokio::test]
async fn a_radio_stays_silent_when_denied_and_stops_when_revoked() {
    let (adapter, Core { rfss, .. }) = system().await;
    let ((commands, from_test), (to_test, mut events)) = (mpsc::channel(256), mpsc::channel(256));
    tokio::spawn(adapter.start(Link::new(from_test, to_test)).unwrap());
    let frames = vec![Frame::new(Codec::Imbe, vec![1; 11]); 500];
    for (verdict, outcome) in
        [(FloorVerdict::Denied, Outcome::Denied), (FloorVerdict::Granted, Outcome::Revoked)]
    {
        let arbitrate = async {
            let mut heard = false;
            loop {
                let command = match events.recv().await.unwrap() {
                    Event::KeyUp(stream, _) => Command::Floor(stream, verdict),
                    Event::Frame(stream, _) => Command::Floor(stream, FloorVerdict::Revoked),
                    Event::KeyDown(..) => return heard,
                    _ => continue,
                };
                heard |= matches!(command, Command::Floor(_, FloorVerdict::Revoked));
                commands.send(command).await.unwrap();
            }
        };
        let talk = Talk::group(7, TALKGROUP.0);
        let both = async { tokio::join!(rfss.talk(&talk, &frames), arbitrate) };
        let (talked, heard) = time::timeout(TIMEOUT, both).await.unwrap();
        assert_eq!((talked.unwrap(), heard), (outcome, outcome == Outcome::Revoked));
    }
}
