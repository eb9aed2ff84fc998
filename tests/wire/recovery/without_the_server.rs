//! The radios of a patched talkgroup hear each other when MCPTT cannot carry their speech.

use std::time::{Duration, Instant};

use iwf_tests::{
    sim::{
        analog::AnalogChannel,
        repeater::{Repeater, Talk},
    },
    *,
};
use lmr_adapters::{Destination, RadioId, Talkgroup};
use mcptt_core::flow::{Participants, ReleaseReason};

/// Two DMR sites and an analog channel, patched to a group of a server that does not run yet.
struct Sites {
    north: Repeater,
    south: Repeater,
    analog: AnalogChannel,
    mc: Place,
    iwf: Place,
    _node: Node,
    lab: Lab,
}

impl Sites {
    async fn new() -> Self {
        let lab = Lab::new().await;
        let (mc, iwf) = (lab.place("mc.example"), lab.place("lmr.example"));
        let ((marine, analog), (city, master)) =
            (lab.analog(iwf.domain).await, lab.dmr("city", iwf.domain, 3_100_000));
        let node = lab.node(iwf, &format!("{}{marine}{city}{FIRE_PATCH}", mc.peer())).await;
        let (north, south) = (lab.repeater(master, 1).await, lab.repeater(master, 2).await);
        node.reaches("iwf_lmr_link_up lmr=\"city\"", 1).await;
        Self { north, south, analog, mc, iwf, _node: node, lab }
    }

    async fn start_server(&self, tables: &str) -> Node {
        self.lab.node(self.mc, &(self.iwf.peer() + tables)).await
    }

    /// A radio in the north talks. The south and the channel hear all of it, within a second.
    async fn hear_the_north(&self) {
        let (frames, keyed) = (ambe(Clip::Engine), Instant::now());
        self.north.talk(&Talk::group(ENGINE, 101), &frames).await.unwrap();
        let south = within("speech", self.south.next_transmission()).await.unwrap();
        let analog = within("speech", self.analog.next_transmission()).await.unwrap();
        assert_eq!(
            (south.source, south.destination),
            (RadioId(ENGINE), Destination::Talkgroup(Talkgroup(101)))
        );
        assert_heard(Clip::Engine, &played(&south.frames));
        assert_heard(Clip::Engine, &analog.samples);
        let delays = [south.frames[0].0, analog.arrivals[0]].map(|first| first - keyed);
        assert!(delays.iter().all(|delay| *delay < Duration::from_secs(1)), "{delays:?}");
    }
}

#[tokio::test]
async fn while_the_server_is_dead_and_with_its_clients_once_it_is_back() {
    let sites = Sites::new().await;
    sites.hear_the_north().await;
    assert_silent(&sites.north).await;

    let member = format!("{}affiliations = ['{FIRE}']\n", sites.mc.user("ana"));
    let _server = sites.start_server(&format!("{member}[[group]]\nid = '{FIRE}'\n")).await;
    let (returned, ana) = (Instant::now(), sites.mc.client("ana").await);
    let call = loop {
        let outcome = ana.call(ana.request(Participants::Prearranged(id(FIRE)))).await;
        assert!(returned.elapsed() < Duration::from_secs(10), "{outcome:?}");
        match outcome {
            Ok(call) => break call,
            Err(_) => pause(250).await,
        }
    };
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    sites.south.hears(Clip::Dispatcher).await;
    sites.analog.hears(Clip::Dispatcher).await;
    sites.hear_the_north().await;
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn when_the_server_refuses_the_call() {
    let sites = Sites::new().await;
    let server = sites.start_server("").await;
    sites.hear_the_north().await;
    server.logs(&["refused", "status=404"]).await;
}

#[tokio::test]
async fn when_the_server_has_nobody_on_the_group() {
    let sites = Sites::new().await;
    let _server = sites.start_server(&format!("[[group]]\nid = '{FIRE}'\n")).await;
    sites.hear_the_north().await;
}

#[tokio::test]
async fn one_talker_at_a_time() {
    let sites = Sites::new().await;
    let harbour = narrow(Clip::Harbour);
    let interrupt = async {
        pause(300).await;
        sites.analog.talk(&harbour[..8000]).await.unwrap();
    };
    tokio::join!(sites.hear_the_north(), interrupt);
    tokio::join!(assert_silent(&sites.north), assert_silent(&sites.south));

    sites.analog.talk(&harbour).await.unwrap();
    sites.north.hears(Clip::Harbour).await;
    sites.south.hears(Clip::Harbour).await;
}

#[tokio::test]
async fn when_the_call_is_lost_in_mid_speech() {
    let rig = Rig::new(FIRE_PATCH).await;
    let south = rig.lab.repeater(rig.master, 2).await;
    let leg = rig.invite_fire().await;
    let (talk, frames) = (Talk::group(ENGINE, 101), ambe(Clip::Engine));
    let host = async {
        rig.grant(rig.floor_request().await.0, 1);
        pause(600).await;
        rig.mc.leave(leg, ReleaseReason::Shutdown);
    };
    _ = tokio::join!(rig.repeater.talk(&talk, &frames), host);
    assert!(rig.mc.heard(leg).await.unwrap().payloads.len() < frames.len() - 18);

    // The speech may come as two transmissions, but it goes on to its end, and none of it twice.
    let mut heard = Vec::new();
    while !heard.contains(&frames[frames.len() - 1]) {
        let part = within("the rest of the speech", south.next_transmission()).await.unwrap();
        heard.extend(part.frames.into_iter().map(|(_, frame)| frame));
    }
    let missing = frames.iter().filter(|frame| !heard.contains(frame)).count();
    assert!(
        missing <= 9 && heard.len() <= frames.len() + 18,
        "{missing} missing, {} heard",
        heard.len()
    );
}
