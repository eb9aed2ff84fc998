//! No detail of a request or of the network costs an emergency call.

use iwf_tests::*;

const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";

#[tokio::test]
async fn a_group_call_that_is_both_an_emergency_and_a_broadcast_reaches_the_radios() {
    let setup = Rig::with_peer(FIRE_PATCH).await;
    let invite = Invite::default()
        .with_elements(
            "<emergency-ind type=\"Normal\"><mcpttBoolean>true</mcpttBoolean></emergency-ind>\
             <broadcast-ind>true</broadcast-ind>",
        )
        .with(">adhoc<", ">prearranged<")
        .with("3100102@", "iwf@")
        .with("adhoc-9@", "fire@");
    assert_response(&invite.by_udp(setup.iwf.sip).await, 200, "AMR-WB");
    let (_, status) = setup.node.api("GET", "status", "").await;
    assert_eq!(status["calls"][0]["urgency"], "emergency");
}

/// TS 24.379 F.3 allows both.
#[tokio::test]
async fn coordinates_that_are_empty_or_encrypted_are_passed_over() {
    let cipher = "<EncryptedData xmlns=\"http://www.w3.org/2001/04/xmlenc#\">\
        <CipherData><CipherValue>c2VjcmV0</CipherValue></CipherData></EncryptedData>";
    for (kind, value) in [("Normal", ""), ("Encrypted", cipher)] {
        let setup = Rig::with_peer("").await;
        let report = format!(
            "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\">\
             <Report ReportType=\"Emergency\"><CurrentLocation><CurrentCoordinate>\
             <longitude type=\"{kind}\">{value}</longitude><latitude type=\"{kind}\">{value}</latitude>\
             </CurrentCoordinate></CurrentLocation></Report></location-info>"
        );
        let emergency = "<anyExt><adhoc-emergency-ind>true</adhoc-emergency-ind></anyExt>";
        let invite = Invite::default()
            .with("</mcptt-Params>", &format!("{emergency}</mcptt-Params>"))
            .with_part(LOCATION, &report);
        assert_response(&invite.by_udp(setup.iwf.sip).await, 200, "AMR-WB");
        let (_, status) = setup.node.api("GET", "status", "").await;
        assert_eq!(status["calls"][0]["urgency"], "emergency", "{kind}");
    }
}

/// Linux drops a SYN in silence, as a firewall does, once a listener's queue is full.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_client_behind_a_firewall_that_swallows_tcp_is_invited_within_a_second() {
    use std::time::{Duration, Instant};

    use iwf_tests::sim::{Tap, station::Station};
    use mcptt_core::flow::{CallType, Participants};
    use tokio::net::{TcpSocket, TcpStream, UdpSocket};

    let desk = format!("[[user]]\nid = 'sip:desk@lmr.example'\npassword = '{PASSWORD}'\n");
    let setup = Rig::with_client(&desk).await;
    let (outside, inside) = (setup.rig.address(), setup.rig.address());
    let tcp = TcpSocket::new_v4().unwrap();
    tcp.set_reuseaddr(true).unwrap();
    tcp.bind(outside).unwrap();
    let _listener = tcp.listen(0).unwrap();
    let _filler = TcpStream::connect(outside).await.unwrap();
    let udp = UdpSocket::bind(outside).await.unwrap();
    let mut longest = 0;
    let firewall = async {
        let mut datagram = [0; 8192];
        while let Ok((length, from)) = udp.recv_from(&mut datagram).await {
            let to = if from == inside { setup.iwf.sip } else { inside };
            longest = longest.max(if to == inside { length } else { 0 });
            udp.send_to(&datagram[..length], to).await.unwrap();
        }
    };
    let call = async {
        let mut settings = McSystem { sip: outside, ..setup.iwf }.client_settings("desk");
        settings.listen = inside;
        let desk = Station::start(settings, Tap::default()).await.unwrap();
        let mut request = setup.ana.request(Participants::List(vec![desk.id().clone()]));
        request.options.call_type = CallType::Emergency;
        let started = Instant::now();
        setup.ana.call(request).await.unwrap();
        started.elapsed()
    };
    let took = tokio::select! {
        () = firewall => panic!("the firewall's socket failed"),
        took = call => took,
    };
    assert!(longest > 1300, "an INVITE of {longest} bytes is not one for TCP");
    assert!(took < Duration::from_secs(1), "{took:?}");
}
