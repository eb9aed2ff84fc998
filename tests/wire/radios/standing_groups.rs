//! Pre-arranged groups that are patched to talkgroups, and private calls.

use iwf_tests::{sim::repeater::Talk, *};
use lmr_adapters::{Destination, RadioId, Talkgroup};
use mcptt_core::flow::{Message, Participants, SessionType};

const ANA_ON_RADIOS: &str =
    "\n[[user]]\nid = 'sip:ana@mc.example'\nradio_ids = { city = 3109001 }\n";

async fn both_sides_start_calls_on(group: &str) {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let ((marine, analog), (city, master)) =
        (rig.analog_channel(iwf.domain).await, rig.dmr_table("city", iwf.domain, 3_100_000));
    let calls = "\n[calls]\nhang_time = '3s'\naffiliation_refresh = '500ms'\n";
    let owned = if group.ends_with("mc.example") {
        format!("\n[[group]]\nid = '{group}'\n")
    } else {
        String::new()
    };
    let patch = format!(
        "\n[[group]]\nid = '{group}'\ntalkgroups = [{{ lmr = 'city', id = 101 }}, {{ lmr = 'marine' }}]\n"
    );
    let mut nodes = vec![
        rig.node(mc, &format!("{}{}{owned}{calls}", iwf.peer_table(), mc.user_table("ana"))).await,
        rig.node(iwf, &format!("{}{marine}{city}{patch}{calls}", mc.peer_table())).await,
    ];
    let repeater = rig.repeater(master, 1).await;
    if !owned.is_empty() {
        // There is nothing to forget until the gateway's first request has been answered.
        let is_affiliated = async || {
            nodes[1].api("GET", "status", "").await.1["affiliations"][0]["state"] == "accepted"
        };
        wait_until("the first affiliation", is_affiliated).await;
    }
    // The owner forgets every affiliation. The other side must repeat its own.
    let owner = usize::from(owned.is_empty());
    let restarted = nodes.remove(owner).crash_and_restart().await;
    nodes.insert(owner, restarted);
    let ana = mc.client("ana").await;
    ana.tell(Message::Affiliations(vec![id(group)])).await.unwrap().unwrap();
    pause(2500).await;
    // A restarted gateway has lost the repeater too, until that logs in again.
    nodes[1].wait_for_metric("iwf_lmr_link_up lmr=\"city\"", 1).await;

    let call = ana.call(ana.request(Participants::Prearranged(id(group)))).await.unwrap();
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let heard = within("speech", repeater.next_transmission()).await.unwrap();
    assert_eq!(heard.destination, Destination::Talkgroup(Talkgroup(101)));
    assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;
    analog.hears(Clip::Dispatcher).await;
    ana.ended(call.leg).await.unwrap();

    repeater.talk(&Talk::group(ENGINE, 101), &ambe(Clip::Engine)).await.unwrap();
    let (call, invitation) = ana.invitation().await.unwrap();
    assert_eq!(
        (invitation.session_type, invitation.caller.id, call.group),
        (SessionType::Prearranged, radio(ENGINE), id(group))
    );
    analog.hears(Clip::Engine).await;
    repeater.talk(&Talk::group(ENGINE + 1, 101), &ambe(Clip::Harbour)).await.unwrap();
    for (talker, said) in [(ENGINE, Clip::Engine), (ENGINE + 1, Clip::Harbour)] {
        let heard = ana.heard(call.leg).await.unwrap();
        assert_heard(said, &heard.samples()).await;
        assert_eq!(heard.talker, Some(radio(talker)));
    }
    for node in &nodes {
        node.wait_until_idle().await;
    }
}

#[tokio::test]
async fn a_group_that_the_mc_system_owns_works_after_its_restart() {
    both_sides_start_calls_on("sip:fire-1@mc.example").await;
}

#[tokio::test]
async fn a_group_that_the_gateway_owns_works_after_its_restart() {
    both_sides_start_calls_on("sip:fire-1@lmr.example").await;
}

#[tokio::test]
async fn private_calls_go_both_ways() {
    let rig = Rig::new().await;
    let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
    let (city, master) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let nodes = [
        rig.node(mc, &(iwf.peer_table() + &mc.user_table("ana"))).await,
        rig.node(iwf, &(mc.peer_table() + &city + ANA_ON_RADIOS)).await,
    ];
    let (repeater, ana) = (rig.repeater(master, 1).await, mc.client("ana").await);
    let to_ana = Talk::private(ENGINE, 3_109_001);

    let call = ana.call(ana.request(Participants::Private(radio(ENGINE)))).await.unwrap();
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let heard = within("speech", repeater.next_transmission()).await.unwrap();
    assert_eq!(
        (heard.source, heard.destination),
        (RadioId(3_109_001), Destination::Radio(RadioId(ENGINE)))
    );
    assert_heard(Clip::Dispatcher, &played(&heard.frames)).await;
    repeater.talk(&to_ana, &ambe(Clip::Engine)).await.unwrap();
    (&ana, call.leg).hears(Clip::Engine).await;
    ana.release(&call);
    nodes[1].wait_until_idle().await;

    repeater.talk(&to_ana, &ambe(Clip::Harbour)).await.unwrap();
    let (call, invitation) = ana.invitation().await.unwrap();
    assert_eq!(
        (invitation.session_type, invitation.caller.id),
        (SessionType::Private, radio(ENGINE))
    );
    (&ana, call.leg).hears(Clip::Harbour).await;
    ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    repeater.hears(Clip::Dispatcher).await;
    ana.release(&call);
    for node in &nodes {
        node.wait_until_idle().await;
    }
}
