//! What the operator is told about traffic that goes no further, and about settings that invite it.

use iwf_tests::{sim::repeater::Talk, *};
use tokio::net::UdpSocket;

fn lines_with(node: &Node, words: &str) -> usize {
    node.log().lines().filter(|line| line.contains(words)).count()
}

#[tokio::test]
async fn a_flood_leaves_one_line_that_names_the_sender_and_the_mend() {
    let (setup, host) = (Rig::with_peer("").await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let hello = [&b"DMRC\0\0\0\x02"[..], &[b' '; 111]].concat();
    for _ in 0..50 {
        host.send_to(&hello, setup.master).await.unwrap();
    }
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"malformed\"", 50).await;
    for _ in 0..3 {
        setup.repeater.talk(&Talk::group(999, 9001), &ambe(Clip::Engine)[..6]).await.unwrap();
    }
    setup.node.wait_for_metric("iwf_lmr_dropped_total cause=\"not_a_member\"", 3).await;
    setup.repeater.call_alert(ENGINE, 77).await.unwrap();

    let sender = host.local_addr().unwrap().to_string();
    setup.node.wait_for_log(&["WARN", "city", &sender, "run DMRGateway"]).await;
    setup.node.wait_for_log(&["city", "radio=999", "widen `radios`"]).await;
    setup.node.wait_for_log(&["radio:77", "[[trigger]]"]).await;
    assert_eq!(["MMDVMHost", "radio=999"].map(|words| lines_with(&setup.node, words)), [1, 1]);
}

#[tokio::test]
async fn a_gateway_in_another_network_is_warned_of_subscriber_1() {
    for (role, more, is_warned) in [
        ("peer", "", true),
        ("openbridge", "", true),
        ("peer", "default_radio_id = 3109000", false),
        ("master", "", false),
    ] {
        let rig = Rig::new().await;
        let system = rig.system("lmr.example");
        let (city, _) = rig.dmr_table("city", system.domain, 3_100_000);
        let link = match role {
            "master" => String::new(),
            _ => format!("role = '{role}'\nremote = '{}'\nrepeater_id = 7", rig.address()),
        };
        let node = rig.node(system, &format!("{city}{link}\n{more}\n")).await;
        node.wait_for_log(&["started"]).await;
        assert_eq!(lines_with(&node, "subscriber 1"), usize::from(is_warned), "{role} {more}");
    }
}
