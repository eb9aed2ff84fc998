//! What a raw party does as an MCPTT client or server (TS 24.379).

use super::{
    RawSip, SipText,
    bodies::*,
    socket::{TO_TAG, response_text},
};

impl RawSip {
    /// Its Contact field with the MCPTT feature tags.
    pub fn mcptt_contact(&self) -> String {
        format!("{};{TAGS}", self.contact())
    }

    /// Its Contact field as the host of a call. The URI in it is also the session identity.
    pub fn focus(&self) -> String {
        format!("Contact: <sip:session-7@{}>;{TAGS};isfocus", self.address())
    }

    /// A request to the node's PSI. It gets a Contact unless `fields` has one.
    fn mcptt_request_text(
        &self,
        method: &str,
        [from, to, call_id]: [&str; 3],
        fields: &[&str],
        parts: &[String],
    ) -> String {
        let (accept, contact) = (format!("Accept-Contact: *;{TAGS}"), self.mcptt_contact());
        let mut fields = [&[&*accept], fields].concat();
        if !fields.iter().any(|field| field.starts_with("Contact")) {
            fields.push(&contact);
        }
        if !parts.is_empty() {
            fields.push(MULTIPART);
        }
        let cseq = format!("{} {method}", self.serial());
        self.request_text(&self.node.psi(), [from, to, call_id, &cseq], &fields, &body(parts))
    }

    /// The text of an MCPTT request outside any dialog, with these body parts.
    pub fn write(&self, method: &str, fields: &[&str], parts: &[String]) -> String {
        let (from, to) = (format!("<{}>;tag=a", self.id), format!("<{}>", self.node.psi()));
        self.mcptt_request_text(method, [&from, &to, &self.new_call_id()], fields, parts)
    }

    /// Sends a request outside any dialog, and gives its final response.
    pub async fn request(&self, method: &str, fields: &[&str], parts: &[String]) -> SipText {
        self.exchange(self.write(method, fields, parts)).await
    }

    /// Makes a call, which must be answered, and acknowledges that.
    pub async fn call(&self, fields: &[&str], parts: &[String]) -> SipText {
        let success = self.request("INVITE", fields, parts).await;
        assert_eq!(success.kind(), "200", "{success:?}");
        self.acknowledge(&success).await;
        success
    }

    /// Sends the ACK for a 200.
    pub async fn acknowledge(&self, success: &SipText) {
        let cseq = success.field("CSeq").replace("INVITE", "ACK");
        self.send(&self.in_dialog(success, &cseq, &[])).await;
    }

    /// Sends a request in the dialog that began with `first`: the node's request, or its response.
    pub async fn request_in(
        &self,
        first: &SipText,
        method: &str,
        fields: &[&str],
        parts: &[String],
    ) -> SipText {
        let [from, to, call] = ["From", "To", "Call-ID"].map(|name| first.field(name));
        let own = format!("{to};tag={TO_TAG}");
        let dialog = if first.starts_with("SIP/") { [from, to, call] } else { [&own, from, call] };
        self.exchange(self.mcptt_request_text(method, dialog, fields, parts)).await
    }

    /// Answers the node's next request of this method, and gives it.
    pub async fn answer(&self, method: &str, status: u16, fields: &[&str]) -> SipText {
        let request = self.next(method).await;
        self.respond(&request, status, &[fields, &[&self.mcptt_contact()]].concat()).await;
        request
    }

    /// As host: responds with this To tag, which names the fork, and with `sdp` unless it is empty.
    pub async fn respond_with_sdp(&self, request: &SipText, status: u16, tag: &str, sdp: &str) {
        let focus = self.focus();
        let fields = if sdp.is_empty() { &[&*focus][..] } else { &[&focus, SDP] };
        self.send(&response_text(request, status, tag, fields, sdp)).await;
    }

    /// As host: accepts the node's next INVITE with these further bodies, and gives it.
    pub async fn accept(&self, parts: &[String]) -> SipText {
        let invite = self.next("INVITE").await;
        let body = body(&[&[sdp(96, true)], parts].concat());
        self.respond_with(&invite, 200, &[&self.focus(), MULTIPART], &body).await;
        invite
    }

    /// Subscribes to the presence event package, and gives the first NOTIFY.
    pub async fn subscribe(&self, parts: &[String]) -> SipText {
        let response = self.request("SUBSCRIBE", &[PRESENCE, FOR_EVER], parts).await;
        assert_eq!(response.kind(), "200", "{response:?}");
        self.notified().await
    }

    /// Accepts the next NOTIFY, and gives it.
    pub async fn notified(&self) -> SipText {
        self.answer("NOTIFY", 200, &[]).await
    }

    /// A client publishes that its user is affiliated to `group` alone.
    pub async fn affiliate(&self, group: &str) -> SipText {
        let affiliation = format!("<a:affiliation group='{group}'/>");
        let document = pidf(&self.id, "urn:uuid:7", &affiliation, "<a:p-id>first</a:p-id>");
        self.request("PUBLISH", &[PRESENCE, FOR_EVER], &[document]).await
    }
}
