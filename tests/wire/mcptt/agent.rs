//! An MCPTT client or server whose requests and bodies are written out by hand.

use std::cell::Cell;

use iwf_tests::*;

pub(super) const FOR_EVER: &str = "Expires: 4294967295";
pub(super) const PRESENCE: &str = "Event: presence";
pub(super) const MULTIPART: &str = "Content-Type: multipart/mixed;boundary=b";
pub(super) const OPS: &str = "sip:ops@lmr.example";
pub(super) const OPS_GROUP: &str = "\n[[group]]\nid = 'sip:ops@lmr.example'\n";
const TAGS: &str = "+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

pub(super) fn part(subtype: &str, content: &str) -> String {
    format!("--b\r\nContent-Type: application/{subtype}\r\n\r\n{content}\r\n")
}

pub(super) fn body(parts: &[String]) -> String {
    if parts.is_empty() { String::new() } else { parts.concat() + "--b--\r\n" }
}

/// AMR-WB, and floor control if it is wanted, at ports where nobody listens.
pub(super) fn sdp(payload_type: u8, floor: bool) -> String {
    let floor = if floor { "m=application 11 udp MCPTT\r\n" } else { "" };
    let text = format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
         m=audio 8 RTP/AVP {payload_type}\r\na=rtpmap:{payload_type} AMR-WB/16000/1\r\n{floor}"
    );
    part("sdp", &text)
}

/// An mcptt-info body with these elements. Their values say which wrapper they need.
pub(super) fn info(elements: &[(&str, &str)]) -> String {
    let element = |&(name, value): &(&str, &str)| match value {
        "true" | "false" => format!("<{name}><mcpttBoolean>{value}</mcpttBoolean></{name}>"),
        _ if value.starts_with("sip:") => format!("<{name}><mcpttURI>{value}</mcpttURI></{name}>"),
        _ => format!("<{name}>{value}</{name}>"),
    };
    let elements: String = elements.iter().map(element).collect();
    let xml = format!(
        "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>{elements}</mcptt-Params></mcpttinfo>"
    );
    part("vnd.3gpp.mcptt-info+xml", &xml)
}

/// The mcptt-info with which a server asks the owner of `entity` about `user`.
pub(super) fn about(entity: &str, user: &str) -> String {
    info(&[("mcptt-request-uri", entity), ("mcptt-calling-user-id", user)])
}

pub(super) fn list(user: &str) -> String {
    let namespace = "urn:ietf:params:xml:ns:resource-lists";
    let xml = format!(
        "<resource-lists xmlns='{namespace}'><list><entry uri='{user}'/></list></resource-lists>"
    );
    part("resource-lists+xml", &xml)
}

/// A presence document with the prefixes `a` for affiliations and `f` for aliases.
pub(super) fn pidf(entity: &str, tuple: &str, status: &str, last: &str) -> String {
    let xml = format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:a='urn:3gpp:ns:mcpttPresInfo:1.0' \
         xmlns:f='urn:3gpp:ns:mcpttPresInfoFA:1.0' entity='{entity}'>\
         <tuple id='{tuple}'><status>{status}</status></tuple>{last}</presence>"
    );
    part("pidf+xml", &xml)
}

pub(super) struct Agent {
    pub party: Party,
    pub id: String,
    serial: Cell<u32>,
}

impl Agent {
    /// The server of `place`, as a peer of `node`.
    pub(super) async fn server(place: Place, node: Place) -> Self {
        let (party, id) = (Party::at(place.sip, node).await, format!("sip:iwf@{}", place.domain));
        Self { party, id, serial: Cell::new(0) }
    }

    /// A registered client of `lmr.example`. `is_mcptt` says whether its Contact has the tags.
    pub(super) async fn client(node: Place, name: &str, is_mcptt: bool) -> Self {
        let party = Party::at(([127, 0, 0, 2], 0).into(), node).await;
        let client = Self { party, id: radio(name).to_string(), serial: Cell::new(0) };
        let contact = if is_mcptt { client.contact() } else { client.party.contact() };
        assert_eq!(client.party.register(&client.id, name, &[&contact]).await.kind(), "200");
        client
    }

    pub(super) fn contact(&self) -> String {
        format!("{};{TAGS}", self.party.contact())
    }

    /// The Contact of a host. It is also the session identity.
    pub(super) fn focus(&self) -> String {
        format!("Contact: <sip:session-7@{}>;{TAGS};isfocus", self.party.address())
    }

    fn text(
        &self,
        method: &str,
        [from, to, call]: [&str; 3],
        fields: &[&str],
        parts: &[String],
    ) -> String {
        let (at, serial) = (self.party.address(), self.serial.replace(self.serial.get() + 1) + 1);
        let has_contact = fields.iter().any(|field| field.starts_with("Contact"));
        let contact = (!has_contact).then(|| self.contact());
        let fields = fields.iter().copied().chain(contact.as_deref());
        let fields = fields.chain((!parts.is_empty()).then_some(MULTIPART));
        let (fields, body) =
            (fields.map(|it| format!("{it}\r\n")).collect::<String>(), body(parts));
        format!(
            "{method} sip:iwf@lmr.example SIP/2.0\r\nVia: SIP/2.0/UDP {at};branch=z9hG4bKa{serial}\r\n\
             From: {from}\r\nTo: {to}\r\nCall-ID: {call}\r\nCSeq: {serial} {method}\r\n\
             Accept-Contact: *;{TAGS}\r\n{fields}Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
    }

    /// A request outside any dialog.
    pub(super) fn write(&self, method: &str, fields: &[&str], parts: &[String]) -> String {
        let call = format!("{}-{}", self.party.address().port(), self.serial.get());
        self.text(
            method,
            [&format!("<{}>;tag=a", self.id), "<sip:iwf@lmr.example>", &call],
            fields,
            parts,
        )
    }

    /// Sends a request outside any dialog, and gives its final response.
    pub(super) async fn ask(&self, method: &str, fields: &[&str], parts: &[String]) -> Text {
        self.party.exchange(self.write(method, fields, parts)).await
    }

    /// Makes a call, which must be answered, and acknowledges that.
    pub(super) async fn call(&self, fields: &[&str], parts: &[String]) -> Text {
        let success = self.ask("INVITE", fields, parts).await;
        assert_eq!(success.kind(), "200", "{success:?}");
        self.acknowledge(&success).await;
        success
    }

    pub(super) async fn acknowledge(&self, success: &Text) {
        let cseq = success.field("CSeq").replace("INVITE", "ACK");
        self.party.send(&self.party.in_dialog(success, &cseq, &[])).await;
    }

    /// Sends a request in the dialog that began with `first`: the node's request, or its response.
    pub(super) async fn ask_in(
        &self,
        first: &Text,
        method: &str,
        fields: &[&str],
        parts: &[String],
    ) -> Text {
        let [from, to, call] = ["From", "To", "Call-ID"].map(|name| first.field(name));
        let own = format!("{to};tag=party");
        let dialog =
            if first.0.starts_with("SIP/") { [from, to, call] } else { [&own, from, call] };
        self.party.exchange(self.text(method, dialog, fields, parts)).await
    }

    /// Answers the node's next request of this method, and gives it.
    pub(super) async fn answer(&self, method: &str, status: u16, fields: &[&str]) -> Text {
        let request = self.party.next(method).await;
        self.party.respond(&request, status, &[fields, &[&self.contact()]].concat()).await;
        request
    }

    /// As host: accepts the node's next INVITE with these further bodies, and gives it.
    pub(super) async fn accept(&self, parts: &[String]) -> Text {
        let invite = self.party.next("INVITE").await;
        let body = body(&[&[sdp(96, true)], parts].concat());
        self.party.respond_with(&invite, 200, &[&self.focus(), MULTIPART], &body).await;
        invite
    }

    /// Subscribes to the presence event package, and gives the first NOTIFY.
    pub(super) async fn subscribe(&self, parts: &[String]) -> Text {
        let response = self.ask("SUBSCRIBE", &[PRESENCE, FOR_EVER], parts).await;
        assert_eq!(response.kind(), "200", "{response:?}");
        self.notified().await
    }

    pub(super) async fn notified(&self) -> Text {
        self.answer("NOTIFY", 200, &[]).await
    }

    /// A client publishes that its user is affiliated to `group` alone.
    pub(super) async fn affiliate(&self, group: &str) -> Text {
        let affiliation = format!("<a:affiliation group='{group}'/>");
        let document = pidf(&self.id, "urn:uuid:7", &affiliation, "<a:p-id>first</a:p-id>");
        self.ask("PUBLISH", &[PRESENCE, FOR_EVER], &[document]).await
    }
}

/// The node `lmr.example` with the clients Cem and Dan. `more` follows Dan's table.
pub(super) async fn node_with_clients(lab: &Lab, more: &str) -> (Node, Place) {
    let place = lab.place("lmr.example");
    (lab.node(place, &format!("{}{}{more}", place.user("cem"), place.user("dan"))).await, place)
}
