//! A relayed listener gets speech as it asks for it (RFC 4867 4.3.1 and 8.1).

use iwf_tests::{raw::*, *};

#[tokio::test]
async fn packets_keep_to_its_maxptime_and_modes_to_its_request() {
    let setup = Rig::with_raw_peer(&[]).await;
    let (mut ana, mut ben) = (setup.leg().await, setup.leg().await);
    let (offer, answer) = (ana.sdp(), ben.sdp_with("a=ptime:20", "a=ptime:60\r\na=maxptime:40"));
    tokio::join!(ana.call_ben(&offer), ben.accept(&answer));
    ana.ack("").await;
    ana.take_floor().await;
    let talk = async |packets: std::ops::Range<u16>| {
        for n in packets {
            ana.send_rtp(&ana.speech, n, u32::from(n) * 5, &amr_wb_payload(5)).await;
            pause(100).await;
        }
        drain(&ben.speech).await
    };
    let heard = talk(0..10).await;
    assert!(
        heard
            .iter()
            .all(|packet| [amr_wb_payload(2), amr_wb_payload(1)].contains(&packet[12..].to_vec()))
    );
    assert_eq!(heard.iter().map(|packet| (packet.len() - 13) / 33).sum::<usize>(), 50);

    // No data, and a request for 6.60 kbit/s, whose frames take 17 octets.
    ben.send_rtp(&ben.speech, 0, 0, &[0x00, 0x7C]).await;
    setup.node.wait_for_metric("iwf_rtp_packets_total direction=\"received\"", 11).await;
    let heard = talk(10..20).await;
    let is_slow =
        |packet: &&Vec<u8>| packet.len() == 12 + 3 + 2 * 17 && packet[13..15] == [0x84, 4];
    assert!(heard.iter().filter(is_slow).count() >= 25, "{heard:?}");
    assert!(heard.iter().all(|packet| packet[13] & 0x78 == 0));
}
