//! Dialogs (RFC 3261 12): the state that the requests of one session or subscription share, and
//! where those requests are sent.

use std::fmt;

use super::{Outgoing, Usage, server::Server};
use crate::{
    Content, Hop, Method, NameAddr, Request, SessionId, SubscriptionId, Target, Transport, Uri,
    hop::Path, message::Via,
};

/// Our tag in a dialog. It is random and ours alone, so it finds the dialog by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Tag(pub(super) u64);

impl Tag {
    pub(super) fn parse(text: &str) -> Option<Self> {
        u64::from_str_radix(text, 16).ok().map(Self)
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// What a dialog is used for. Each has exactly one use.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Owner {
    Session(SessionId),
    Subscription(SubscriptionId),
}

/// The dialog state of RFC 3261 12, under the names that it has there.
///
/// As client, make it with [`Self::calling`], and establish it when the peer's tag is known. As
/// server, [`Self::called`] does both.
#[derive(Debug)]
pub(crate) struct Dialog {
    pub(crate) tag: Tag,
    call_id: String,
    /// The From of our requests.
    local: String,
    /// The To of our requests.
    remote: String,
    /// None until the peer has answered.
    remote_tag: Option<String>,
    pub(crate) local_sequence: u32,
    remote_sequence: u32,
    remote_target: Uri,
    route_set: Vec<NameAddr>,
    /// Our Contact.
    pub(crate) contact: String,
    /// The hop that the first request went to or came from, with our credentials for it.
    pub(crate) first_hop: Target,
    /// Requests stay with that hop's IP address. See `Settings::pin_dialogs`.
    pinned: bool,
}

impl Dialog {
    /// The start of a dialog that our `request` asks for.
    pub(crate) fn calling(request: &Request, first_hop: Target, pinned: bool) -> Self {
        let field = |name| request.header(name).unwrap_or_default().to_owned();
        Self {
            tag: Tag::parse(&request.tag("From")).unwrap_or(Tag(0)),
            call_id: field("Call-ID"),
            local: field("From"),
            remote: field("To"),
            remote_tag: None,
            local_sequence: request.sequence(),
            remote_sequence: 0,
            remote_target: request.uri.clone(),
            route_set: Vec::new(),
            contact: field("Contact"),
            first_hop,
            pinned,
        }
    }

    /// The dialog that our answer to `request` makes (RFC 3261 12.1.1).
    pub(crate) fn called(request: &Request, server: &Server, contact: Uri, pinned: bool) -> Self {
        let sender =
            request.address("From").map_or_else(|| request.uri.clone(), |from| from.uri().clone());
        let first_hop = Target::new(server.path, server.credentials.clone());
        // Begin with the caller's view of the dialog, and then swap the two sides.
        let mut dialog = Self::calling(request, first_hop, pinned);
        dialog.tag = server.tag;
        dialog.local = format!("{};tag={}", dialog.remote, server.tag);
        dialog.local_sequence = 0;
        dialog.remote_target = sender.without_headers();
        dialog.contact = NameAddr::from(contact).to_string();
        dialog.establish_by_request(request);
        dialog
    }

    /// Takes the peer's tag, the route set and the remote target from its request (RFC 3261
    /// 12.1.1).
    pub(crate) fn establish_by_request(&mut self, request: &Request) {
        self.establish(request, "From");
        self.remote_sequence = request.sequence();
    }

    /// Takes the peer's tag, the route set and the remote target from its response, in which
    /// Record-Route has the reverse order (RFC 3261 12.1.2).
    pub(crate) fn establish_by_response(&mut self, response: &Content) {
        self.establish(response, "To");
        self.route_set.reverse();
        self.remote_sequence = 0;
    }

    fn establish(&mut self, message: &Content, remote_field: &str) {
        self.remote = message.header(remote_field).unwrap_or_default().to_owned();
        self.remote_tag = Some(message.tag(remote_field).into_owned());
        self.route_set =
            message.list("Record-Route").filter_map(|route| route.parse().ok()).collect();
        self.refresh_target(message);
    }

    pub(crate) fn call_id(&self) -> &str {
        &self.call_id
    }

    pub(crate) fn is_established(&self) -> bool {
        self.remote_tag.is_some()
    }

    /// Takes the Contact of the peer's `message` as the new remote target.
    pub(crate) fn refresh_target(&mut self, message: &Content) {
        if let Some(contact) = message.address("Contact") {
            self.remote_target = contact.uri().without_headers();
        }
    }

    /// Adds our Contact to an outgoing `message`. If the application has put one there, that
    /// becomes our Contact for the rest of the dialog.
    pub(crate) fn exchange_contact(&mut self, message: &mut Content) {
        match message.header("Contact") {
            Some(contact) => contact.clone_into(&mut self.contact),
            None => message.add_header("Contact", &self.contact),
        }
    }

    /// Whether a request that has our tag also has this dialog's Call-ID and remote tag.
    pub(super) fn matches(&self, request: &Request) -> bool {
        self.call_id == request.call_id()
            && self
                .remote_tag
                .as_ref()
                .is_none_or(|tag| tag.eq_ignore_ascii_case(&request.tag("From")))
    }

    /// Takes note of a request's CSeq and source. Returns false if it is out of order (RFC 3261
    /// 12.2.2).
    pub(super) fn admit(&mut self, request: &Request, source: Hop) -> bool {
        if request.sequence() < self.remote_sequence {
            return false;
        }
        self.remote_sequence = request.sequence();
        let path = &mut self.first_hop.path;
        // A request from another host, or over another transport, does not change where ours go.
        if source.transport != path.hop.transport || source.address.ip() != path.hop.address.ip() {
            return true;
        }
        // A NAT may have moved the peer to another port, which only its requests show (RFC 3581).
        let is_behind_nat = || {
            let contact = self.remote_target.socket_addr().filter(|_| self.route_set.is_empty());
            contact.is_some_and(|contact| contact.ip() != source.address.ip().to_canonical())
                && Via::top(request).is_some_and(|via| via.wants_rport())
        };
        if source.transport.is_stream() {
            path.connection = Some(source.address);
        } else if is_behind_nat() {
            path.hop = source;
        }
        true
    }

    /// The next request in the dialog.
    pub(crate) fn outgoing(
        &mut self,
        method: Method,
        mut content: Content,
        usage: Usage,
    ) -> Outgoing {
        self.local_sequence += 1;
        if method.refreshes_target() {
            self.exchange_contact(&mut content);
        }
        let request = self.request(method, self.local_sequence).with_content(content);
        Outgoing::new(request, Target::new(self.path(), self.first_hop.credentials.clone()), usage)
    }

    /// Builds a request from the dialog's state (RFC 3261 12.2.1.1).
    pub(crate) fn request(&self, method: Method, sequence: u32) -> Request {
        // A first route without `lr` is a strict router. It becomes the Request-URI, and the remote
        // target becomes the last Route.
        let strict = self.route_set.first().filter(|first| first.uri().parameter("lr").is_none());
        let mut request =
            Request::new(method, strict.map_or(&self.remote_target, NameAddr::uri).clone());
        for route in self.route_set.iter().skip(usize::from(strict.is_some())) {
            request.add_header("Route", route);
        }
        if strict.is_some() {
            request.add_header("Route", NameAddr::from(self.remote_target.clone()));
        }
        request
            .with_header("Max-Forwards", 70)
            .with_header("From", &self.local)
            .with_header("To", &self.remote)
            .with_header("Call-ID", &self.call_id)
            .with_header("CSeq", format_args!("{sequence} {method}"))
    }

    /// Where the next request goes: to the first route, or else to the remote target.
    pub(crate) fn path(&self) -> Path {
        let known = self.first_hop.path;
        let uri = self.route_set.first().map_or(&self.remote_target, NameAddr::uri);
        // The endpoint resolves no names, so for a URI with one it keeps to the first hop.
        let Some(address) = uri.socket_addr().filter(|address| !address.ip().is_unspecified())
        else {
            return known;
        };
        let same_host = address.ip() == known.hop.address.ip();
        if self.pinned && !same_host {
            return known;
        }
        let transport = uri
            .parameter("transport")
            .and_then(Transport::from_name)
            .unwrap_or(known.hop.transport);
        if known.hop.transport == Transport::Tls && transport != Transport::Tls {
            // A dialog that began in TLS never leaves it.
            return known;
        }
        let reusable = same_host && transport == known.hop.transport && transport.is_stream();
        let connection = reusable.then(|| known.connection.unwrap_or(known.hop.address));
        Path { hop: Hop { address, transport }, connection }
    }
}
