//! MCPTT ad hoc group calls, floor control and their wire formats, without I/O.
//!
//! A [`System`](system::System) is one MC system. It takes [information flows](flow) and the time,
//! and says what to send. It opens no socket and reads no clock.
//!
//! # The parts
//!
//! | Module | Holds |
//! |---|---|
//! | [`system`] | The procedures of TS 23.379 and TS 24.379. Start at [`System`](system::System) |
//! | [`flow`] | The information flows that the procedures take and give, named as in stage 2 |
//! | [`floor`] | Floor control (TS 24.380): its messages, and the participant's state machine |
//! | [`criteria`], [`location`] | How the participants of an ad hoc call are determined |
//! | [`media`] | What an SDP offer or answer says, without its addresses |
//! | [`wire`] | The SDP and XML bodies in which SIP carries the flows |
//!
//! SIP itself is not here. The application maps each dialog to a *leg*, and each request and
//! response on it to a flow. Speech is not here either: the system only says who hears whom.
//!
//! # The run loop
//!
//! An application gives the system one input, carries out every output, and then waits for the next
//! input or for the system's deadline, whichever is first.
//!
//! ```no_run
//! # use std::time::Instant;
//! # use mcptt_core::{LegId, floor, flow::Flow, system::{Output, Settings, System}};
//! # enum Input { Flow(LegId, Flow), Floor(LegId, floor::Message), Speech(LegId) }
//! # fn receive_until(_: Option<Instant>) -> Option<Input> { None }
//! # fn carry_out(_: &System, _: Output) {}
//! # let mut system = System::new(Settings::new("mc.example".parse().unwrap()), 1);
//! loop {
//!     // Any input can move the deadline, so it is asked for each time round.
//!     let input = receive_until(system.poll_timeout());
//!     let now = Instant::now();
//!     match input {
//!         Some(Input::Flow(leg, flow)) => system.handle_flow(now, leg, flow),
//!         Some(Input::Floor(leg, message)) => system.handle_floor(now, leg, message),
//!         Some(Input::Speech(leg)) => system.handle_speech(now, leg),
//!         None => {}
//!     }
//!     // This does nothing if no timer is due. Steady input must not keep the timers from running.
//!     system.handle_timeout(now);
//!     while let Some(output) = system.poll_output() {
//!         carry_out(&system, output);
//!     }
//! }
//! ```
//!
//! `now` may be virtual time, as long as it never goes back. The same seed and the same inputs give
//! the same outputs.
//!
//! # Following a call
//!
//! At the `debug` level, [`tracing`] events show every flow in and out, each change of a member's
//! state and each decision on the floor, with the fields `call` and `leg`. Single floor control
//! messages are at `trace`.
//!
//! # An example
//!
//! This hosts a call in which Ana invites Ben, and then takes the floor:
//!
//! ```
//! use std::time::Instant;
//!
//! use mcptt_core::{
//!     McpttId, floor,
//!     flow::{AdHocGroupCallRequest, AdHocGroupCallResponse, Flow, Participants},
//!     media::{FloorParameters, MediaParameters},
//!     system::{Output, Party, Settings, System},
//! };
//!
//! let now = Instant::now();
//! let mut system = System::new(Settings::new("mc.example".parse()?), 1);
//! let (ana, ben): (McpttId, McpttId) = ("sip:ana@mc.example".parse()?, "sip:ben@mc.example".parse()?);
//!
//! let mut offer = MediaParameters::default();
//! offer.floor = Some(FloorParameters::default());
//! let request = AdHocGroupCallRequest::new(ana.clone().into(), Participants::List(vec![ben]), offer);
//! let anas_leg = system.open_leg(Party::User(ana));
//! system.handle_flow(now, anas_leg, Flow::CallRequest(request));
//!
//! let mut bens_leg = None;
//! while let Some(output) = system.poll_output() {
//!     // An application sends each flow to its party. Here Ben accepts on the spot.
//!     if let Output::Flow(leg, _, Flow::Invitation(invitation)) = output {
//!         let answer = Ok(invitation.sdp_offer.clone());
//!         system.handle_flow(now, leg, Flow::CallResponse(AdHocGroupCallResponse::to(&invitation, answer)));
//!         bens_leg = Some(leg);
//!     }
//! }
//!
//! system.handle_floor(now, anas_leg, floor::Body::Request(floor::Request::default()).into());
//! assert_eq!(system.listeners(anas_leg), [bens_leg.unwrap()]);
//! # Ok::<(), mcptt_core::IdentityError>(())
//! ```

pub mod criteria;
mod directory;
pub mod floor;
pub mod flow;
mod identity;
pub mod location;
pub mod media;
mod priority;
#[cfg(test)]
mod properties;
mod random;
pub mod system;
#[doc(hidden)]
pub mod timers;
pub mod wire;

pub use identity::{CallId, Domain, FunctionalAlias, GroupId, IdentityError, LegId, McpttId};
pub use priority::Urgency;
