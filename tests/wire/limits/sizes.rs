//! What is too large is refused quickly, with the reason, by a node whose memory is capped.

use std::{fs::File, time::Instant};

use iwf_tests::{sim::station::Event, *};
use mcptt_core::flow::{GetUserlist, Message};

const MEMORY_CAP: &str = "ulimit -d 65536";
/// The most that one refusal may take. Without its limit, each of these inputs takes far longer.
const MAX_SECONDS: f64 = 2.0;

#[tokio::test]
async fn each_size_limit_has_its_refusal() {
    let rig = Rig::new().await;
    let (iwf, mc) = (rig.system("lmr.example"), rig.system("mc.example"));
    let (city, _) = rig.dmr_table("city", iwf.domain, 3_100_000);
    let (config, ops) =
        rig.configure(iwf, &format!("{}may_originate = true\n{city}", mc.peer_table()));
    let log = File::create(config.with_extension("log")).unwrap();
    let node = Node::start_after(MEMORY_CAP, log.into(), config, ops).await;

    let invite = Invite::default();
    let request = invite
        .with("mcptt-calling-group-id", "unused")
        .with("mcptt-request-uri", "unused")
        .with("Max-Forwards", "Accept-Contact: *;+g.3gpp.mcptt;+g.3gpp.icsi-ref\r\nMax-Forwards");
    let criteria = |text: String| {
        request.with_elements(&format!(
            "<anyExt><call-participants-criterias>{text}</call-participants-criterias></anyExt>"
        ))
    };
    let entries: String =
        (0..5000).map(|n| format!("<entry uri='sip:{n}@lmr.example'/>")).collect();
    let list = format!(
        "--b\r\nContent-Type: application/resource-lists+xml\r\n\r\n<resource-lists><list>{entries}</list></resource-lists>\r\n--b--"
    );
    let attributes: String = (0..20_000).map(|n| format!(" a{n}=''")).collect();
    let header =
        |lines: String| invite.with("Content-Type: multi", &format!("{lines}Content-Type: multi"));
    // The node's CPU time, where it is known, does not depend on how busy the machine is.
    let started = Instant::now();
    let seconds = async || {
        let cpu_time = node.process_metric("process_cpu_seconds_total").await;
        cpu_time.unwrap_or(started.elapsed().as_secs_f64())
    };
    for (input, status, says) in [
        (invite.with_elements(&" ".repeat(256 * 1024)), 513, "size limit"),
        (header("X: y\r\n".repeat(30_000)), 400, "size limit"),
        (header(format!("X: {}\r\n", "y".repeat(200_000))), 400, "size limit"),
        (
            invite.with("--b--", &("--b\r\n\r\nx\r\n".repeat(20_000) + "--b--")),
            400,
            "too many body parts",
        ),
        (invite.with_elements(&"<x>".repeat(80_000)), 400, "nested too deeply"),
        (invite.with_elements(&format!("<x{attributes}/>")), 400, "too many attributes"),
        (
            invite.with("sip:ana@", &format!("sip:{}@", "a".repeat(200_000))),
            400,
            "mcptt-calling-user-id",
        ),
        (request.with("--b--", &list), 403, "189 maximum number"),
        (criteria("a,".repeat(100_000)), 403, "term 65: too many terms"),
        (criteria("a".repeat(200_000)), 403, "term 1: it is too long"),
    ] {
        let before = seconds().await;
        let response = input.send_on(&mut connect_from(1, iwf.sip).await).await.expect(says);
        assert_response(&response, status, says);
        let took = seconds().await - before;
        assert!(took < MAX_SECONDS && response.len() < 2000, "{says}: {took} s");
    }
    node.wait_for_metric("iwf_refusals_total", 10).await;
    node.wait_until_idle().await;
}

#[tokio::test]
async fn a_userlist_too_long_for_one_message_comes_in_several() {
    let rig = Rig::new().await;
    let (iwf, mc) = (rig.system("lmr.example"), rig.system("mc.example"));
    let rows: String = (0..8000).map(|n| format!("{},fire\n", 3_100_000 + n)).collect();
    rig.write("roster.csv", format!("radio_id,role\n{rows}"));
    let city = rig.dmr_table("city", iwf.domain, 3_100_000).0.replace("3100999", "3109999");
    let tables =
        format!("{}criteria = true\n{city}[roster]\nfile = 'roster.csv'\n", mc.peer_table());
    let _node = rig.node(iwf, &tables).await;
    let host = mc.scripted_peer(iwf).await;

    let request = GetUserlist::new(id("sip:all@mc.example"), "role=fire".to_owned());
    host.tell(Message::GetUserlist(request)).await.unwrap().unwrap();
    let mut users = std::collections::BTreeSet::new();
    while users.len() < 8000 {
        let pick = |event: &Event| match event {
            Event::Message(Message::UserlistResponse(list, _) | Message::AddUsers(list)) => {
                Some(list.users.clone())
            }
            _ => None,
        };
        users.extend(host.next("more of the userlist", pick).await.unwrap());
    }
    assert_eq!(users.last(), Some(&radio(3_107_999)));
}
