//! The pieces of RFC 3261 clause 25 that many header fields share.

use std::{
    borrow::Cow,
    fmt::{self, Write},
    time::Duration,
};

/// Displays text as a quoted string, so that it cannot end the quotes early.
#[derive(Debug, Clone, Copy)]
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        for character in self.0.chars() {
            if matches!(character, '"' | '\\') {
                f.write_char('\\')?;
            }
            f.write_char(if character.is_control() { ' ' } else { character })?;
        }
        f.write_char('"')
    }
}

/// The parameter `name` of one header value, without its quotes. A flag has an empty value.
///
/// ```
/// let reason = r#"SIP;cause=200;text="Done; thanks""#;
/// assert_eq!(sip_ua::parameter(reason, "text").as_deref(), Some("Done; thanks"));
/// ```
pub fn parameter<'a>(value: &'a str, name: &str) -> Option<Cow<'a, str>> {
    split_outside_quotes(value, b';').skip(1).find_map(|parameter| {
        let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        key.trim_end().eq_ignore_ascii_case(name).then(|| unquote(value.trim_start()))
    })
}

/// The same as [`String::from_utf8_lossy`], but faster on valid text.
pub(super) fn text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// A header value up to its first parameter.
pub(crate) fn before_parameters(value: &str) -> &str {
    split_outside_quotes(value, b';').next().unwrap_or_default()
}

/// Splits at each `separator` outside quotes and angle brackets, and trims the pieces.
pub(crate) fn split_outside_quotes(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = find_outside_quotes(text, separator);
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim())
    })
}

/// The offset of the first `wanted` that is neither in a quoted string nor in angle brackets.
pub(super) fn find_outside_quotes(text: &str, wanted: u8) -> Option<usize> {
    // Nothing can be quoted before the first of these three bytes, so the slow scan starts there.
    let first = memchr::memchr3(wanted, b'"', b'<', text.as_bytes())?;
    let (mut quoted, mut escaped, mut bracketed) = (false, false, false);
    let found = text.as_bytes()[first..].iter().position(|&byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if quoted => escaped = true,
            b'"' if !bracketed => quoted = !quoted,
            _ if quoted => {}
            _ if byte == wanted && !bracketed => return true,
            b'<' => bracketed = true,
            b'>' => bracketed = false,
            _ => {}
        }
        false
    });
    Some(first + found?)
}

pub(crate) fn unquote(text: &str) -> Cow<'_, str> {
    let Some(inner) = text.strip_prefix('"').and_then(|text| text.strip_suffix('"')) else {
        return text.into();
    };
    if !inner.contains('\\') {
        return inner.into();
    }
    let mut characters = inner.chars();
    std::iter::from_fn(|| match characters.next()? {
        '\\' => characters.next(),
        other => Some(other),
    })
    .collect()
}

pub(super) fn is_token(character: char) -> bool {
    character.is_ascii_alphanumeric()
        || matches!(character, '-' | '.' | '!' | '%' | '*' | '_' | '+' | '`' | '\'' | '~')
}

/// Reads delta-seconds, which saturate at 2^32 - 1 (RFC 3261 20.19).
pub(crate) fn seconds(value: &str) -> Option<Duration> {
    let digits = before_parameters(value);
    (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| Duration::from_secs(digits.parse().unwrap_or(u32::MAX).into()))
}

/// Splits `host[:port]`. An IPv6 host keeps its brackets.
pub(super) fn host_and_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((host, port)) if !port.contains(']') => (host.trim(), Some(port.trim())),
        _ => (text, None),
    }
}
