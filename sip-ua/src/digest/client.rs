//! Answering a challenge.

use std::{fmt, sync::Arc};

use super::Fields;
use crate::{Quoted, Request, Response};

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

/// Answers the strongest challenge in a 401 or 407. Returns none if there is no usable one, or if
/// the credentials have just been refused.
pub(crate) fn authorize(
    request: &mut Request,
    response: &Response,
    credentials: &Credentials,
    cnonce: u64,
) -> Option<()> {
    let (asking, answering) = match response.status() {
        407 => ("Proxy-Authenticate", "Proxy-Authorization"),
        _ => ("WWW-Authenticate", "Authorization"),
    };
    let (algorithm, challenge) = response
        .headers(asking)
        .filter_map(Fields::parse)
        .filter(|challenge| {
            challenge.get("qop").is_none_or(|qop| qop.split(',').any(|one| one.trim() == "auth"))
        })
        .filter_map(|challenge| Some((challenge.algorithm()?, challenge)))
        .max_by_key(|(algorithm, _)| *algorithm)?;
    let stale = challenge.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true"));
    if request.header(answering).is_some() && !stale {
        return None;
    }
    let mut answer = format!(
        "username={}, realm={}, nonce={}, uri={}, algorithm={}",
        Quoted(&credentials.username),
        Quoted(&challenge.get("realm")?),
        Quoted(&challenge.get("nonce")?),
        Quoted(request.uri.as_str()),
        algorithm.name(),
    );
    if challenge.get("qop").is_some() {
        answer += &format!(r#", qop=auth, nc=00000001, cnonce="{cnonce:016x}""#);
    }
    if let Some(opaque) = challenge.get("opaque") {
        answer += &format!(", opaque={}", Quoted(&opaque));
    }
    let digest = Fields(&answer).response(request.method.as_str(), &credentials.password)?;
    request.set_header(answering, format_args!(r#"Digest {answer}, response="{digest}""#));
    Some(())
}
