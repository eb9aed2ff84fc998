//! NIST's ISSI traces, replayed at the running gateway with every address rewritten to loopback.

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use iwf_tests::{
    sim::speech::{ALIKE, from_frames, likeness},
    *,
};
use lmr_adapters::{Codec, Frame};
use tokio::net::UdpSocket;

use crate::{fields, from_hex, shared_data};

/// A host of a trace: its address there, and its RFSS name.
type Host = (&'static str, &'static str);

/// What `far` sent to `near` in the first `seconds`: the time of each datagram, whether it is SIP, and its bytes.
fn trace(name: &str, far: Host, near: Host, seconds: u32) -> Vec<(f64, bool, Vec<u8>)> {
    let filter = format!(
        "ip.src == {} && ip.dst == {} && !icmp && udp.srcport != 25001 && frame.time_relative < {seconds}",
        far.0, near.0
    );
    let rows = fields(
        &shared_data(&format!("p25-issi/{name}.pcap")),
        &filter,
        &["frame.time_relative", "sip.CSeq", "udp.payload"],
    );
    rows.iter()
        .map(|row| (row[0].parse().unwrap(), !row[1].is_empty(), from_hex(&row[2])))
        .collect()
}

/// Gives the status of the answer to each request.
async fn replay(
    trace: &[(f64, bool, Vec<u8>)],
    far: Host,
    sip: &UdpSocket,
    gateway: SocketAddr,
) -> Vec<String> {
    let rtp = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (mut statuses, mut to, mut their_rtp) = (Vec::new(), String::new(), 0);
    let (mut due, mut last) = (tokio::time::Instant::now(), trace[0].0);
    for (time, is_sip, bytes) in trace {
        due += Duration::from_secs_f64((time - std::mem::replace(&mut last, *time)).min(1.5));
        tokio::time::sleep_until(due).await;
        if !is_sip {
            rtp.send_to(bytes, ("127.0.0.1", their_rtp)).await.unwrap();
            continue;
        }
        let text = String::from_utf8_lossy(bytes).replace(far.0, "127.0.0.1");
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        let own_port = |line: &str| match line.starts_with("m=audio") {
            true => format!("m=audio {} RTP/AVP 100\r\n", rtp.local_addr().unwrap().port()),
            false => format!("{line}\r\n"),
        };
        let body: String = body.lines().map(own_port).collect();
        assert!(
            body.lines()
                .filter(|line| line.starts_with("c="))
                .all(|line| line.ends_with(" 127.0.0.1")),
            "{body}"
        );
        let head: String = (head.lines())
            .map(|line| match line.split_once(':') {
                Some(("Content-Length", _)) => format!("Content-Length: {}\r\n", body.len()),
                Some(("To", value)) if value.contains("tag=") => format!("{to}\r\n"),
                _ => format!("{line}\r\n"),
            })
            .collect();
        sip.send_to(format!("{head}\r\n{body}").as_bytes(), gateway).await.unwrap();
        while !head.starts_with("ACK") {
            let mut buffer = [0; 4096];
            let length = within("a response", sip.recv(&mut buffer)).await.unwrap();
            let response = String::from_utf8_lossy(&buffer[..length]).into_owned();
            if response.starts_with("SIP/2.0 ") && !response.starts_with("SIP/2.0 1") {
                let line = |start| response.lines().find(|line| line.starts_with(start));
                their_rtp = line("m=audio")
                    .map_or(their_rtp, |line| line.split(' ').nth(1).unwrap().parse().unwrap());
                to = line("To:").unwrap().to_owned();
                statuses.push(response[8..11].to_owned());
                break;
            }
        }
    }
    statuses
}

/// Replays `far` at a gateway in the place of `near`. Ana listens in AMR-WB on an MC node, and gets
/// each of `units` in turn. `home` says whether the gateway is home to `group`.
async fn check(
    trace: &[(f64, bool, Vec<u8>)],
    far: Host,
    near: Host,
    group: u32,
    home: bool,
    units: &[u32],
) {
    let rig = Rig::new().await;
    let (mc, iwf, listen) = (rig.system("mc.example"), rig.system("lmr.example"), rig.address());
    let sip = UdpSocket::bind(rig.address()).await.unwrap();
    let [rfss, system, wacn, _] = near.1.split('.').collect::<Vec<_>>()[..] else {
        panic!("{near:?}")
    };
    let patch = match home {
        true => format!(
            "[[trigger]]\nlmr = 'county'\ntalkgroup = {group}\ninvite = ['sip:ana@mc.example']"
        ),
        false => format!(
            "[[group]]\nid = 'sip:g@mc.example'\ntalkgroups = [{{ lmr = 'county', id = {group} }}]"
        ),
    };
    let county = format!(
        "[[lmr]]\nname = 'county'\nkind = 'p25-issi'\nlisten = '{listen}'\nwacn = 0x{wacn}\nsystem = 0x{system}\nrfss = 0x{rfss}\n\
         rfss_peers = [{{ name = '{}', address = '{}' }}]\ntalkgroup_pool = [7001]\n\
         radios = {{ first = 1, last = 9999, mcptt_id = 'sip:p25-{{id}}@lmr.example' }}\n{patch}\n",
        far.1,
        sip.local_addr().unwrap(),
    );
    let listener = format!(
        "{}{}affiliations = ['sip:g@mc.example']\n[[group]]\nid = 'sip:g@mc.example'\n",
        iwf.peer_table(),
        mc.user_table("ana")
    );
    let _nodes = [rig.node(mc, &listener).await, rig.node(iwf, &(mc.peer_table() + &county)).await];
    let ana = mc.client("ana").await;

    let statuses = replay(trace, far, &sip, listen).await;
    assert_eq!(statuses.into_iter().collect::<BTreeSet<_>>(), ["200".to_owned()].into());
    let call = if units.is_empty() { return } else { ana.invitation().await.unwrap().0 };
    for (unit, said) in units.iter().zip(spurts(trace)) {
        let heard = ana.heard(call.leg).await.unwrap();
        let score = likeness(&said, &heard.samples());
        assert!(
            heard.talker == Some(radio(format!("p25-{unit}"))) && score >= ALIKE,
            "{:?} scores {score}",
            heard.talker
        );
    }
    assert!(spurts(trace).len() >= units.len());
}

/// The speech of a trace, found without the adapter's parser. A pause parts two spurts.
fn spurts(trace: &[(f64, bool, Vec<u8>)]) -> Vec<Vec<i16>> {
    let mut frames = Vec::new();
    for (time, _, packet) in trace.iter().filter(|(_, is_sip, _)| !is_sip) {
        let (headers, mut blocks) = packet[13..].split_at(usize::from(packet[12] & 0x3F) * 4);
        for header in headers.chunks(4) {
            let block = blocks
                .split_off(..usize::from(u16::from_be_bytes([header[2], header[3]]) & 0x3FF))
                .unwrap();
            frames.extend(
                (header[0] & 0x7F == 0)
                    .then(|| (*time, Frame::new(Codec::Imbe, block[1..12].to_vec()))),
            );
        }
    }
    let spurts = frames.chunk_by(|earlier, later| later.0 - earlier.0 < 0.7);
    spurts
        .map(|spurt| {
            from_frames(&spurt.iter().map(|(_, frame)| frame.clone()).collect::<Vec<_>>()).unwrap()
        })
        .collect()
}

const RFSS_2: Host = ("10.0.0.24", "02.ad5.bee07.p25dr");
const RFSS_3: Host = ("10.0.2.25", "03.ad5.bee07.p25dr");
const DEMO_HOME: Host = ("10.1.80.40", "01.002.abcde.p25dr");

#[tokio::test]
#[ignore = "needs tshark and the shared data"]
async fn subnet_test() {
    check(&trace("subnet_test", RFSS_2, RFSS_3, 60), RFSS_2, RFSS_3, 0x333, true, &[0xC9]).await;
}

#[tokio::test]
#[ignore = "needs tshark and the shared data"]
async fn origination_25() {
    check(&trace("origination_25", RFSS_3, RFSS_2, 60), RFSS_3, RFSS_2, 0x333, true, &[0xCC]).await;
}

/// This trace has the SIP of its serving RFSSs, but only the home's speech.
#[tokio::test]
#[ignore = "needs tshark and the shared data"]
async fn all_call_demo() {
    let (name, serving) = ("all_call_demo_issi_only", ("10.10.50.112", "09.002.abcde.p25dr"));
    check(&trace(name, serving, DEMO_HOME, 30), serving, DEMO_HOME, 1, true, &[]).await;
    let serving = ("10.10.56.2", "04.002.abcde.p25dr");
    check(
        &trace(name, DEMO_HOME, serving, 600),
        DEMO_HOME,
        serving,
        1,
        false,
        &[5001, 3001, 3001, 6001, 6001, 2001, 6001, 3001, 5001],
    )
    .await;
}
