//! MCPTT ad hoc group calls, floor control and their wire formats, without I/O.
//!
//! A [`System`](system::System) is one MC system. It takes [information flows](flow) and the time,
//! and says what to send. It opens no socket and reads no clock.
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
