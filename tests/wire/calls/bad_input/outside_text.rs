//! Text from the network, a repeater, the roster or the API stays text, wherever it goes.

use std::{fs::File, net::SocketAddr, process::Output};

use iwf_tests::*;
use lmr_adapters::dmr_homebrew::{
    RepeaterId, Slots,
    packet::{Config, Packet, login_hash},
};
use mcptt_core::flow::Participants;
use serde_json::{Value, json};
use tokio::{net::UdpSocket, process::Command};

/// Quotes and markup, what steers a terminal, and what some readers take for a line end.
const ONE_LINE: &str = "<a>\"'&\t\x1b[2J\x7f\u{9b}\u{85}\u{2028}\u{202e}z";
/// The same, as far as XML allows, and a forged line.
const IN_XML: &str = "&lt;a>\"'&amp;&#x9b;&#x85;&#x2028;&#13;&#10;Evil: 1";

/// No line is forged, and none holds a control character.
#[track_caller]
fn assert_plain_lines(text: &str) {
    for line in text.lines() {
        assert!(!line.starts_with("Evil") && !line.contains(char::is_control), "{text:?}");
    }
}

#[track_caller]
fn assert_fit_for_a_terminal(text: &str) {
    assert_plain_lines(text);
    assert!(!text.contains(['\r', '\u{2028}', '\u{202e}']), "{text:?}");
}

/// Standard output, then standard error.
async fn iwf(arguments: &[&str]) -> String {
    let mut command = Command::new(binary());
    command.args(arguments).env("IWF_PASSWORD", PASSWORD).kill_on_drop(true);
    let Output { stdout, stderr, .. } = within("iwf to exit", command.output()).await.unwrap();
    String::from_utf8([stdout, stderr].concat()).unwrap()
}

/// Refuses every INVITE, with outside text in each place that has room for some, and accepts the rest.
async fn refuse_slyly(socket: &UdpSocket) -> ! {
    loop {
        let mut datagram = [0; 8192];
        let (length, from) = socket.recv_from(&mut datagram).await.unwrap();
        let request = String::from_utf8_lossy(&datagram[..length]);
        let copied = ["Via:", "From:", "To:", "Call-ID:", "CSeq:"]
            .map(|name| request.lines().find(|line| line.starts_with(name)).unwrap())
            .join("\r\n");
        let quoted = ONE_LINE.replace('"', "\\\"");
        let response = match request.split(' ').next().unwrap() {
            "ACK" => continue,
            "INVITE" => format!(
                "SIP/2.0 403 No\u{9b}\u{202e}\r\n{copied}\r\nWarning: 399 a \"{quoted}\"\r\n\
                 Content-Type: application/vnd.3gpp.mcptt-info+xml\r\n\r\n\
                 <mcpttinfo><req-type>{IN_XML}</req-type></mcpttinfo>"
            ),
            _ => format!("SIP/2.0 200 OK\r\n{copied}\r\nExpires: 600\r\n\r\n"),
        };
        socket.send_to(response.as_bytes(), from).await.unwrap();
    }
}

/// Logs a repeater in whose callsign would start a line.
async fn log_in_slyly(master: SocketAddr) {
    let (socket, id) = (UdpSocket::bind("127.0.0.1:0").await.unwrap(), RepeaterId(7));
    let ask = async |packet: Packet| {
        socket.send_to(&packet.encode(), master).await.unwrap();
        let mut answer = [0; 16];
        let length = within("an answer", socket.recv(&mut answer)).await.unwrap();
        let Some(Packet::Ack(salt)) = Packet::parse(&answer[..length]) else { panic!() };
        salt
    };
    ask(Packet::Key(id, login_hash(ask(Packet::Login(id)).await, PASSWORD))).await;
    let callsign = "\x1b\"\r\nEvil".to_owned();
    let config = Config { callsign, colour_code: 1, position: None, slots: Slots::Both };
    ask(Packet::Config(id, config)).await;
}

/// Sends outside text by every way into a node, checks the SIP and XML that come out, and gives the log.
async fn log_in_format(format: &str) -> String {
    let rig = Rig::new().await;
    let (system, mc) = (rig.system("lmr.example"), rig.system("mc.example"));
    let (city, master) = rig.dmr_table("city", system.domain, 3_100_000);
    let (config, ops) =
        rig.configure(system, &(city + &mc.peer_table() + &system.user_table("ben")));
    let log = File::create(config.with_extension("log")).unwrap().into();
    let node =
        Node::start_after(&format!("export IWF_LOG_FORMAT={format}"), log, config, ops).await;
    let (ben, peer) = (system.client("ben").await, UdpSocket::bind(mc.sip).await.unwrap());

    log_in_slyly(master).await;
    node.wait_for_log(&["repeater logged in", "Evil"]).await;

    let invite = Invite::default().with("Call-ID: ", &format!("Call-ID: {ONE_LINE}"));
    for (good, bad, status, says) in [
        ("m=audio 9", format!("m=audio {ONE_LINE}\rEvil"), 400, "malformed SDP"),
        ("</session-type>", format!("</\nEvil{ONE_LINE}>"), 400, "malformed mcpttinfo"),
        ("sip:3100102@lmr.example", IN_XML.to_owned(), 400, "not a SIP URI"),
        ("3100102", "3200000".to_owned(), 404, "no such user"),
    ] {
        let response = invite.with(good, &bad).by_udp(system.sip).await;
        assert_response(&response, status, says);
        assert_plain_lines(&response);
        let Ok(sip_ua::Message::Response(read)) = sip_ua::Message::parse(response.into()) else {
            panic!("{bad:?}")
        };
        assert_eq!((read.list("Warning").count(), read.warnings().count()), (1, 1), "{bad:?}");
    }

    // A peer's refusal is passed on to the caller.
    let request = ben.request(Participants::List(vec![id("sip:ana@mc.example")]));
    let refusal = tokio::select! {
        outcome = ben.call(request) => outcome.unwrap_err().to_string(),
        _ = refuse_slyly(&peer) => unreachable!(),
    };
    assert_eq!(refusal, format!("403 {}", ONE_LINE.replace(char::is_control, " ")));
    node.wait_for_log(&["not in the call", "[2J"]).await;

    // A host's criteria are passed on to the invitee.
    let criteria = format!("<call-participants-criterias>{IN_XML}</call-participants-criterias>");
    let response = invite.with("3100102", "ben").with_elements(&criteria).by_udp(system.sip).await;
    assert_response(&response, 200, "m=audio");
    assert_plain_lines(response.split("\r\n\r\n").next().unwrap());
    let (_, invitation) = ben.invitation().await.unwrap();
    assert_eq!(invitation.criteria.unwrap(), "<a>\"'&\u{9b}\u{85}\u{2028}\r\nEvil: 1");

    let text = format!("{ONE_LINE}\r\nevil");
    let patch = json!({ "attributes": { &text: &text } }).to_string();
    let (_, user) = node.api("PATCH", "users/sip:3100101@lmr.example", &patch).await;
    assert_eq!(user["attributes"][text.to_lowercase()], text.to_lowercase());
    assert_eq!(http(ops, "DELETE /api/v1/calls/%0AEvil%1B\"", "", "").await.unwrap().0, 401);
    node.wait_for_log(&["without the token", "Evil"]).await;

    node.edit("[system]", "\"\\u001b\\u009b\\nEvil\" = 1\n[system]");
    assert_eq!(node.api("POST", "reload", "").await.0, 422);
    node.wait_for_log(&["not reloaded", "Evil"]).await;
    node.log()
}

#[tokio::test]
async fn in_sip_xml_and_the_text_log() {
    let log = log_in_format("text").await;
    assert_plain_lines(&log);
    assert!(log.lines().all(|line| line.starts_with("20") && !line.contains('\u{2028}')), "{log}");
}

#[tokio::test]
async fn in_the_json_log() {
    let log = log_in_format("json").await;
    assert_plain_lines(&log);
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["callsign"] == "\"Evil"), "{log}");
}

#[tokio::test]
async fn a_name_on_radios_in_records_and_in_the_terminal() {
    let rig = Rig::new().await;
    let cell = ONE_LINE.replace('"', "\"\"");
    rig.write("roster.csv", format!("radio_id,name,role\n{ENGINE},\"{cell}\",\"{cell}\"\n"));
    let more = "name = \"\\u001b\\r\\nEvil\"\n[roster]\nfile = 'roster.csv'\n[records]\nfile = 'calls.jsonl'\n";
    let setup = rig.into_client_setup(more).await;
    let config = setup.node.config.to_str().unwrap();
    let call = setup.call(ENGINE).await.unwrap();
    setup.ana.talk(call.leg, &wide(Clip::Dispatcher)).await.unwrap();
    let heard = within("speech", setup.repeater.next_transmission()).await.unwrap();
    assert_eq!(heard.alias.as_deref(), Some("Evil"));

    let table = iwf(&["status", "--config", config]).await;
    assert_fit_for_a_terminal(&table);
    assert!(table.contains("<a>\"'&") && table.contains("Evil"), "{table}");

    let users = iwf(&["check", "--users", "--config", config]).await;
    assert_fit_for_a_terminal(&users.replace('\t', " "));
    let columns: Vec<_> = users.lines().map(|line| line.split('\t').count()).collect();
    assert_eq!(columns[..2], [4, 4], "{users}");

    // JSON keeps every character, as an escape.
    let status = iwf(&["status", "--json", "--config", config]).await;
    setup.ana.release(&call);
    let records = within("a record", async {
        loop {
            match std::fs::read_to_string(setup.rig.folder().join("calls.jsonl")) {
                Ok(records) if records.ends_with('\n') => break records,
                _ => pause(20).await,
            }
        }
    });
    for (json, users) in [(status, "/calls/0/participants"), (records.await, "/joined")] {
        assert_fit_for_a_terminal(&json);
        let json: Value = serde_json::from_str(&json).unwrap();
        let users = json.pointer(users).unwrap();
        assert_eq!([&users[0]["name"], &users[1]["name"]], [ONE_LINE, "\x1b\r\nEvil"]);
    }

    setup.node.edit("[system]", "\"\\u001b\\u009b\\nEvil\" = 1\n[system]");
    let mistake = iwf(&["check", "--config", config]).await;
    assert_fit_for_a_terminal(&mistake);
    assert!(mistake.contains("Evil: unknown key") && mistake.lines().count() == 1, "{mistake}");
}

#[tokio::test]
async fn a_servers_words_in_the_ladder_of_a_test_call() {
    let rig = Rig::new().await;
    let address = rig.address().to_string();
    let server = UdpSocket::bind(&address).await.unwrap();
    let arguments = ["call", "sip:ana@a", "--user", "sip:ben@a", "--server", &address];
    let output = tokio::select! {
        output = iwf(&arguments) => output,
        _ = refuse_slyly(&server) => unreachable!(),
    };
    assert_fit_for_a_terminal(&output);
    let says = |words: [&str; 2]| output.lines().any(|line| words.iter().all(|w| line.contains(w)));
    assert!(says(["403 No", "Evil: 1"]) && says(["the call failed", "[2J"]), "{output}");
}
