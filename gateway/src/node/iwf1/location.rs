//! The MESSAGE requests that make clients report their location (TS 24.379 13.2).
//! [`Clients`](crate::node::clients::Clients) decides who is sent which, and when.

use std::time::Instant;

use mcptt_core::{
    system::Party,
    wire::{LocationInfo, LocationRequest},
};
use rand::Rng;
use sip_ua::{Method, Part};

use super::{Iwf1, psi::Function};
use crate::node::clients::LocationMessage;

impl Iwf1 {
    pub(super) fn send_location_messages(&mut self, now: Instant) {
        while let Some((user, message)) = self.clients.poll_location_message(now) {
            let to = Party::User(user.clone());
            let Ok((request, target)) =
                self.request_for(&to, Function::Participating, Method::Message)
            else {
                continue;
            };
            let body = match message {
                LocationMessage::Configuration(configuration) => configuration.to_xml(),
                LocationMessage::Request => LocationRequest { id: self.random.random() }.to_xml(),
            };
            // The MCOP client recognises this body only when the message has no other, so there
            // is no mcptt-info.
            let request = request.with_parts([Part::new(LocationInfo::CONTENT_TYPE, body)]);
            let sent = self.endpoint.request(now, request, target);
            if let LocationMessage::Configuration(_) = message {
                self.clients.handle_configuration_sent(user, sent);
            }
        }
    }
}
