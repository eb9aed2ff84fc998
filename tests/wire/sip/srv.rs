//! A peer that is found by its SRV records, in a DNS server of the test's own.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use tokio::net::UdpSocket;

use super::*;

const A: u8 = 1;
const SRV: u8 = 33;

/// Each record's name, type and data. With none, every query gets SERVFAIL.
type Zone = Arc<Mutex<Vec<(Vec<u8>, u8, Vec<u8>)>>>;

fn encoded(name: &str) -> Vec<u8> {
    let labels = name.split('.').chain([""]);
    labels.flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat()).collect()
}

/// Publishes each server, by its priority and address, for SIP over UDP.
fn publish(zone: &Zone, servers: &[(u16, SocketAddr)]) {
    let records = servers.iter().flat_map(|(priority, address)| {
        let target = encoded(&format!("server-{}.mc.example", address.port()));
        let data = [*priority, 1, address.port()].map(u16::to_be_bytes).concat();
        let service = (encoded("_sip._udp.mc.example"), SRV, [data, target.clone()].concat());
        [service, (target, A, vec![127, 0, 0, 1])]
    });
    *zone.lock().unwrap() = records.collect();
}

/// RFC 1035 4.1.
async fn serve(socket: UdpSocket, zone: Zone) {
    let mut query = [0; 512];
    while let Ok((_, client)) = socket.recv_from(&mut query).await {
        let end = 13 + query[12..].iter().position(|&byte| byte == 0).unwrap();
        let (name, kind) = (query[12..end].to_ascii_lowercase(), query[end + 1]);
        let zone = zone.lock().unwrap().clone();
        let found: Vec<_> = zone.iter().filter(|it| it.0 == name && it.1 == kind).collect();
        let code = if zone.is_empty() { 2 } else { 0 };
        let counts = [0, 1, 0, found.len() as u8, 0, 0, 0, 0];
        let mut response =
            [&query[..2], &[0x85, 0x80 | code], &counts, &query[12..end + 4]].concat();
        for (_, _, data) in found {
            response.extend([0xC0, 12, 0, kind, 0, 1, 0, 0, 0, 60, 0, data.len() as u8]);
            response.extend(data);
        }
        socket.send_to(&response, client).await.unwrap();
    }
}

async fn addresses(node: &Node) -> Vec<SocketAddr> {
    let (_, status) = node.api("GET", "status", "").await;
    let known = status["peers"][0]["addresses"].as_array().unwrap().iter();
    known.map(|known| id(known["address"].as_str().unwrap())).collect()
}

#[tokio::test]
async fn its_servers_are_tried_by_priority_followed_as_they_change_and_kept_while_dns_fails() {
    let (zone, dns) = (Zone::default(), UdpSocket::bind("127.0.0.1:0").await.unwrap());
    let keys = format!("dns_servers = ['{}']\nresolve_interval = '1s'", dns.local_addr().unwrap());
    tokio::spawn(serve(dns, zone.clone()));
    let setup =
        Rig::with_raw_peer(&[("[sip]", &keys), ("[[peer]]", "probe_interval = '1h'")]).await;
    let (first, second) = (RawSip::bind(setup.rig.address(), setup.iwf).await, &setup.mc);
    publish(&zone, &[(20, second.address()), (10, first.address())]);
    setup.node.edit(&second.address().to_string(), "mc.example");
    setup.node.reload().await;
    assert_eq!(addresses(&setup.node).await, [first.address(), second.address()]);

    let _ana = setup.call("sip:ben@mc.example").await;
    let invite = first.next("INVITE").await;
    first.respond(&invite, 503, &[]).await;
    assert_eq!(second.next("INVITE").await.field("Call-ID"), invite.field("Call-ID"));

    publish(&zone, &[(20, second.address())]);
    let has_moved = async {
        while addresses(&setup.node).await != [second.address()] {
            pause(100).await;
        }
    };
    within("the new records", has_moved).await;

    publish(&zone, &[]);
    setup.node.wait_for_log(&["the SRV records cannot be looked up"]).await;
    setup.node.reload().await;
    assert_eq!(addresses(&setup.node).await, [second.address()]);

    *zone.lock().unwrap() = vec![(encoded("mc.example"), A, vec![127, 0, 0, 3])];
    setup.node.reload().await;
    assert_eq!(addresses(&setup.node).await, [id("127.0.0.3:5060")]);
}
