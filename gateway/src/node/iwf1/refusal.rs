//! Refusing a request. Each refusal gets a status and a Warning, one log line, and one count.

use std::{fmt::Display, time::Instant};

use mcptt_core::{CallId, flow::Refusal};
use sip_ua::{Incoming, Response};

use super::{
    Iwf1,
    codec::{self, Bodies},
};
use crate::node::clients::AuthenticationError;

/// Why a request outside any dialog goes no further.
#[derive(Debug)]
pub(super) enum Denied {
    /// A failure in MCPTT's terms, which is logged and counted.
    Refusal(Refusal),
    /// A digest challenge.
    Challenge(Response),
    /// A response with which SIP itself asks for a corrected request, such as 412, 423 or 489.
    Retry(Response),
}

impl Denied {
    /// Whether the response is sent without a server transaction (RFC 3261 8.2.7).
    ///
    /// A transaction takes memory for 32 s. That is too dear for what can come in a flood: requests
    /// from senders who have not proved who they are, and those shed under overload.
    fn is_stateless(&self) -> bool {
        match self {
            Self::Refusal(refusal) => {
                matches!(refusal, Refusal::UnknownSource | Refusal::TooManyGuesses)
                    || codec::is_overload(refusal)
            }
            Self::Challenge(_) => true,
            Self::Retry(_) => false,
        }
    }
}

impl From<Refusal> for Denied {
    fn from(refusal: Refusal) -> Self {
        Self::Refusal(refusal)
    }
}

impl From<AuthenticationError> for Denied {
    fn from(error: AuthenticationError) -> Self {
        match error {
            AuthenticationError::Challenge(challenge) => Self::Challenge(challenge),
            AuthenticationError::Refused(refusal) => Self::Refusal(refusal),
        }
    }
}

impl Iwf1 {
    /// Sends the failure response to a request that has no leg.
    pub(super) fn deny(&mut self, now: Instant, denied: Denied, incoming: &Incoming) {
        self.deny_naming(now, denied, incoming, Bodies::default());
    }

    /// [`Self::deny`], with the elements that a flow has even when it fails.
    pub(super) fn deny_naming(
        &mut self,
        now: Instant,
        denied: Denied,
        incoming: &Incoming,
        names: Bodies,
    ) {
        let is_stateless = denied.is_stateless();
        let call_id = incoming.request.call_id();
        let response = match denied {
            Denied::Challenge(response) => response,
            Denied::Retry(response) => {
                tracing::debug!(call_id, status = response.status(), "request must be corrected");
                response
            }
            Denied::Refusal(refusal) => {
                let _source = tracing::warn_span!("sip", source = %incoming.source).entered();
                self.refuse_naming(&refusal, &call_id.escape_debug(), names)
            }
        };
        if is_stateless {
            self.endpoint.respond_and_forget(incoming.id, &response);
        } else {
            self.endpoint.respond(now, incoming.id, response);
        }
    }

    /// Logs and counts a refusal, and gives its response. `call` names the call in the log line.
    pub(super) fn refuse(&self, refusal: &Refusal, call: &dyn Display) -> Response {
        self.refuse_naming(refusal, call, Bodies::default())
    }

    /// [`Self::refuse`], with the elements that a flow has even when it fails.
    pub(super) fn refuse_naming(
        &self,
        refusal: &Refusal,
        call: &dyn Display,
        names: Bodies,
    ) -> Response {
        self.meters.refused(refusal, call);
        codec::write_refusal(refusal, self.settings.psi.domain().as_str(), names)
    }

    /// Logs and counts a refusal of the procedures that no SIP response carries.
    pub(crate) fn count_refusal(&self, refusal: &Refusal, call: CallId) {
        self.meters.refused(refusal, &call);
    }
}
