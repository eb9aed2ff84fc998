//! The contacts of one address of record (RFC 3261 10.3, steps 6 to 8), with Path (RFC 3327).

use std::{
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use super::{DEFAULT_EXPIRES, lifetime};
use crate::{
    Hop, Incoming, Method, NameAddr, Request, Response, Target, Transport, Uri, hop::Path,
};

/// The most contacts of one user. The one that was refreshed longest ago is removed to make room.
const MAX_CONTACTS: usize = 8;

/// Where one user is reached. The application authenticates each REGISTER, and keeps one of these
/// for each address of record.
#[derive(Debug, Clone, Default)]
pub struct Bindings {
    /// In the order in which they were last refreshed.
    contacts: Vec<Contact>,
}

/// One registered contact.
#[derive(Debug, Clone)]
pub struct Contact {
    address: NameAddr,
    path: Vec<NameAddr>,
    source: Hop,
    /// Who sent its REGISTER before the last hop, according to the Via fields.
    upstream: Vec<String>,
    call_id: String,
    sequence: u32,
    expiry: Instant,
}

impl Bindings {
    /// Makes the changes that a REGISTER asks for, with lifetimes shortened to fit `allowed`, and
    /// gives its 200.
    ///
    /// # Errors
    ///
    /// The response to send, after nothing has changed: 400, 423, or 500 if a later REGISTER has
    /// overtaken this one.
    pub fn update(
        &mut self,
        now: Instant,
        register: &Incoming,
        allowed: RangeInclusive<Duration>,
    ) -> Result<Response, Response> {
        let request = &register.request;
        let refuse =
            |status, text| Response::new(status).with_warning(399, request.uri().host(), text);
        let addresses = |name| request.list(name).map(str::parse).collect::<Result<Vec<_>, _>>();
        let path: Vec<NameAddr> = addresses("Path").map_err(|_| refuse(400, "malformed Path"))?;
        let removes_all =
            request.list("Contact").eq(["*"]) && request.expires() == Some(Duration::ZERO);
        let named: Vec<NameAddr> = match removes_all {
            true => Vec::new(),
            false => addresses("Contact").map_err(|_| refuse(400, "malformed Contact"))?,
        };
        if named.len() > 2 * MAX_CONTACTS {
            return Err(refuse(403, "too many contacts"));
        }
        let asked = |contact: &NameAddr| {
            lifetime(Some(contact), request).unwrap_or(DEFAULT_EXPIRES.max(*allowed.start()))
        };
        if named.iter().map(asked).any(|asked| !asked.is_zero() && asked < *allowed.start()) {
            return Err(Response::new(423).with_header("Min-Expires", allowed.start().as_secs()));
        }
        self.expire(now);
        let is_touched = |known: &Contact| removes_all || named.iter().any(|new| known.is(new));
        let is_newer = |known: &Contact| {
            known.call_id == request.call_id() && known.sequence >= request.sequence()
        };
        if self.contacts.iter().any(|known| is_newer(known) && is_touched(known)) {
            return Err(refuse(500, "CSeq out of order"));
        }

        // Every check has passed. No binding was changed before this, so a REGISTER succeeds or
        // fails as a whole.
        self.contacts.retain(|known| !is_touched(known));
        let mut response = Response::new(200);
        // The first contact of the request goes in last, and so is preferred to the others.
        for address in named.iter().rev().filter(|address| !asked(address).is_zero()) {
            let granted = asked(address).min(*allowed.end());
            response.set_header("Expires", granted.as_secs());
            self.contacts.retain(|known| !known.is(address));
            self.contacts.push(Contact {
                address: address.clone(),
                path: path.clone(),
                source: register.source,
                upstream: request.upstream_senders(),
                call_id: request.call_id().to_owned(),
                sequence: request.sequence(),
                expiry: now + granted,
            });
        }
        self.contacts.drain(..self.contacts.len().saturating_sub(MAX_CONTACTS));
        // The newest is listed first, because some clients take the first Contact for their own.
        for contact in self.contacts.iter().rev() {
            let left = (contact.expiry - now).as_secs().max(1).to_string();
            response
                .add_header("Contact", contact.address.clone().with_parameter("expires", &left));
        }
        response.copy_headers(request, &["Path"]);
        Ok(response)
    }

    /// Removes the contacts whose time is up.
    pub fn expire(&mut self, now: Instant) {
        self.contacts.retain(|contact| contact.expiry > now);
    }

    /// When [`Self::expire`] is next due. None if there is no contact.
    pub fn next_expiry(&self) -> Option<Instant> {
        self.contacts.iter().map(|contact| contact.expiry).min()
    }

    /// Every contact.
    pub fn contacts(&self) -> &[Contact] {
        &self.contacts
    }

    /// The contact to call: that of the highest `q`, and of those the one refreshed last.
    pub fn preferred(&self) -> Option<&Contact> {
        self.contacts.iter().max_by_key(|contact| (contact.uri().is_sip(), contact.preference()))
    }
}

impl Contact {
    /// The neighbour that its REGISTER came from.
    pub fn source(&self) -> Hop {
        self.source
    }

    /// Whether the client sent the REGISTER itself, as far as the message shows.
    pub fn is_direct(&self) -> bool {
        self.upstream.is_empty() && self.path.is_empty()
    }

    /// Whether `request` has passed the same senders before its last hop as the REGISTER did.
    /// Only the proxies vouch for that, so it is no proof of identity.
    pub fn is_origin_of(&self, request: &Request) -> bool {
        self.upstream == request.upstream_senders()
    }

    /// A request to this contact, along its Path (RFC 3327 5.4).
    pub fn request(&self, method: Method) -> Request {
        let mut request = Request::new(method, self.uri().clone());
        for proxy in &self.path {
            request.add_header("Route", proxy);
        }
        request
    }

    /// Where that request goes. It is always the host that the REGISTER came from, which works
    /// through NAT and reaches no third party.
    ///
    /// The port may be another one of that host: the one that a proxy names in Path, or the one
    /// that a TCP client names in Contact, for use once its connection has closed.
    pub fn target(&self) -> Target {
        let Hop { address: source, transport } = self.source;
        let named = match (self.path.first(), transport) {
            (Some(proxy), Transport::Udp | Transport::Tcp) => Some(proxy.uri()),
            (None, Transport::Tcp) if self.is_direct() => Some(self.uri()),
            _ => None,
        };
        let has_transport = |uri: &&Uri| {
            uri.parameter("transport").is_none_or(|it| Transport::from_name(it) == Some(transport))
        };
        let named = named.filter(has_transport).and_then(Uri::socket_addr);
        let mut hop = self.source;
        if let Some(named) = named.filter(|named| named.ip() == source.ip().to_canonical()) {
            hop.address.set_port(named.port());
        }
        Target::new(Path { hop, connection: transport.is_stream().then_some(source) }, None)
    }

    fn uri(&self) -> &Uri {
        self.address.uri()
    }

    /// Whether `other` names this same binding. A device with a `+sip.instance` replaces its own
    /// binding even if its address has changed (RFC 5626 6).
    fn is(&self, other: &NameAddr) -> bool {
        let same = |name| self.address.parameter(name) == other.parameter(name);
        let same_device =
            other.parameter("+sip.instance").is_some() && same("+sip.instance") && same("reg-id");
        same_device || self.uri().is_equivalent(other.uri())
    }

    /// Its `q`, in thousandths.
    fn preference(&self) -> u16 {
        let q = self.address.parameter("q").and_then(|q| q.parse::<f32>().ok());
        (q.unwrap_or(1.0).clamp(0.0, 1.0) * 1000.0).round() as u16
    }
}
