//! Digest authentication of clients, with a limit on wrong passwords.

use std::time::Instant;

use iwf_common::Secret;
use mcptt_core::{Domain, McpttId, flow::Refusal};
use sip_ua::{
    Incoming, Response,
    digest::{Algorithm, Authenticator, Denial},
};

use super::{Settings, throttle::PasswordThrottle};

/// Why a request does not count as coming from the user whom it names.
#[derive(Debug)]
pub(crate) enum AuthenticationError {
    /// It has no current credentials. This 401 asks for them.
    Challenge(Response),
    /// It is refused outright.
    Refused(Refusal),
}

#[derive(Debug)]
pub(super) struct Authentication {
    authenticator: Authenticator,
    throttle: PasswordThrottle,
}

impl Authentication {
    pub(super) fn new(realm: &Domain, secret: [u8; 32], algorithms: &[Algorithm]) -> Self {
        let authenticator = Authenticator::new(realm.as_str(), secret).with_algorithms(algorithms);
        Self { authenticator, throttle: PasswordThrottle::default() }
    }

    pub(super) fn set_algorithms(&mut self, algorithms: &[Algorithm]) {
        self.authenticator.set_algorithms(algorithms);
    }

    /// Gives `user` back if the request proves their password.
    ///
    /// `user` is `None` if the request names nobody who may register. It is then challenged like any
    /// other, so that the answer does not show who exists. `is_registered_there` says that the user
    /// has a contact where the request comes from.
    pub(super) fn verify(
        &mut self,
        now: Instant,
        settings: &Settings,
        user: Option<McpttId>,
        is_registered_there: bool,
        incoming: &Incoming,
    ) -> Result<McpttId, AuthenticationError> {
        let source = (incoming.source.address.ip(), user.as_ref().filter(|_| is_registered_there));
        // Even the right password is refused now. Otherwise the answer would still tell a right
        // guess from a wrong one.
        if self.throttle.is_blocked(now, source) {
            return Err(AuthenticationError::Refused(Refusal::TooManyGuesses));
        }
        let password_of = |name: &str| {
            let user = user.as_ref().filter(|user| settings.accounts.is_digest_user(user, name))?;
            settings.passwords.get(user).map(Secret::expose)
        };
        match self.authenticator.verify(now, &incoming.request, password_of) {
            Ok(_) => user.ok_or(AuthenticationError::Refused(Refusal::BadCredentials)),
            // Only an answer to one of our own nonces counts as a guess, so a sender who forges
            // an address, and never sees the challenge, cannot lock that address out.
            Err(Denial::Wrong) => {
                self.throttle.note_wrong_password(now, source);
                Err(AuthenticationError::Refused(Refusal::BadCredentials))
            }
            Err(denial) => {
                tracing::debug!(source = %incoming.source, %denial, "digest challenge");
                Err(AuthenticationError::Challenge(self.authenticator.challenge(now, denial)))
            }
        }
    }
}
