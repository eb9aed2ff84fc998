//! The header fields and body parts of MCPTT requests, as text.

/// The expiry of an affiliation or of a subscription to it (TS 24.379 9.2.2.2.6).
pub const FOR_EVER: &str = "Expires: 4294967295";
/// The event package of affiliations and functional aliases.
pub const PRESENCE: &str = "Event: presence";
/// The type of a [`body`].
pub const MULTIPART: &str = "Content-Type: multipart/mixed;boundary=b";
/// The type of a body that is SDP alone.
pub const SDP: &str = "Content-Type: application/sdp";
/// The feature tags of MCPTT, for Contact and Accept-Contact.
pub const TAGS: &str =
    "+g.3gpp.mcptt;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt\"";

/// One part of a multipart body, of the type `application/subtype`.
pub fn part(subtype: &str, content: &str) -> String {
    format!("--b\r\nContent-Type: application/{subtype}\r\n\r\n{content}\r\n")
}

/// The multipart body with these parts, or nothing if there are none.
pub fn body(parts: &[String]) -> String {
    if parts.is_empty() { String::new() } else { parts.concat() + "--b--\r\n" }
}

/// SDP with AMR-WB, and floor control if it is wanted, at ports where nobody listens.
pub fn sdp(payload_type: u8, floor: bool) -> String {
    let floor = if floor { "m=application 11 udp MCPTT\r\n" } else { "" };
    let text = format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n\
         m=audio 8 RTP/AVP {payload_type}\r\na=rtpmap:{payload_type} AMR-WB/16000/1\r\n{floor}"
    );
    part("sdp", &text)
}

/// An mcptt-info part with these elements. URIs and Booleans get their wrapper elements.
pub fn info(elements: &[(&str, &str)]) -> String {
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
pub fn about(entity: &str, user: &str) -> String {
    info(&[("mcptt-request-uri", entity), ("mcptt-calling-user-id", user)])
}

/// A resource list with one user.
pub fn list(user: &str) -> String {
    let namespace = "urn:ietf:params:xml:ns:resource-lists";
    let xml = format!(
        "<resource-lists xmlns='{namespace}'><list><entry uri='{user}'/></list></resource-lists>"
    );
    part("resource-lists+xml", &xml)
}

/// A presence document with the prefixes `a` for affiliations and `f` for aliases.
pub fn pidf(entity: &str, tuple: &str, status: &str, last: &str) -> String {
    let xml = format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:a='urn:3gpp:ns:mcpttPresInfo:1.0' \
         xmlns:f='urn:3gpp:ns:mcpttPresInfoFA:1.0' entity='{entity}'>\
         <tuple id='{tuple}'><status>{status}</status></tuple>{last}</presence>"
    );
    part("pidf+xml", &xml)
}
