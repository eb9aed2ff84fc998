//! The server side of digest authentication: making challenges, and checking their answers.

use std::{
    collections::BTreeMap,
    fmt,
    time::{Duration, Instant},
};

use hmac::{Hmac, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use super::{Algorithm, Fields};
use crate::{Quoted, Request, Response};

const NONCE_LIFETIME: Duration = Duration::from_secs(300);
/// The most nonces whose counts are remembered. Beyond this, the oldest go stale early.
const MAX_USED_NONCES: usize = 65_536;

/// Why a request is not authenticated.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Denial {
    /// It has no credentials for this realm. Challenge it.
    #[error("no credentials")]
    Missing,
    /// The nonce is not ours, or it is old or replayed with the right password. Challenge it again.
    #[error("stale or replayed nonce")]
    Stale,
    /// The user is unknown, the password is wrong, or the credentials are malformed.
    #[error("wrong user name or password")]
    Wrong,
}

/// The server side of one realm.
///
/// A nonce carries its own age and signature, so a challenge costs no memory. Only nonces that
/// were answered correctly are remembered, to refuse replays. A nonce lasts five minutes.
pub struct Authenticator {
    realm: String,
    secret: [u8; 32],
    algorithms: Vec<Algorithm>,
    /// The time of first use, from which the age in a nonce is counted.
    epoch: Option<Instant>,
    /// The serial number of the last nonce.
    issued: u64,
    /// The highest nonce count of each nonce in use, by serial number.
    used: BTreeMap<u64, u32>,
    /// Nonces up to this serial number have been forgotten.
    forgotten: u64,
}

impl Authenticator {
    /// `secret` signs the nonces, and must be new and unpredictable at each start. MD5 is offered
    /// before SHA-256, because many clients read only the first challenge.
    pub fn new(realm: &str, secret: [u8; 32]) -> Self {
        let algorithms = vec![Algorithm::Md5, Algorithm::Sha256];
        Self {
            realm: realm.to_owned(),
            secret,
            algorithms,
            epoch: None,
            issued: 0,
            used: BTreeMap::new(),
            forgotten: 0,
        }
    }

    /// Offers these algorithms, in this order, and accepts no other.
    pub fn with_algorithms(mut self, algorithms: &[Algorithm]) -> Self {
        self.set_algorithms(algorithms);
        self
    }

    /// [`Self::with_algorithms`], for an authenticator that is in use. Its nonces stay good.
    pub fn set_algorithms(&mut self, algorithms: &[Algorithm]) {
        algorithms.clone_into(&mut self.algorithms);
    }

    /// The 401 for a request that was denied.
    pub fn challenge(&mut self, now: Instant, denial: Denial) -> Response {
        self.issued += 1;
        let second = self.second(now);
        let (realm, nonce) = (Quoted(&self.realm), self.nonce(self.issued, second));
        let stale = if denial == Denial::Stale { ", stale=true" } else { "" };
        let mut response = Response::new(401);
        for algorithm in self.algorithms.iter().map(|algorithm| algorithm.name()) {
            let value = format!(
                r#"Digest realm={realm}, nonce="{nonce}", algorithm={algorithm}, qop="auth"{stale}"#
            );
            response.add_header("WWW-Authenticate", value);
        }
        response
    }

    /// Checks a request against the password that `password_of` gives for its user name, and
    /// returns that name. The digest's `uri` need not be the Request-URI, which proxies rewrite.
    pub fn verify<P: AsRef<str>>(
        &mut self,
        now: Instant,
        request: &Request,
        password_of: impl FnOnce(&str) -> Option<P>,
    ) -> Result<String, Denial> {
        let answer = request
            .headers("Authorization")
            .filter_map(Fields::parse)
            .filter(|answer| answer.get("realm").as_deref() == Some(&self.realm))
            // An IMS client announces itself with an empty nonce (TS 24.229 5.1.1.2).
            .find(|answer| answer.get("nonce").is_some_and(|nonce| !nonce.is_empty()))
            .ok_or(Denial::Missing)?;
        // The nonce is checked before the password. A sender that forges its address never sees a
        // nonce, so it cannot cause `Wrong`, and cannot get that address blamed for guessing.
        let nonce = answer.get("nonce").and_then(|nonce| self.recognise(&nonce));
        let nonce = nonce.ok_or(Denial::Stale)?;
        // The algorithm is taken from the digest's length. Some clients repeat the name from the
        // last challenge, and hash with MD5 whatever that name is.
        let given = answer.get("response").ok_or(Denial::Wrong)?;
        let algorithm = Algorithm::of(&given).filter(|used| self.algorithms.contains(used));
        let algorithm = algorithm.ok_or(Denial::Wrong)?;
        let username = answer.get("username").ok_or(Denial::Wrong)?;
        let password = password_of(&username);
        // The hash is computed for an unknown user too, so that timing does not show who exists.
        let secret = password.as_ref().map_or("", P::as_ref);
        let expected =
            answer.response(algorithm, request.method.as_str(), secret).ok_or(Denial::Wrong)?;
        let equal = bool::from(expected.as_bytes().ct_eq(given.to_ascii_lowercase().as_bytes()));
        if !equal || password.is_none() {
            return Err(Denial::Wrong);
        }
        // Only a correct answer uses up a nonce count, so wrong ones cannot fill the table.
        self.spend_nonce(now, nonce, answer).ok_or(Denial::Stale)?;
        Ok(username.into_owned())
    }

    /// The serial number and the second of a nonce that is ours.
    fn recognise(&self, nonce: &str) -> Option<(u64, u64)> {
        let number = |range| u64::from_str_radix(nonce.get(range)?, 16).ok();
        let (serial, second) = (number(0..16)?, number(16..32)?);
        let genuine = bool::from(self.nonce(serial, second).as_bytes().ct_eq(nonce.as_bytes()));
        genuine.then_some((serial, second))
    }

    /// Records the use of a nonce. `None` if it has expired, or if its count shows a replay.
    fn spend_nonce(
        &mut self,
        now: Instant,
        (serial, second): (u64, u64),
        answer: Fields<'_>,
    ) -> Option<()> {
        let fresh = self.second(now).saturating_sub(second) <= NONCE_LIFETIME.as_secs();
        // Without qop there is no count, so the nonce serves once.
        let count = match answer.get("qop") {
            Some(_) => u32::from_str_radix(&answer.get("nc")?, 16).ok()?,
            None => u32::MAX,
        };
        let unspent =
            serial > self.forgotten && self.used.get(&serial).is_none_or(|last| count > *last);
        if !fresh || !unspent {
            return None;
        }
        self.used.insert(serial, count);
        if self.used.len() > MAX_USED_NONCES {
            self.forgotten = self.used.pop_first()?.0;
        }
        Some(())
    }

    fn second(&mut self, now: Instant) -> u64 {
        now.saturating_duration_since(*self.epoch.get_or_insert(now)).as_secs()
    }

    /// The serial number and the second of issue, followed by their HMAC.
    fn nonce(&self, serial: u64, second: u64) -> String {
        let stamp = format!("{serial:016x}{second:016x}");
        let mac =
            Hmac::<Sha256>::new_from_slice(&self.secret).expect("HMAC takes a key of any length");
        format!("{stamp}{:.32x}", mac.chain_update(&stamp).finalize().into_bytes())
    }
}

impl fmt::Debug for Authenticator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Authenticator").field("realm", &self.realm).finish_non_exhaustive()
    }
}
