//! A SIP user agent without I/O, and a thin tokio transport for it.
//!
//! An [`Endpoint`] holds transactions, sessions, subscriptions and registrations. It reads no clock
//! and opens no socket: the application gives it the time and each message, and takes from it the
//! messages to send and the [`Event`]s. [`net::Sockets`] carries those messages over UDP, TCP and
//! TLS.
//!
//! # The run loop
//!
//! Wait for a message or the next timer, and hand it to the endpoint. Then handle the events, and
//! send last, because handling an event usually queues a message. This server refuses every call:
//!
//! ```no_run
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! use sip_ua::{Endpoint, Event, Response, Settings, net::{SocketSettings, Sockets}};
//! use std::time::{Duration, Instant};
//!
//! let mut sockets = Sockets::bind("127.0.0.1:5060".parse()?, SocketSettings::default()).await?;
//! let mut endpoint = Endpoint::new(Settings::new(sockets.local_addr()), rand::random());
//! loop {
//!     let wake = endpoint.poll_timeout().unwrap_or(Instant::now() + Duration::from_secs(60));
//!     tokio::select! {
//!         input = sockets.recv() => endpoint.handle_input(Instant::now(), input),
//!         () = tokio::time::sleep_until(wake.into()) => endpoint.handle_timeout(Instant::now()),
//!     }
//!     while let Some(event) = endpoint.poll_event() {
//!         if let Event::Invite { session, .. } = event {
//!             endpoint.answer(Instant::now(), session, Response::new(486));
//!         }
//!     }
//!     while let Some(transmit) = endpoint.poll_transmit() {
//!         sockets.send(transmit);
//!     }
//! }
//! # }
//! ```
//!
//! # Without a network
//!
//! A test passes the messages from one endpoint to another, and chooses the time itself:
//!
//! ```
//! use std::time::Instant;
//! use sip_ua::{Endpoint, Event, Hop, Input, Method, Request, Response, Settings};
//!
//! let (here, there) = ("127.0.0.1:5060".parse()?, "127.0.0.1:5070".parse()?);
//! let mut caller = Endpoint::new(Settings::new(here), 1);
//! let mut callee = Endpoint::new(Settings::new(there), 2);
//! let now = Instant::now();
//!
//! let call = caller.invite(now, Request::new(Method::Invite, "sip:bo@b.example".parse()?), Hop::udp(there));
//! while let Some(transmit) = caller.poll_transmit() {
//!     callee.handle_input(now, Input::Message { source: Hop::udp(here), bytes: transmit.bytes });
//! }
//! if let Some(Event::Invite { session, .. }) = callee.poll_event() {
//!     callee.answer(now, session, Response::new(200));
//! }
//! while let Some(transmit) = callee.poll_transmit() {
//!     caller.handle_input(now, Input::Message { source: Hop::udp(there), bytes: transmit.bytes });
//! }
//! assert!(matches!(caller.poll_event(), Some(Event::Answered { session, .. }) if session == call));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # The layers
//!
//! | Source folder | Holds |
//! |---|---|
//! | `message` | [`Request`], [`Response`], their header fields and bodies |
//! | `endpoint` | Transactions (RFC 3261 17), dialogs (12), and the checks on each request (8.2) |
//! | `session` | Calls: INVITE, re-INVITE, UPDATE, PRACK, BYE and session timers |
//! | `subscription` | SUBSCRIBE and NOTIFY, in both roles |
//! | `registration` | REGISTER, as a client and for a registrar |
//! | [`digest`] | Authentication, as a client and as a server |
//! | [`net`] | The sockets. Nothing else uses tokio |
//!
//! At level `debug`, each request and response is logged with its Call-ID, and so is the start of
//! each session and subscription. Retransmissions are at level `trace`. Bodies and credentials are
//! never logged.
//!
//! Not implemented: name resolution (the application names each next hop), redirection, REFER, and
//! several uses of one dialog.

pub mod digest;
mod endpoint;
mod event;
mod hop;
mod message;
pub mod net;
mod registration;
mod session;
mod settings;
mod subscription;
mod timers;

pub use endpoint::{Endpoint, Load};
pub use event::{
    Event, Incoming, IncomingId, RegistrationId, RequestId, SessionEnd, SessionId, SubscriptionEnd,
    SubscriptionId,
};
pub use hop::{Hop, Input, Target, Transmit, Transport};
pub use message::{
    Content, Message, Method, NameAddr, ParseError, Part, Quoted, Request, Response, Uri, parameter,
};
pub use registration::{Binding, Bindings, Contact};
pub use session::{Refresher, SendError};
pub use settings::Settings;
