//! URIs.

use std::{
    fmt::{self, Write},
    net::{IpAddr, SocketAddr},
    str::FromStr,
    sync::Arc,
};

use bytes::Bytes;

use super::{ParseError, grammar::host_and_port};

pub(super) const DEFAULT_PORT: u16 = 5060;

/// A well-formed URI: no space, control character, quote or angle bracket. It keeps its spelling,
/// and `==` compares that.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Uri(Arc<str>);

impl Uri {
    /// The scheme, as it is spelled.
    pub fn scheme(&self) -> &str {
        self.0.split(':').next().unwrap_or_default()
    }

    /// The user part, still escaped.
    pub fn user(&self) -> Option<&str> {
        self.after_scheme().split_once('@')?.0.split(':').next()
    }

    /// The host. An IPv6 address has its brackets.
    pub fn host(&self) -> &str {
        self.host_and_port().0
    }

    /// The port, if one is given.
    pub fn port(&self) -> Option<u16> {
        self.host_and_port().1?.parse().ok()
    }

    /// A URI parameter, still escaped. A flag has an empty value.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.after_user().split(';').skip(1).find_map(|parameter| {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            key.eq_ignore_ascii_case(name).then_some(value)
        })
    }

    /// The address, if the host is an IP address.
    pub fn socket_addr(&self) -> Option<SocketAddr> {
        let ip: IpAddr = self.host().trim_matches(['[', ']']).parse().ok()?;
        Some(SocketAddr::new(ip.to_canonical(), self.port().unwrap_or(DEFAULT_PORT)))
    }

    /// The scheme, user and host alone, with scheme and host in lower case.
    pub fn address_of_record(&self) -> Self {
        let (scheme, host) = (self.scheme().to_ascii_lowercase(), self.host().to_ascii_lowercase());
        Self::trusted(&match self.user() {
            Some(user) => format!("{scheme}:{user}@{host}"),
            None => format!("{scheme}:{host}"),
        })
    }

    /// With this user part, escaped as needed.
    pub fn with_user(&self, user: &str) -> Self {
        let at = if user.is_empty() { "" } else { "@" };
        Self::trusted(&format!("{}:{}{at}{}", self.scheme(), Escaped(user), self.after_user()))
    }

    /// With one more parameter, escaped as needed. An empty value makes a flag.
    pub fn with_parameter(&self, name: &str, value: &str) -> Self {
        let equals = if value.is_empty() { "" } else { "=" };
        Self::trusted(&format!(
            "{};{}{equals}{}",
            self.without_headers(),
            Escaped(name),
            Escaped(value)
        ))
    }

    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether its scheme is `sip` or `sips`.
    pub fn is_sip(&self) -> bool {
        ["sip", "sips"].iter().any(|sip| self.scheme().eq_ignore_ascii_case(sip))
    }

    /// Whether both mean the same, however they are spelled (RFC 3261 19.1.4).
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        self == other
            || parse(&self.0)
                .zip(parse(&other.0))
                .is_some_and(|(one, other)| one.equivalent(&other))
    }

    /// Takes `text` without checking it. The caller must know that it is a well-formed URI.
    pub(crate) fn trusted(text: &str) -> Self {
        Self(text.into())
    }

    /// Without `?header=value`, which a Request-URI may not have.
    pub(crate) fn without_headers(&self) -> Self {
        let host = self.0.find('@').unwrap_or(0);
        self.0[host..]
            .find('?')
            .map_or_else(|| self.clone(), |end| Self::trusted(&self.0[..host + end]))
    }

    fn after_scheme(&self) -> &str {
        self.0.split_once(':').map_or("", |(_, rest)| rest)
    }

    fn after_user(&self) -> &str {
        let rest = self.after_scheme();
        let rest = rest.split_once('@').map_or(rest, |(_, rest)| rest);
        rest.split('?').next().unwrap_or_default()
    }

    fn host_and_port(&self) -> (&str, Option<&str>) {
        host_and_port(self.after_user().split(';').next().unwrap_or_default())
    }
}

impl FromStr for Uri {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let well_formed = is_plain(text) || passes_the_grammar(text);
        well_formed.then(|| Self::trusted(text)).ok_or(ParseError("malformed URI"))
    }
}

fn passes_the_grammar(text: &str) -> bool {
    parse(text).is_some()
}

fn parse(text: &str) -> Option<sipx_sip::Uri> {
    sipx_sip::Uri::parse(Bytes::copy_from_slice(text.as_bytes())).ok()
}

/// Whether `text` has the usual form `sip:user@host.name`. This is a fast path, since the full
/// grammar costs several allocations.
fn is_plain(text: &str) -> bool {
    let is_word = |word: &[u8]| {
        word.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && word.last().is_some_and(u8::is_ascii_alphanumeric)
    };
    let is_label = |label: &[u8]| is_word(label) && label[0].is_ascii_alphabetic();
    let parts = text.strip_prefix("sip:").and_then(|rest| rest.split_once('@'));
    parts.is_some_and(|(user, host)| {
        is_word(user.as_bytes()) && host.as_bytes().split(|&byte| byte == b'.').all(is_label)
    })
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

struct Escaped<'a>(&'a str);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.bytes().try_for_each(|byte| {
            if byte.is_ascii_alphanumeric() || b"-_.!~*'()+".contains(&byte) {
                f.write_char(byte.into())
            } else {
                write!(f, "%{byte:02X}")
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_is_plain_passes_the_grammar() {
        let text = |n: usize| (0..7).map(move |place| b"a1-.@"[n / 5_usize.pow(place) % 5] as char);
        let all = (0..5_usize.pow(7)).map(|n| "sip:".chars().chain(text(n)).collect::<String>());
        let plain: Vec<_> = all.filter(|text| is_plain(text)).collect();
        assert!(plain.len() > 100 && plain.iter().all(|text| passes_the_grammar(text)));
    }
}
