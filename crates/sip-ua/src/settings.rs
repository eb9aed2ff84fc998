//! The settings of an endpoint.

use std::{net::SocketAddr, time::Duration};

use crate::Method;

/// How an [`Endpoint`](crate::Endpoint) presents itself, what it accepts, and its limits.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The address advertised in Via and Contact: the one that peers can reach.
    pub address: SocketAddr,
    /// The port advertised for TLS. Default: 5061.
    pub tls_port: u16,
    /// A host name to advertise in place of `address`. Default: none.
    pub host_name: Option<String>,
    /// The value of User-Agent and Server. Default: neither is sent.
    pub product: Option<String>,
    /// The methods that are served; others get 405. Default: all that [`Method`] names, but for
    /// PRACK, which `reliable_provisionals` adds.
    pub methods: Vec<Method>,
    /// The option tags that a request may require, besides `timer`; others get 420. Default: none.
    pub extensions: Vec<String>,
    /// The body types that are understood, besides multipart; others get 415. Default: empty,
    /// which admits every type.
    pub body_types: Vec<String>,
    /// Whether OPTIONS is answered 200 without asking the application. Default: true.
    pub answer_options: bool,
    /// Whether BYE is answered 200 without asking the application. Default: true.
    pub answer_bye: bool,
    /// Whether `100rel` is supported (RFC 3262). The peer's reliable provisional responses are then
    /// acknowledged, and ours are sent reliably if its INVITE requires that. Default: false.
    pub reliable_provisionals: bool,
    /// Whether a re-INVITE with no body, and a re-INVITE or UPDATE whose offer is unchanged, are
    /// answered with our last session description without asking the application. Otherwise each
    /// is an [`Event::SessionRequest`](crate::Event::SessionRequest), and an answer in an ACK is
    /// reported even if it is unchanged. Default: true.
    pub repeat_sdp: bool,
    /// Whether a dialog's requests stay with the IP address of its first hop, whatever Contact and
    /// Record-Route say. Otherwise a peer can steer them to a third party. Default: true.
    pub pin_dialogs: bool,
    /// Whether responses go to a request's source port even without `rport`. Default: false.
    pub force_rport: bool,
    /// The round-trip estimate T1. A transaction times out after 64 times this. Default: 500 ms.
    pub t1: Duration,
    /// If set, an INVITE is repeated at least this often until its final response, so that a peer
    /// which has restarted soon gets it again. By RFC 3261 17.1.1.2 the pause grows to 16 s, a
    /// provisional response ends the repeats, and a stream has none. Default: none.
    pub max_invite_interval: Option<Duration>,
    /// How long a session is kept after a 481. A peer that has just hung up answers 481 too, and
    /// that can overtake its BYE, which carries the reason. Default: none, so the session ends at
    /// once.
    pub crossing_bye_wait: Option<Duration>,
    /// How long an INVITE may ring, in either direction. Default: 180 s.
    pub answer_timeout: Duration,
    /// The session interval to ask for (RFC 4028). With none, a session has a timer only if the
    /// peer asks for one, and the application must notice a lost peer. Default: 1,800 s.
    pub session_expires: Option<Duration>,
    /// The shortest session interval that is accepted. Default: 90 s.
    pub min_session_expires: Duration,
    /// The longest subscription that is granted. Default: 3,600 s.
    pub max_subscription: Duration,
    /// A request of more bytes than this tries TCP before UDP (RFC 3261 18.1.1). Default: 1,300.
    pub max_udp_request: usize,
    /// With this many server transactions, new requests get 503. Requests in a dialog are served
    /// up to twice as many, so that calls can still end. Default: 200,000.
    pub max_transactions: usize,
    /// With this many dialogs, a new INVITE or SUBSCRIBE gets 503. Default: 100,000.
    pub max_dialogs: usize,
}

impl Settings {
    /// The defaults, for an endpoint that is reached at `address`.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            tls_port: 5061,
            host_name: None,
            product: None,
            methods: Method::SERVED.to_vec(),
            extensions: Vec::new(),
            body_types: Vec::new(),
            answer_options: true,
            answer_bye: true,
            reliable_provisionals: false,
            repeat_sdp: true,
            pin_dialogs: true,
            force_rport: false,
            t1: Duration::from_millis(500),
            max_invite_interval: None,
            crossing_bye_wait: None,
            answer_timeout: Duration::from_secs(180),
            session_expires: Some(Duration::from_secs(1800)),
            min_session_expires: Duration::from_secs(90),
            max_subscription: Duration::from_secs(3600),
            max_udp_request: 1300,
            max_transactions: 200_000,
            max_dialogs: 100_000,
        }
    }

    /// 64 T1, the value of Timers B, F and H.
    pub(crate) fn transaction_timeout(&self) -> Duration {
        self.t1 * 64
    }

    pub(crate) fn transaction_timers(&self) -> sipx_sip::Timers {
        sipx_sip::Timers { t1: self.t1, ..Default::default() }
    }
}
