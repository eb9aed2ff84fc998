//! A call through Kamailio and rtpengine, as through a session border controller.

use std::{net::SocketAddr, process::Command};

use iwf_tests::{
    sim::{
        Tap,
        repeater::Talk,
        station::{Station, StationSettings},
    },
    *,
};
use mcptt_core::flow::Flow;

use crate::Daemon;

/// In seconds. rtpengine ends a call that has had no packet for this long; its default is 60.
const TIMEOUT: u64 = 10;

/// Anchors all media in rtpengine. In the group `apart`, RTCP has a port of its own.
const KAMAILIO: &str = r#"#!KAMAILIO
listen=udp:{proxy}
auto_aliases=no
children=1
disable_tcp=yes
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "rr.so"
loadmodule "pv.so"
loadmodule "siputils.so"
loadmodule "textops.so"
loadmodule "rtpengine.so"
modparam("rtpengine", "rtpengine_sock", "udp:{engine}")
request_route {
    if (has_totag()) {
        loose_route();
    } else {
        record_route();
        $du = "sip:{iwf}";
        if ($rd == "mute.example") {
            $du = "sip:{mute}";
        }
    }
    if (is_method("INVITE")) {
        $var(flags) = "";
        if (search_body("sip:apart@")) {
            $var(flags) = "rtcp-mux-demux";
        }
        rtpengine_offer("$var(flags)");
        t_on_reply("answer");
    }
    t_relay();
}
onreply_route[answer] {
    if (status == "200") {
        rtpengine_answer();
    }
}
"#;

/// Starts rtpengine, and then Kamailio at `proxy`.
async fn start_sbc(rig: &Rig, proxy: SocketAddr, iwf: McSystem, mute: McSystem) -> [Daemon; 2] {
    let (engine, [first, last]) = (rig.address(), rig.ports(60));
    let arguments = format!(
        "--config-file=none --table=-1 --interface=127.0.0.1 --foreground --log-stderr --log-level=5 \
         --listen-ng={engine} --port-min={first} --port-max={last} --timeout={TIMEOUT}"
    );
    let rtpengine = Daemon(Command::new("rtpengine").args(arguments.split(' ')).spawn().unwrap());
    pause(2000).await;
    let systems =
        [("{proxy}", proxy), ("{engine}", engine), ("{iwf}", iwf.sip), ("{mute}", mute.sip)];
    let fill = |text: String, (name, at): (&str, SocketAddr)| text.replace(name, &at.to_string());
    let config = rig.write("kamailio.cfg", systems.into_iter().fold(KAMAILIO.to_owned(), fill));
    let mut kamailio = Command::new("kamailio");
    kamailio.args(["-DD", "-E", "-f"]).arg(config).arg("-Y").arg(rig.folder());
    let kamailio = Daemon(kamailio.spawn().unwrap());
    pause(2000).await;
    [kamailio, rtpengine]
}

/// A scripted system sends no RTCP, so only the IWF can keep a call alive. A call between two
/// scripted systems shows that rtpengine does end one that nobody keeps alive.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs kamailio and rtpengine"]
async fn speech_and_floor_control_pass_after_an_idle_time_that_ends_a_call_without_rtcp() {
    let rig = Rig::new().await;
    let [iwf, mc, other, mute] =
        ["lmr.example", "mc.example", "mc.example", "mute.example"].map(|it| rig.system(it));
    let proxy = rig.address();
    let behind_proxy = |system| McSystem { sip: proxy, ..system };
    let ((marine, analog), (city, master)) =
        (rig.analog_channel(iwf.domain).await, rig.dmr_table("city", iwf.domain, 3_100_000));
    let node = rig.node(iwf, &(behind_proxy(mc).peer_table() + &marine + &city)).await;
    let _sbc = start_sbc(&rig, proxy, iwf, mute).await;
    let start = async |settings: StationSettings| Station::start(settings, Tap::default()).await;
    let mc = start(mc.peer_settings(behind_proxy(iwf))).await.unwrap();
    let caller = start(other.peer_settings(behind_proxy(mute))).await.unwrap();
    let callee = start(mute.peer_settings(behind_proxy(other))).await.unwrap();
    let repeater = rig.repeater(master, 310_001).await;
    node.wait_for_metric("iwf_lmr_link_up lmr=\"city\"", 1).await;
    let setup = PeerSetup { node, iwf, mc, repeater, master, analog, rig };

    let muxed = setup.send(setup.invitation("muxed", radio("marine"))).await.unwrap();
    let apart = setup.send(setup.invitation("apart", radio(ENGINE))).await.unwrap();
    let unkept =
        caller.open(Flow::Invitation(setup.invitation("unkept", id("sip:b@mute.example"))));
    let heard_on = callee.invitation().await.unwrap().0.leg;
    caller.response(unkept).await.unwrap().result.unwrap();
    caller.play(&[unkept], 7, &wide(Clip::Harbour)).await.unwrap();
    (&callee, heard_on).hears(Clip::Harbour).await;

    pause(2500 * TIMEOUT).await;
    caller.play(&[unkept], 7, &wide(Clip::Harbour)).await.unwrap();
    assert_silent(&(&callee, heard_on)).await;

    setup.say("sip:ana@mc.example", &[muxed], &wide(Clip::Dispatcher)).await;
    setup.analog.hears(Clip::Dispatcher).await;
    let speech = narrow(Clip::Engine);
    tokio::join!(setup.analog.talk(&speech), setup.arbitrate(0)).0.unwrap();
    (&setup.mc, muxed).hears(Clip::Engine).await;

    let (talk, frames) = (Talk::group(ENGINE, 9001), ambe(Clip::Engine));
    tokio::join!(setup.repeater.talk(&talk, &frames), setup.arbitrate(0)).0.unwrap();
    (&setup.mc, apart).hears(Clip::Engine).await;
    setup.say("sip:ana@mc.example", &[apart], &wide(Clip::Dispatcher)).await;
    setup.repeater.hears(Clip::Dispatcher).await;
    setup.release(&[muxed, apart]).await;
}
