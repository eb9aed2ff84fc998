//! The simulated sites against the real adapters, over loopback.

use std::net::UdpSocket;

use lmr_adapters::{
    Channel, ChannelId, Codec, Command, Destination, Event, KeyDownCause, Link, Priority, Setup,
    Talker,
};

use super::*;
use crate::analog::AnalogChannel;

const TIMEOUT: Duration = Duration::from_secs(20);

struct Running(mpsc::Sender<Command>, mpsc::Receiver<Event>);

impl Running {
    fn start(kind: &str, keys: &str) -> Self {
        let mut setup = Setup::default();
        setup.keys = keys.parse().unwrap();
        let kind = lmr_adapters::kinds().into_iter().find(|known| known.name == kind).unwrap();
        let ((commands, from_test), (to_test, events)) = (mpsc::channel(256), mpsc::channel(256));
        let adapter = (kind.configure)(&setup).unwrap();
        tokio::spawn(adapter.start(Link::new(from_test, to_test)).unwrap());
        Self(commands, events)
    }

    async fn until(&mut self, last: impl Fn(&Event) -> bool) -> Vec<Event> {
        let mut events = Vec::new();
        while !events.last().is_some_and(&last) {
            events.push(time::timeout(TIMEOUT, self.1.recv()).await.unwrap().unwrap());
        }
        events
    }

    async fn say(&self, channel: Channel, talker: Talker, frames: &[Frame]) {
        let id = ChannelId(1);
        let frames = frames.iter().map(|frame| Command::Frame(id, frame.clone()));
        let start = [Command::Open(id, channel), Command::Start(id, talker)];
        for command in start.into_iter().chain(frames).chain([Command::End(id)]) {
            self.0.send(command).await.unwrap();
        }
    }
}

fn free_address() -> SocketAddr {
    UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

#[tokio::test]
async fn a_repeater_talks_listens_and_signals() {
    let master = free_address();
    let keys = format!("listen = '{master}'\npassword = 'pw'\nstream_timeout = '5s'");
    let mut adapter = Running::start("dmr-homebrew", &keys);
    let log_in =
        |password| Repeater::log_in(RepeaterSettings::new(master, 1, password), Tap::default());
    assert_eq!(log_in("wrong").await.unwrap_err().kind(), io::ErrorKind::PermissionDenied);
    let repeater = log_in("pw").await.unwrap();
    let mut frames: Vec<_> = (0..54).map(|n| Frame::new(Codec::AmbePlus2, vec![n; 9])).collect();

    let position = Position { latitude: 45.0, longitude: -90.0 };
    let talk = Talk {
        position: Some(position),
        emergency_from: Some(30),
        lose: vec![0],
        ..Talk::group(7, 9)
    };
    repeater.talk(&talk, &frames).await.unwrap();
    let events =
        adapter.until(|event| matches!(event, Event::KeyDown(_, KeyDownCause::Ended))).await;
    frames[..3].fill(Frame::lost(Codec::AmbePlus2));
    let heard =
        events.iter().filter_map(|e| if let Event::Frame(_, f) = e { Some(f) } else { None });
    assert!(heard.eq(&frames));
    assert!(events.contains(&Event::Located(RadioId(7), position)));
    assert!(events.iter().any(|event| matches!(event, Event::Emergency(_))));

    repeater.acknowledge_alerts_for([7]);
    let (from, to) = (RadioId(1), RadioId(7));
    adapter.0.send(Command::Alert { to, from }).await.unwrap();
    adapter.until(|event| *event == Event::AlertAcknowledged(to)).await;
    assert_eq!(repeater.next_signal().await, Some(Signal::Alert { from, to }));
    repeater.call_alert(7, 9990).await.unwrap();
    adapter.until(|event| *event == Event::Alert { from: to, to: RadioId(9990) }).await;
    repeater.emergency_alarm(7, 9).await.unwrap();
    adapter.until(|event| *event == Event::EmergencyAlarm(to, Talkgroup(9))).await;

    let (mut channel, mut talker) = (Channel::new(Destination::Radio(to)), Talker::new(from));
    (channel.priority, talker.name) = (Priority::Emergency, Some("Ana".into()));
    adapter.say(channel, talker, &frames[18..]).await;
    let got = time::timeout(TIMEOUT, repeater.next_transmission()).await.unwrap().unwrap();
    assert!(got.header && got.terminator && got.emergency);
    assert_eq!((got.source, got.alias.as_deref()), (from, Some("Ana")));
    assert!(got.frames.iter().map(|(_, frame)| frame).eq(&frames[18..]));

    repeater.log_out().await.unwrap();
    adapter.until(|event| *event == Event::LinkDown).await;
}

#[tokio::test]
async fn an_analog_channel_dials_and_listens() {
    let (gateway, any) = (free_address(), "127.0.0.1:0".parse().unwrap());
    let channel = AnalogChannel::bind(any, gateway, Tap::default()).await.unwrap();
    let keys =
        format!("listen = '{gateway}'\nremote = '{}'\nstream_timeout = '5s'", channel.local_addr());
    let mut adapter = Running::start("usrp", &keys);

    channel.dtmf("*9").await.unwrap();
    channel.dtmf_tones("11#").await.unwrap();
    let events =
        adapter.until(|event| matches!(event, Event::KeyDown(_, KeyDownCause::Ended))).await;
    let keys =
        events.iter().filter_map(|e| if let Event::Dtmf(key) = e { Some(key) } else { None });
    assert_eq!(keys.collect::<String>(), "*911#");

    let frames = vec![Frame::new(Codec::Pcm, [1, 2].repeat(160)); 5];
    adapter.say(Channel::new(Destination::Everyone), Talker::new(RadioId(1)), &frames).await;
    let got = time::timeout(TIMEOUT, channel.next_transmission()).await.unwrap().unwrap();
    assert_eq!((got.samples, got.unkeyed), (vec![0x0201; 800], true));
}
