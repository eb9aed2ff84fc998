//! Bodies as other products write them.

use iwf_tests::*;
use tokio::net::UdpSocket;

#[tokio::test]
async fn a_binary_part_and_a_header_without_its_space_leave_the_other_parts_intact() {
    let setup = Rig::with_peer("").await;
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let binary_part = "--b\r\nContent-Type: application/octet-stream\r\n\
        Content-Disposition: render;handling=optional\r\n\r\n####\r\n";
    let sdp_part = "--b\r\nContent-Type:application/sdp";
    let invite = Invite::default().with(sdp_part, &format!("{binary_part}{sdp_part}"));
    let text = invite.text(socket.local_addr().unwrap());
    let (before, after) = text.split_once("####").unwrap();
    let datagram = [before.as_bytes(), b"\x01\x00\xff\xfe", after.as_bytes()].concat();
    socket.send_to(&datagram, setup.iwf.sip).await.unwrap();

    let mut response = [0; 4096];
    let length = within("a response", socket.recv(&mut response)).await.unwrap();
    let response = String::from_utf8_lossy(&response[..length]);
    assert_response(&response, 200, "a=rtpmap:96 AMR-WB/16000");
    setup.node.wait_for_log(&["joined", "sip:3100102@lmr.example"]).await;
}

#[tokio::test]
async fn amr_wb_is_octet_aligned_if_the_offer_says_so_and_bandwidth_efficient_with_no_fmtp() {
    // RFC 4867 4.3 and 4.4: no mode request, then one good frame of mode 2, which has 253 bits.
    for (fmtp, start, length) in [("a=fmtp:96 octet-align=1\r\n", 0xF0, 34), ("", 0xF1, 33)] {
        let setup = Rig::with_peer("").await;
        let speech = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let invite = Invite::default()
            .with("3100102", "marine")
            .with("audio 9", &format!("audio {}", speech.local_addr().unwrap().port()))
            .with("a=rtpmap", &format!("{fmtp}a=rtpmap"));
        let response = invite.by_udp(setup.iwf.sip).await;
        assert_response(&response, 200, "AMR-WB/16000");
        assert_eq!(response.contains("octet-align=1"), !fmtp.is_empty(), "{response}");

        setup.analog.talk(&narrow(Clip::Harbour)[..1600]).await.unwrap();
        let mut packet = [0; 200];
        let received = within("speech", speech.recv(&mut packet)).await.unwrap();
        assert_eq!((packet[12], received - 12), (start, length), "{fmtp}");
    }
}
