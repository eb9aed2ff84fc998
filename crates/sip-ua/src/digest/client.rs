//! Answering a challenge.

use std::{fmt, sync::Arc};

use super::{Algorithm, Fields};
use crate::{Quoted, Request, Response};

/// The field that asks, and the field that answers it.
const FIELDS: [(&str, &str); 2] =
    [("WWW-Authenticate", "Authorization"), ("Proxy-Authenticate", "Proxy-Authorization")];
/// The most realms that one request proves itself to.
const MAX_REALMS: usize = 4;

/// A user name and its password. `Debug` leaves the password out.
#[derive(Clone)]
pub struct Credentials {
    username: Arc<str>,
    password: Arc<str>,
}

impl Credentials {
    /// Credentials for whichever realm asks.
    pub fn new(username: &str, password: &str) -> Self {
        Self { username: username.into(), password: password.into() }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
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
        usable.sort_by_key(|challenge| std::cmp::Reverse(challenge.algorithm));
        let mut has_learnt = false;
        for new in usable {
            let is_same_realm = |known: &Challenge| {
                known.answering_field == new.answering_field && known.realm == new.realm
            };
            match self.0.iter().position(is_same_realm) {
                Some(known) if self.0[known].nonce_count == 0 => {}
                // Only a first answer says that the password is wrong. A nonce may serve only once.
                Some(known) if self.0[known].nonce_count == 1 && !new.is_stale() => return None,
                Some(known) => (self.0[known], has_learnt) = (new, true),
                None if self.0.len() < MAX_REALMS => {
                    self.0.push(new);
                    has_learnt = true;
                }
                None => {}
            }
        }
        has_learnt.then_some(())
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

    /// Takes the answers out of the request, so that it draws new challenges.
    pub(crate) fn forget(&mut self, request: &mut Request) {
        if !std::mem::take(&mut self.0).is_empty() {
            remove_answers(request);
        }
    }
}

fn remove_answers(request: &mut Request) {
    FIELDS.iter().for_each(|(_, answering)| request.remove_header(answering));
}

impl Challenge {
    fn read(answering_field: &'static str, value: &str) -> Option<Self> {
        let fields = Fields::parse(value).filter(|fields| fields.get("nonce").is_some())?;
        let has_auth =
            |qop: &str| qop.split(',').any(|one| one.trim().eq_ignore_ascii_case("auth"));
        fields.get("qop").is_none_or(|qop| has_auth(&qop)).then_some(())?;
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
        let digest = Fields(&answer).response(self.algorithm, method, &credentials.password)?;
        Some(format!(r#"Digest {answer}, response="{digest}""#))
    }
}
