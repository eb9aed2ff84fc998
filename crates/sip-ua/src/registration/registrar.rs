//! Reading and answering a REGISTER, for a registrar that keeps one contact for each user.

use std::{ops::RangeInclusive, time::Duration};

use super::{DEFAULT_EXPIRES, lifetime};
use crate::{NameAddr, Request, Response, Uri};

/// What a REGISTER asks for (RFC 3261 10.3). The application keeps the table.
/// [`Bindings`](crate::Bindings) is a table for several contacts.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Binding {
    /// Add or refresh a contact.
    Add {
        /// The address of record.
        user: Uri,
        /// Where the user is reached.
        contact: NameAddr,
        /// For how long.
        expires: Duration,
    },
    /// Remove a contact.
    Remove {
        /// The address of record.
        user: Uri,
        /// The contact, or none for all of them.
        contact: Option<NameAddr>,
    },
    /// Change nothing.
    Query {
        /// The address of record.
        user: Uri,
    },
}

impl Binding {
    /// Reads the first contact of `request`, and shortens its lifetime to fit `allowed`. The error
    /// is the response to send: 400 or 423.
    pub fn read(request: &Request, allowed: RangeInclusive<Duration>) -> Result<Self, Response> {
        let malformed = |text| Response::new(400).with_warning(399, request.uri().host(), text);
        let user = request
            .address("To")
            .ok_or_else(|| malformed("malformed To"))?
            .uri()
            .address_of_record();
        let contact = match request.list("Contact").next() {
            None => return Ok(Self::Query { user }),
            Some("*") if request.expires() == Some(Duration::ZERO) => {
                return Ok(Self::Remove { user, contact: None });
            }
            Some(contact) => contact.parse().map_err(|_| malformed("malformed Contact"))?,
        };
        let asked =
            lifetime(Some(&contact), request).unwrap_or(DEFAULT_EXPIRES.max(*allowed.start()));
        if asked.is_zero() {
            Ok(Self::Remove { user, contact: Some(contact) })
        } else if asked < *allowed.start() {
            Err(Response::new(423).with_header("Min-Expires", allowed.start().as_secs()))
        } else {
            Ok(Self::Add { user, contact, expires: asked.min(*allowed.end()) })
        }
    }

    /// The address of record.
    pub fn user(&self) -> &Uri {
        let (Self::Add { user, .. } | Self::Remove { user, .. } | Self::Query { user }) = self;
        user
    }

    /// The 200 that grants it. For a query, add the current Contact.
    pub fn response(&self) -> Response {
        let Self::Add { contact, expires, .. } = self else { return Response::new(200) };
        let seconds = expires.as_secs().to_string();
        Response::new(200)
            .with_header("Contact", contact.clone().with_parameter("expires", &seconds))
            .with_header("Expires", seconds)
    }
}
