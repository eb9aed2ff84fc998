//! Who and what a flow speaks of (TS 23.280 clause 8), and the handles of calls and legs.

use std::{borrow::Cow, fmt, str::FromStr, sync::Arc};

/// An identity must fit the one-octet length of a floor control field (TS 24.380 8.2.3.6).
const MAX_URI_LEN: usize = 255;

/// Why some text is not an identity.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IdentityError {
    /// It is not `sip:user@domain`.
    #[error("expected a SIP URI such as sip:ana@mc.example")]
    NotSipUri,
    /// The user part is empty or holds a character that RFC 3261 does not allow there.
    #[error("the part before @ is empty or holds a character that a SIP URI does not allow")]
    User,
    /// The domain is not a host name or an IP address.
    #[error("expected a domain such as mc.example")]
    Domain,
    /// It is too long for floor control to carry.
    #[error("longer than {MAX_URI_LEN} bytes")]
    TooLong,
}

/// The domain of an MC system, in lower case.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Domain(Arc<str>);

impl Domain {
    /// The domain as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Domain {
    type Err = IdentityError;

    fn from_str(text: &str) -> Result<Self, IdentityError> {
        let allowed = |b: u8| b.is_ascii_alphanumeric() || b"-._:[]".contains(&b);
        if text.is_empty() || !text.bytes().all(allowed) {
            return Err(IdentityError::Domain);
        }
        Ok(Self(text.to_ascii_lowercase().into()))
    }
}

/// Reduces a SIP URI to the form in which equal identities are equal strings (RFC 3261 19.1.4).
fn canonical_uri(text: &str) -> Result<Arc<str>, IdentityError> {
    let (scheme, rest) = text.trim().split_once(':').ok_or(IdentityError::NotSipUri)?;
    let scheme = ["sip", "sips"]
        .into_iter()
        .find(|known| known.eq_ignore_ascii_case(scheme))
        .ok_or(IdentityError::NotSipUri)?;
    let (user, host) = rest.split_once('@').ok_or(IdentityError::NotSipUri)?;
    let allowed = |b: u8| is_unreserved(b) || b"%&=+$,;?/".contains(&b);
    if user.is_empty() || !user.bytes().all(allowed) {
        return Err(IdentityError::User);
    }
    // Parameters and headers say how to reach someone, not who they are.
    let domain: Domain = host.split([';', '?']).next().unwrap_or(host).parse()?;
    let uri = format!("{scheme}:{}@{domain}", without_needless_escapes(user));
    if uri.len() > MAX_URI_LEN {
        return Err(IdentityError::TooLong);
    }
    Ok(uri.into())
}

/// An unreserved character equals its escape, and the digits of an escape have no letter case.
fn without_needless_escapes(user: &str) -> Cow<'_, str> {
    let Some((start, rest)) = user.split_once('%') else { return user.into() };
    let mut plain = start.to_owned();
    for piece in rest.split('%') {
        let digits = piece.get(..2).filter(|two| two.bytes().all(|b| b.is_ascii_hexdigit()));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) if is_unreserved(byte) => plain.push(byte.into()),
            Some(byte) => plain += &format!("%{byte:02X}"),
            // A bare percent sign must not make an escape of what follows it.
            None => return user.into(),
        }
        plain += &piece[2..];
    }
    plain.into()
}

/// RFC 3261 25.1.
fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_.!~*'()".contains(&byte)
}

macro_rules! shown_as_text {
    ($name:ident) => {
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

macro_rules! uri_identity {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Arc<str>);

        impl $name {
            /// The whole URI.
            pub fn as_str(&self) -> &str {
                &self.0
            }

            /// The part between the scheme and `@`.
            pub fn user(&self) -> &str {
                self.0.split([':', '@']).nth(1).unwrap_or_default()
            }

            /// The domain of the system in which this identity is homed.
            pub fn domain(&self) -> Domain {
                Domain(self.host().into())
            }

            /// Whether this identity is homed in `domain`.
            pub fn is_in(&self, domain: &Domain) -> bool {
                self.host() == domain.as_str()
            }

            fn host(&self) -> &str {
                self.0.split_once('@').map_or("", |(_, host)| host)
            }
        }

        impl FromStr for $name {
            type Err = IdentityError;

            fn from_str(text: &str) -> Result<Self, IdentityError> {
                canonical_uri(text).map(Self)
            }
        }

        shown_as_text!($name);
    };
}

shown_as_text!(Domain);

uri_identity! {
    /// An MCPTT ID: one user, in the system that it is homed in.
    McpttId
}

uri_identity! {
    /// An MCPTT group ID: an ad hoc, pre-arranged or pre-configured group.
    GroupId
}

uri_identity! {
    /// A functional alias: a role that one or more users have activated.
    FunctionalAlias
}

/// A call, as one system knows it. Never reused, and never sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

/// One party's signalling relationship with one call. Never reused, and never sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LegId(pub u64);

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for LegId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_identity_are_equal() {
        let id: McpttId = " SIP:Ana@MC.example;user=phone ".parse().unwrap();
        assert_eq!(id.as_str(), "sip:Ana@mc.example");
        assert_eq!(id.user(), "Ana");
        assert!(id.is_in(&"mc.EXAMPLE".parse().unwrap()));
        assert_ne!(id, "sip:ana@mc.example".parse().unwrap());
        assert_eq!(id, "sip:%41n%61@mc.example".parse().unwrap());
    }

    #[test]
    fn escapes_of_reserved_characters_stay() {
        for (user, canonical) in [("a%2bb", "a%2Bb"), ("%0d%40", "%0D%40"), ("%%341", "%%341")] {
            let id: McpttId = format!("sip:{user}@mc.example").parse().unwrap();
            assert_eq!(id.user(), canonical);
        }
    }

    #[test]
    fn text_that_could_break_out_of_a_header_is_no_identity() {
        for (text, error) in [
            ("ana@mc.example", IdentityError::NotSipUri),
            ("tel:ana@mc.example", IdentityError::NotSipUri),
            ("sip:@mc.example", IdentityError::User),
            ("sip:a\r\nVia@mc.example", IdentityError::User),
            ("sip:a\"<b@mc.example", IdentityError::User),
            ("sip:ana@mc.example>", IdentityError::Domain),
            ("sip:ana@", IdentityError::Domain),
        ] {
            assert_eq!(text.parse::<McpttId>(), Err(error), "{text:?}");
        }
        let long = format!("sip:{}@mc.example", "a".repeat(250));
        assert_eq!(long.parse::<McpttId>(), Err(IdentityError::TooLong));
    }
}
