//! The client side of digest authentication: answering a 401 or 407.

use std::sync::Arc;

use iwf_common::Secret;
use tracing::debug;

use super::{Algorithm, Fields};
use crate::{Quoted, Request, Response};

/// Each header field that carries a challenge, with the field that carries its answer.
const FIELDS: [(&str, &str); 2] =
    [("WWW-Authenticate", "Authorization"), ("Proxy-Authenticate", "Proxy-Authorization")];
/// The most realms to which one request authenticates.
const MAX_REALMS: usize = 4;

/// A user name and its password. `Debug` leaves the password out.
#[derive(Debug, Clone)]
pub struct Credentials {
    username: Arc<str>,
    password: Arc<Secret>,
}

impl Credentials {
    /// Credentials for whichever realm asks.
    pub fn new(username: &str, password: &str) -> Self {
        Self { username: username.into(), password: Secret::new(password.to_owned()).into() }
    }
}

/// The challenges that one request has met. A proxy and the server behind it may each have one,
/// and every later attempt must answer both (RFC 3261 22.3).
#[derive(Debug, Clone, Default)]
pub(crate) struct Challenges(Vec<Challenge>);

#[derive(Debug, Clone)]
struct Challenge {
    answering_field: &'static str,
    realm: String,
    algorithm: Algorithm,
    parameters: String,
    /// How many attempts have answered it.
    nonce_count: u32,
}

impl Challenges {
    /// Takes the strongest challenge of each realm in a 401 or 407. Returns none if there is no
    /// usable one, or if the credentials have just been refused.
    pub(crate) fn learn(&mut self, response: &Response) -> Option<()> {
        let mut usable: Vec<_> = FIELDS
            .into_iter()
            .flat_map(|(asking, answering)| {
                response.headers(asking).filter_map(move |value| Challenge::read(answering, value))
            })
            .collect();
        // The strongest algorithm comes first, so that it is the one kept for its realm.
        usable.sort_by_key(|challenge| std::cmp::Reverse(challenge.algorithm));
        let mut has_new = false;
        for new in usable {
            let is_same_realm = |known: &Challenge| {
                known.answering_field == new.answering_field && known.realm == new.realm
            };
            match self.0.iter().position(is_same_realm) {
                // A stronger challenge for this realm has just been taken from the same response.
                Some(known) if self.0[known].nonce_count == 0 => {}
                // A new challenge after the first use of a nonce means that the password is wrong.
                // After a later use it may only mean that the server accepts each nonce once.
                Some(known) if self.0[known].nonce_count == 1 && !new.is_stale() => {
                    debug!(call_id = response.call_id(), realm = new.realm, "credentials refused");
                    return None;
                }
                Some(known) => (self.0[known], has_new) = (new, true),
                None if self.0.len() < MAX_REALMS => {
                    self.0.push(new);
                    has_new = true;
                }
                None => {}
            }
        }
        has_new.then_some(())
    }

    /// Replaces the request's answers with new ones, so that none is a replay.
    pub(crate) fn answer(&mut self, request: &mut Request, credentials: &Credentials, cnonce: u64) {
        remove_answers(request);
        for challenge in &mut self.0 {
            challenge.nonce_count += 1;
            if let Some(answer) = challenge.answer(request, credentials, cnonce) {
                request.add_header(challenge.answering_field, answer);
            }
        }
    }

    /// Forgets the challenges and removes their answers from the request, which will then be
    /// challenged anew.
    pub(crate) fn forget(&mut self, request: &mut Request) {
        if !std::mem::take(&mut self.0).is_empty() {
            remove_answers(request);
        }
    }
}

fn remove_answers(request: &mut Request) {
    for (_, answering) in FIELDS {
        request.remove_header(answering);
    }
}

impl Challenge {
    /// `None` for a challenge that cannot be answered: of another scheme, algorithm or qop.
    fn read(answering_field: &'static str, value: &str) -> Option<Self> {
        let fields = Fields::parse(value).filter(|fields| fields.get("nonce").is_some())?;
        let has_auth =
            |qop: &str| qop.split(',').any(|one| one.trim().eq_ignore_ascii_case("auth"));
        if fields.get("qop").is_some_and(|qop| !has_auth(&qop)) {
            return None;
        }
        Some(Self {
            answering_field,
            realm: fields.get("realm")?.into_owned(),
            algorithm: fields.algorithm()?,
            parameters: fields.0.to_owned(),
            nonce_count: 0,
        })
    }

    fn is_stale(&self) -> bool {
        Fields(&self.parameters).get("stale").is_some_and(|it| it.eq_ignore_ascii_case("true"))
    }

    fn answer(&self, request: &Request, credentials: &Credentials, cnonce: u64) -> Option<String> {
        let challenge = Fields(&self.parameters);
        let mut answer = format!(
            "username={}, realm={}, nonce={}, uri={}, algorithm={}",
            Quoted(&credentials.username),
            Quoted(&self.realm),
            Quoted(&challenge.get("nonce")?),
            Quoted(request.uri.as_str()),
            self.algorithm.name(),
        );
        if challenge.get("qop").is_some() {
            answer +=
                &format!(r#", qop=auth, nc={:08x}, cnonce="{cnonce:016x}""#, self.nonce_count);
        }
        if let Some(opaque) = challenge.get("opaque") {
            answer += &format!(", opaque={}", Quoted(&opaque));
        }
        let method = request.method.as_str();
        let digest =
            Fields(&answer).response(self.algorithm, method, credentials.password.expose())?;
        Some(format!(r#"Digest {answer}, response="{digest}""#))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn debug_shows_the_user_but_not_the_password() {
        let shown = format!("{:?}", Credentials::new("ana", "hunter2"));
        assert!(shown.contains("ana") && !shown.contains("hunter2"), "{shown}");
    }
}
