//! The bodies of MCPTT SIP messages (TS 24.379 annex F): SDP and XML.
//!
//! Each is written in its standard form, and read in the variants that products are known to send.
//!
//! Each type here is one kind of body, with a `parse` that takes bytes from the network and a
//! method that writes it. Which bodies make up which [flow](crate::flow) is for the application's
//! SIP layer to say.

mod conference_info;
mod location_configuration;
mod location_info;
mod mcptt_info;
mod pidf;
mod poc_settings;
mod presence;
mod resource_list;
mod sdp;
mod xml;

pub use conference_info::ConferenceInfo;
pub use location_configuration::{LocationConfiguration, LocationRequest};
pub use location_info::LocationInfo;
pub use mcptt_info::{Extensions, McpttInfo};
pub use pidf::{Pidf, PidfEntry, PidfKind, Tuple};
pub use poc_settings::PocSettings;
pub use presence::Presence;
pub use resource_list::ResourceList;
pub use sdp::{Direction, Origin, SessionDescription};

/// Why a body cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("malformed {body}: {why}")]
pub struct BodyError {
    body: &'static str,
    why: String,
    /// It is good SDP, which names a host or a multicast group where media cannot be sent.
    is_unusable_address: bool,
}

impl BodyError {
    fn new(body: &'static str, why: impl ToString) -> Self {
        Self { body, why: why.to_string(), is_unusable_address: false }
    }
}

impl From<BodyError> for crate::flow::Refusal {
    fn from(error: BodyError) -> Self {
        match error.is_unusable_address {
            true => Self::UnusableAddress,
            false => Self::Malformed(error.to_string()),
        }
    }
}
