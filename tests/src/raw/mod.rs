//! SIP, SDP and RTP that a test writes and reads as text and bytes.
//!
//! A scripted `Station` uses the product's own encoder and parser, so it cannot show what is on the
//! wire, nor send what the product never would. [`RawSip`] can. [`RawLeg`] adds a call's media to
//! it, and [`Invite`] is a valid request to spoil. The functions here write the body parts.

mod bodies;
mod invite;
mod leg;
mod mcptt;
mod media;
mod socket;
mod text;

pub use self::{
    bodies::*,
    invite::{Invite, assert_response, connect_from},
    leg::RawLeg,
    media::{amr_wb_payload, drain, receive},
    socket::RawSip,
    text::{SipText, md5_digest},
};
