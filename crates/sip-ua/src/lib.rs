//! A SIP user agent without I/O, and a thin tokio transport for it.
//!
//! An [`Endpoint`] holds transactions, sessions, subscriptions and registrations. It reads no
//! clock and opens no socket. After each call that takes `now`, drain [`Endpoint::poll_event`] and
//! [`Endpoint::poll_transmit`], and wake it at [`Endpoint::poll_timeout`]. [`net::Sockets`] carries
//! its messages over UDP and TCP.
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
//! Not implemented: name resolution (the application names each next hop), redirection, REFER,
//! and several uses of one dialog.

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
