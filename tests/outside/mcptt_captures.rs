//! What the MCOP client sent in recorded sessions, replayed at a running node. Every address and
//! port is rewritten to a socket of the test.

use std::collections::BTreeMap;

use iwf_tests::*;
use tokio::net::UdpSocket;

use crate::shared_data;

const FIRE_1: &str = "sip:fire-1@mc.example";

/// The messages of a recording, which has bare line feeds and a line of dashes before each.
fn recording(name: &str) -> Vec<SipText> {
    let text = std::fs::read_to_string(shared_data(&format!("mcptt/{name}.txt"))).unwrap();
    // Two responses that one read from TCP gave stand under one such line.
    let text = text.replace("\nSIP/2.0 200 OK", "\n---- \nSIP/2.0 200 OK");
    let messages = text.strip_prefix("---- ").unwrap().split("\n---- ");
    messages.filter_map(|message| Some(SipText(message.split_once('\n')?.1.to_owned()))).collect()
}

fn is_response(message: &SipText) -> bool {
    message.0.starts_with("SIP/")
}

fn with_field(message: &SipText, name: &str, value: &str) -> SipText {
    let old = format!("\n{name}: {}\n", message.field(name));
    SipText(message.0.replacen(&old, &format!("\n{name}: {value}\n"), 1))
}

/// A recorded client.
struct Client {
    party: RawSip,
    /// Stands for all its media ports.
    media: UdpSocket,
    nonce: String,
}

impl Client {
    /// `message` as it goes on the wire from here, by UDP.
    fn rewrite(&self, message: &SipText) -> String {
        let (own, media) = (self.party.address(), self.media.local_addr().unwrap().port());
        let with_own_port = |line: &str| match line.split_once(' ') {
            Some((kind @ ("m=audio" | "m=application"), rest)) => {
                format!("{kind} {media} {}", rest.split_once(' ').unwrap().1)
            }
            _ => ["127.0.0.1:6001", "127.0.0.1:55625"]
                .iter()
                .fold(line.to_owned(), |line, old| line.replace(old, &own.to_string())),
        };
        let lines: Vec<_> = message.0.lines().map(with_own_port).collect();
        let text = lines.join("\r\n").replace("transport=tcp", "transport=udp") + "\r\n\r\n";
        let text = if is_response(message) { text } else { text.replace("/TCP ", "/UDP ") };
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        let body =
            if body.trim().is_empty() { String::new() } else { format!("{}\r\n", body.trim_end()) };
        let fields = head.split("\r\n").filter(|line| !line.starts_with("Content-Length"));
        format!(
            "{}\r\nContent-Length: {}\r\n\r\n{body}",
            fields.collect::<Vec<_>>().join("\r\n"),
            body.len()
        )
    }

    /// The recorded answer to a challenge, with its algorithm's name, for the node's own nonce.
    fn answer_challenge(&self, register: &SipText) -> SipText {
        let recorded = |name| register.digest("Authorization", name);
        let user = recorded("username");
        let nonces = [self.nonce.as_str(), recorded("nc"), recorded("cnonce")];
        let response =
            md5_digest([user, "mc.example", PASSWORD], nonces, ["REGISTER", register.uri()]);
        let text = register.0.replace(recorded("nonce"), &self.nonce);
        SipText(text.replace(recorded("response"), &response))
    }
}

struct Replay {
    clients: BTreeMap<&'static str, Client>,
    /// By the recorded Call-ID: the node's final response to an INVITE, or its own latest request.
    dialogs: BTreeMap<String, SipText>,
    /// The method and the final status of each request but ACK.
    outcomes: Vec<String>,
    node: Node,
    _partner: Node,
    _rig: Rig,
}

impl Replay {
    async fn new() -> Self {
        let rig = Rig::new().await;
        let (mc, iwf) = (rig.system("mc.example"), rig.system("lmr.example"));
        let group = format!("\n[[group]]\nid = '{FIRE_1}'\n");
        let node = rig
            .node(
                mc,
                &[iwf.peer_table(), mc.user_table("ana"), mc.user_table("ben"), group].concat(),
            )
            .await;
        let (marine, _) = rig.analog_channel(iwf.domain).await;
        let patch = "[[group]]\nid = 'sip:patch@lmr.example'\ntalkgroups = [{ lmr = 'marine' }]";
        let _partner = rig.node(iwf, &format!("{}{marine}{patch}", mc.peer_table())).await;
        let mut clients = BTreeMap::new();
        for name in ["ana", "ben"] {
            let party = mc.raw_sip().await;
            let media = UdpSocket::bind("127.0.0.1:0").await.unwrap();
            clients.insert(name, Client { party, media, nonce: String::new() });
        }
        Self { clients, dialogs: BTreeMap::new(), outcomes: Vec::new(), node, _partner, _rig: rig }
    }

    /// Plays the clients' side of `messages`, and gives the outcomes of their requests.
    async fn play(&mut self, messages: &[SipText]) -> String {
        for message in messages {
            let own = message.field(if is_response(message) { "To" } else { "From" });
            match self.clients.keys().find(|name| own.starts_with(&format!("<sip:{name}@"))) {
                // The node's answer to a REGISTER names the client on both sides.
                Some(_) if message.field("CSeq").ends_with("REGISTER") && is_response(message) => {}
                Some(&name) if is_response(message) => self.respond(name, message).await,
                Some(&name) => self.request(name, message).await,
                None => {}
            }
        }
        std::mem::take(&mut self.outcomes).join(", ")
    }

    async fn respond(&mut self, name: &str, recorded: &SipText) {
        let (client, call) = (&self.clients[name], recorded.field("Call-ID"));
        let method = recorded.field("CSeq").split_once(' ').unwrap().1;
        if self.dialogs.get(call).is_none_or(|request| request.kind() != method) {
            let is_seen = |it: &SipText| {
                self.dialogs.values().any(|seen| seen.field("Via") == it.field("Via"))
            };
            let request = client.party.find(|it| it.kind() == method && !is_seen(it)).await;
            self.dialogs.insert(call.to_owned(), request);
        }
        let request = &self.dialogs[call];
        let copy = |response, name| with_field(&response, name, request.field(name));
        let response = ["Via", "From", "Call-ID", "CSeq"].into_iter().fold(recorded.clone(), copy);
        client.party.send(&client.rewrite(&response)).await;
    }

    async fn request(&mut self, name: &str, recorded: &SipText) {
        let (client, call) = (&self.clients[name], recorded.field("Call-ID").to_owned());
        if recorded.kind() == "ACK" {
            let is_final = |it: &SipText| is_response(it) && !it.kind().starts_with('1');
            let response =
                client.party.find(|it| is_final(it) && it.field("Call-ID") == call).await;
            self.outcomes.push(format!("INVITE {}", response.kind()));
            self.dialogs.insert(call.clone(), response);
        }
        let request = match self.dialogs.get(&call) {
            Some(first) if is_response(first) => with_field(recorded, "To", first.field("To")),
            Some(first) => {
                let request = with_field(recorded, "To", first.field("From"));
                with_field(&request, "Call-ID", first.field("Call-ID"))
            }
            None if recorded.0.contains("cnonce=") => client.answer_challenge(recorded),
            None => recorded.clone(),
        };
        let text = client.rewrite(&request);
        if !matches!(request.kind(), "INVITE" | "ACK") {
            let response = client.party.exchange(text).await;
            self.outcomes.push(format!("{} {}", request.kind(), response.kind()));
            if let (Some(client), "401") = (self.clients.get_mut(name), response.kind()) {
                client.nonce = response.digest("WWW-Authenticate", "nonce").to_owned();
            }
            return;
        }
        client.party.send(&text).await;
    }
}

#[tokio::test]
#[ignore = "needs the shared recordings"]
async fn a_stock_client_registers_publishes_subscribes_and_reports() {
    let mut replay = Replay::new().await;
    assert_eq!(
        replay.play(&recording("mcop-register-refused")).await,
        "REGISTER 401, REGISTER 200"
    );
    let outcomes = replay.play(&recording("mcop-publish-subscribe-location")).await;
    assert_eq!(outcomes, "PUBLISH 200, SUBSCRIBE 200, PUBLISH 200, MESSAGE 200");

    let ana = &replay.clients["ana"].party;
    ana.respond(&ana.next("NOTIFY").await, 200, &[]).await;
    let notify = ana.find(|it| it.kind() == "NOTIFY" && it.0.contains(FIRE_1)).await;
    assert!(
        notify.0.contains("<tuple id=\"urn:uuid:3c1f6a52-") && notify.0.contains("\"affiliated\"")
    );
    let (_, user) = replay.node.api("GET", "users/sip:ana@mc.example", "").await;
    let degrees = [0, 1].map(|axis| user["location"][axis].as_f64().unwrap().round());
    assert_eq!(degrees, [43.0, -3.0]);
}

#[tokio::test]
#[ignore = "needs the shared recordings"]
async fn two_stock_clients_make_group_private_emergency_and_chat_calls() {
    let mut replay = Replay::new().await;
    let outcomes = replay.play(&recording("mcop-calls")).await;
    let registration = "REGISTER 401, REGISTER 200, ".repeat(2) + "PUBLISH 200, PUBLISH 200, ";
    let calls = "INVITE 200, BYE 200, ".repeat(5);
    assert_eq!(outcomes, registration + &calls + "INVITE 200, PUBLISH 200, INVITE 200");
    assert!(!replay.node.log().contains("refused call="), "{}", replay.node.log());
}

#[tokio::test]
#[ignore = "needs the shared recordings"]
async fn a_stock_client_affiliates_to_a_partners_group_and_calls_it() {
    let mut replay = Replay::new().await;
    replay.play(&recording("mcop-register-refused")).await;
    // The other server had taken its REGISTER without a challenge.
    let mut messages = recording("vectorcore-stock");
    messages.retain(|message| message.kind() != "REGISTER");
    assert_eq!(replay.play(&messages).await, "PUBLISH 200, PUBLISH 200, INVITE 200");
    replay.node.wait_for_participants(&[id("sip:ana@mc.example")]).await;
}
