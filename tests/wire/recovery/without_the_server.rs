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
struct Setup {
    north: Repeater,
    south: Repeater,
    analog: AnalogChannel,
    mc: McSystem,
    iwf: McSystem,
    _node: Node,
    rig: Rig,
}

impl Setup {
    async fn new() -> Self {
        let rig = Rig::new().await;
        let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
        let ((marine, analog), (city, master)) =
            (rig.analog_channel(iwf.domain).await, rig.dmr_table("city", iwf.domain, 3_100_000));
        let node = rig.node(iwf, &format!("{}{marine}{city}{FIRE_PATCH}", mc.peer_table())).await;
        let (north, south) = (rig.repeater(master, 1).await, rig.repeater(master, 2).await);
        node.wait_for_metric("iwf_lmr_link_up lmr=\"city\"", 1).await;
        Self { north, south, analog, mc, iwf, _node: node, rig }
    }

    async fn start_server(&self, tables: &str) -> Node {
        self.rig.node(self.mc, &(self.iwf.peer_table() + tables)).await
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
        assert_heard(Clip::Engine, &played(&south.frames)).await;
        assert_heard(Clip::Engine, &analog.samples).await;
        let delays = [south.frames[0].0, analog.arrivals[0]].map(|first| first - keyed);
        assert!(delays.iter().all(|delay| *delay < Duration::from_secs(1)), "{delays:?}");
    }
}

#[tokio::test]
async fn while_the_server_is_dead_and_with_its_clients_once_it_is_back() {
    let setup = Setup::new().await;
    setup.hear_the_north().await;
    assert_silent(&setup.north).await;

    let member = format!("{}affiliations = ['{FIRE}']\n", setup.mc.user_table("ana"));
    let server = setup.start_server(&format!("{member}[[group]]\nid = '{FIRE}'\n")).await;
    let returned = Instant::now();
    // The gateway still retransmits the INVITE of the radio's call. If that arrived in Ana's call,
    // it would replace the gateway's leg there and cut her speech.
    server.wait_for_log(&["refused", "status=480"]).await;
    let ana = setup.mc.client("ana").await;
    let call = loop {
        let outcome = ana.call(ana.request(Participants::Prearranged(id(FIRE)))).await;
        assert!(returned.elapsed() < Duration::from_secs(10), "{outcome:?}");
        match outcome {
            Ok(call) => break call,
            Err(_) => pause(250).await,
        }
    };
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    setup.south.hears(Clip::Dispatcher).await;
    setup.analog.hears(Clip::Dispatcher).await;
    setup.hear_the_north().await;
    (&ana, call.leg).hears(Clip::Engine).await;
}

#[tokio::test]
async fn when_the_server_refuses_the_call() {
    let setup = Setup::new().await;
    let server = setup.start_server("").await;
    setup.hear_the_north().await;
    server.wait_for_log(&["refused", "status=404"]).await;
}

#[tokio::test]
async fn when_the_server_has_nobody_on_the_group() {
    let setup = Setup::new().await;
    let _server = setup.start_server(&format!("[[group]]\nid = '{FIRE}'\n")).await;
    setup.hear_the_north().await;
}

#[tokio::test]
async fn one_talker_at_a_time() {
    let setup = Setup::new().await;
    let harbour = narrow(Clip::Harbour);
    let interrupt = async {
        pause(300).await;
        setup.analog.talk(&harbour[..8000]).await.unwrap();
    };
    tokio::join!(setup.hear_the_north(), interrupt);
    tokio::join!(assert_silent(&setup.north), assert_silent(&setup.south));

    setup.analog.talk(&harbour).await.unwrap();
    setup.north.hears(Clip::Harbour).await;
    setup.south.hears(Clip::Harbour).await;
}

#[tokio::test]
async fn when_the_call_is_lost_in_mid_speech() {
    let setup = Rig::with_peer(FIRE_PATCH).await;
    let south = setup.rig.repeater(setup.master, 2).await;
    let leg = setup.invite_fire().await;
    let (talk, frames) = (Talk::group(ENGINE, 101), ambe(Clip::Engine));
    let host = async {
        setup.grant(setup.floor_request().await.0, 1);
        pause(600).await;
        setup.mc.leave(leg, ReleaseReason::Shutdown);
    };
    _ = tokio::join!(setup.repeater.talk(&talk, &frames), host);
    assert!(setup.mc.heard(leg).await.unwrap().payloads.len() < frames.len() - 18);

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
