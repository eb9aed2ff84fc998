//! Digest authentication (RFC 3261 22, RFC 7616, RFC 8760), with `qop=auth` or without qop.

mod client;
mod server;

use std::borrow::Cow;

pub(crate) use client::Challenges;
pub use client::Credentials;
use md5::Md5;
pub use server::{Authenticator, Denial};
use sha2::{Digest, Sha256};

use crate::message::{split_outside_quotes, unquote};

/// A hash function, from weakest to strongest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Algorithm {
    /// MD5, which every client has.
    Md5,
    /// SHA-256.
    Sha256,
}

impl Algorithm {
    fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha256 => "SHA-256",
        }
    }

    /// The algorithm whose hashes are as long as `digest`.
    fn of(digest: &str) -> Option<Self> {
        match digest.len() {
            32 => Some(Self::Md5),
            64 => Some(Self::Sha256),
            _ => None,
        }
    }

    /// The hash of the pieces joined by colons, in hexadecimal.
    fn hash(self, pieces: &[&str]) -> String {
        let text = pieces.join(":");
        match self {
            Self::Md5 => format!("{:x}", Md5::digest(text)),
            Self::Sha256 => format!("{:x}", Sha256::digest(text)),
        }
    }
}

/// The parameters of a Digest challenge or answer.
#[derive(Debug, Clone, Copy)]
struct Fields<'a>(&'a str);

impl<'a> Fields<'a> {
    fn parse(value: &'a str) -> Option<Self> {
        let (scheme, rest) = value.split_once([' ', '\t'])?;
        scheme.eq_ignore_ascii_case("Digest").then_some(Self(rest))
    }

    fn get(self, name: &str) -> Option<Cow<'a, str>> {
        split_outside_quotes(self.0, b',').find_map(|field| {
            let (key, value) = field.split_once('=')?;
            key.trim_end().eq_ignore_ascii_case(name).then(|| unquote(value.trim_start()))
        })
    }

    fn algorithm(self) -> Option<Algorithm> {
        let Some(name) = self.get("algorithm") else { return Some(Algorithm::Md5) };
        [Algorithm::Md5, Algorithm::Sha256]
            .into_iter()
            .find(|known| known.name().eq_ignore_ascii_case(&name))
    }

    /// The `response` that belongs with the other fields of an answer (RFC 7616 3.4.1).
    fn response(self, algorithm: Algorithm, method: &str, password: &str) -> Option<String> {
        let secret = algorithm.hash(&[&self.get("username")?, &self.get("realm")?, password]);
        let (request, nonce) = (algorithm.hash(&[method, &self.get("uri")?]), self.get("nonce")?);
        match self.get("qop") {
            None => Some(algorithm.hash(&[&secret, &nonce, &request])),
            Some(qop) if qop.eq_ignore_ascii_case("auth") => Some(algorithm.hash(&[
                &secret,
                &nonce,
                &self.get("nc")?,
                &self.get("cnonce")?,
                &qop,
                &request,
            ])),
            Some(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn responses_match_the_examples_of_rfc_7616() {
        let response = |algorithm| {
            let answer = format!(
                r#"username="Mufasa", realm="http-auth@example.org", uri="/dir/index.html", algorithm={algorithm},
                nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v", nc=00000001,
                cnonce="f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ", qop=auth"#
            );
            let answer = Fields(&answer);
            answer.response(answer.algorithm().unwrap(), "GET", "Circle of Life").unwrap()
        };
        assert_eq!(response("MD5"), "8ca523f5e9506fed4657c9700eebdbec");
        assert_eq!(
            response("SHA-256"),
            "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"
        );
    }
}
