//! The main job: a client of one node calls a DMR radio and an analog channel behind another.

use iwf_tests::{sim::repeater::Talk, *};
use lmr_adapters::{Destination, RadioId, Talkgroup};
use mcptt_core::flow::Participants;

#[tokio::test]
async fn each_hears_each_other_once_and_knows_who_talks() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (marine, analog) = rig.analog_channel(iwf.domain).await;
    let ((city, city_master), (port, port_master)) = (
        rig.dmr_table("city", iwf.domain, 3_100_000),
        rig.dmr_table("port", iwf.domain, 3_200_000),
    );
    let ana_on_radios = "\n[[user]]\nid = 'sip:ana@mc.example'\nname = 'Dispatch'\nradio_ids = { city = 3109001 }\n";
    let tables =
        format!("{}{marine}{city}{port}default_radio_id = 42\n{ana_on_radios}", mc.peer_table());
    let nodes = [
        rig.node(mc, &(iwf.peer_table() + &mc.user_table("ana"))).await,
        rig.node(iwf, &tables).await,
    ];
    let (city, port, ana) = (
        rig.repeater(city_master, 1).await,
        rig.repeater(port_master, 2).await,
        mc.client("ana").await,
    );
    nodes[1].wait_for_metric("iwf_lmr_link_up", 3).await;

    let call = ana
        .call(ana.request(Participants::List(vec![
            radio(ENGINE),
            radio(3_200_007),
            radio("marine"),
        ])))
        .await
        .unwrap();
    nodes[1].wait_for_metric("iwf_talkgroups_leased", 2).await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let heard = within("speech", city.next_transmission()).await.unwrap();
    assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;
    assert_eq!(
        (heard.source, heard.destination),
        (RadioId(3_109_001), Destination::Talkgroup(Talkgroup(9001)))
    );
    assert!(heard.header && heard.terminator);
    assert_eq!(heard.alias.as_deref(), Some("Dispatch"));
    let heard = within("speech", port.next_transmission()).await.unwrap();
    assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;
    assert_eq!(heard.source, RadioId(42));
    analog.hears(Clip::Dispatcher).await;

    for (site, other, talker) in [(&city, &port, ENGINE), (&port, &city, 3_200_007)] {
        site.talk(&Talk::group(talker, 9001), &ambe(Clip::Engine)).await.unwrap();
        let heard = ana.heard(call.leg).await.unwrap();
        assert_heard(Clip::Engine, &heard.samples()).await;
        assert_eq!(heard.talker, Some(radio(talker)));
        other.hears(Clip::Engine).await;
        analog.hears(Clip::Engine).await;
    }
    analog.talk(&narrow(Clip::Harbour)).await.unwrap();
    (&ana, call.leg).hears(Clip::Harbour).await;
    city.hears(Clip::Harbour).await;
    port.hears(Clip::Harbour).await;

    let client = (&ana, call.leg);
    tokio::join!(
        assert_silent(&city),
        assert_silent(&port),
        assert_silent(&analog),
        assert_silent(&client)
    );
    ana.release(&call);
    for node in &nodes {
        node.wait_until_idle().await;
    }
    let again = ana.call(ana.request(Participants::Group(call.group))).await.unwrap_err();
    assert!(again.to_string().starts_with("404 163"), "{again}");
}
