//! The value of From, To, Contact, Route and their like.

use std::{
    borrow::Cow,
    fmt::{self, Write},
    str::FromStr,
};

use super::{
    ParseError, Quoted, Uri,
    grammar::{find_outside_quotes, is_token, parameter, split_outside_quotes, unquote},
};

/// A URI with an optional display name and header parameters (RFC 3261 20.10).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NameAddr {
    display_name: Option<String>,
    uri: Uri,
    /// Each with its leading semicolon.
    parameters: String,
}

impl NameAddr {
    /// The URI.
    pub fn uri(&self) -> &Uri {
        &self.uri
    }

    /// The display name, without quotes.
    pub fn display_name(&self) -> Option<&str> {
        self.display_name.as_deref()
    }

    /// A header parameter, without quotes. A flag has an empty value.
    pub fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        parameter(&self.parameters, name)
    }

    /// With this display name.
    pub fn with_display_name(self, name: &str) -> Self {
        Self { display_name: Some(name.to_owned()), ..self }
    }

    /// With a parameter that has no value, such as `isfocus`.
    pub fn with_flag(mut self, name: &str) -> Self {
        self.parameters = split_outside_quotes(&self.parameters, b';')
            .skip(1)
            .filter(|old| {
                !old.split('=').next().is_some_and(|key| key.trim().eq_ignore_ascii_case(name))
            })
            .flat_map(|kept| [";", kept])
            .collect();
        self.parameters.push(';');
        self.parameters.extend(name.chars().filter(|&character| is_token(character)));
        self
    }

    /// With this parameter in place of any of its name. The value is quoted unless it is a token;
    /// that of a feature tag such as `+sip.instance` always is (RFC 3840 9).
    pub fn with_parameter(self, name: &str, value: &str) -> Self {
        let mut address = self.with_flag(name);
        let bare = !value.is_empty() && value.chars().all(is_token) && !name.starts_with('+');
        let _ = match bare {
            true => write!(address.parameters, "={value}"),
            false => write!(address.parameters, "={}", Quoted(value)),
        };
        address
    }
}

impl From<Uri> for NameAddr {
    fn from(uri: Uri) -> Self {
        Self { display_name: None, uri, parameters: String::new() }
    }
}

impl FromStr for NameAddr {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (name, uri, parameters) = match find_outside_quotes(text, b'<') {
            Some(open) => {
                let (uri, rest) =
                    text[open + 1..].split_once('>').ok_or(ParseError("unclosed <"))?;
                (text[..open].trim(), uri, rest.trim())
            }
            None => {
                let (uri, rest) = text.split_at(text.find(';').unwrap_or(text.len()));
                ("", uri, rest)
            }
        };
        // With an open quote or bracket, whatever is appended later would be swallowed.
        let closed = !parameters.bytes().any(|byte| matches!(byte, b'"' | b'<' | b','))
            || find_outside_quotes(&format!("{parameters},"), b',') == Some(parameters.len());
        let separated = parameters.is_empty() || parameters.starts_with(';');
        if !closed || !separated || parameters.contains(['\r', '\n']) {
            return Err(ParseError("malformed address parameters"));
        }
        Ok(Self {
            display_name: (!name.is_empty()).then(|| unquote(name).into_owned()),
            uri: uri.trim().parse()?,
            parameters: parameters.to_owned(),
        })
    }
}

impl fmt::Display for NameAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.display_name {
            write!(f, "{} ", Quoted(name))?;
        }
        write!(f, "<{}>{}", self.uri, self.parameters)
    }
}
