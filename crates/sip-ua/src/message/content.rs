//! Header fields and a body: all of a message but its first line.

use std::{
    borrow::Cow,
    fmt::{self, Display, Write},
    time::Duration,
};

use bytes::Bytes;

use super::{
    Method, NameAddr, ParseError, Part,
    grammar::{before_parameters, is_token, parameter, seconds, split_outside_quotes},
    multipart,
};

/// Header fields and a body. Names match in any letter case, and compact names are expanded on
/// receipt. Content-Length is always computed.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Content {
    /// `Name: value` lines as on the wire, so that a field needs no allocation of its own.
    lines: String,
    fields: Vec<Field>,
    pub(crate) body: Bytes,
}

/// The offsets of one header field in `lines`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Field {
    start: usize,
    colon: usize,
    end: usize,
}

impl Field {
    fn is(&self, lines: &str, name: &str) -> bool {
        self.colon - self.start == name.len()
            && lines.as_bytes()[self.start..self.colon].eq_ignore_ascii_case(name.as_bytes())
    }

    fn value<'a>(&self, lines: &'a str) -> &'a str {
        lines[self.colon + 1..self.end].trim_ascii()
    }
}

impl Content {
    /// No header fields and no body.
    pub fn new() -> Self {
        Self::default()
    }

    /// With one more header field; see [`Self::add_header`].
    pub fn with_header(mut self, name: &str, value: impl Display) -> Self {
        self.add_header(name, value);
        self
    }

    /// With this body: one part under its own type, or several as `multipart/mixed`.
    pub fn with_parts(mut self, parts: impl IntoIterator<Item = Part>) -> Self {
        self.remove_header("Content-Type");
        self.append(multipart::join(parts.into_iter().collect()));
        self
    }

    /// Adds a header field. Control characters in the value become spaces, and whatever is not a
    /// token character is left out of the name. Put free text through [`Quoted`](super::Quoted).
    pub fn add_header(&mut self, name: &str, value: impl Display) {
        self.add_field(name, |line| _ = write!(line, "{value}"));
    }

    /// [`Self::add_header`], without the cost of formatting.
    pub(crate) fn add_text(&mut self, name: &str, value: &str) {
        self.add_field(name, |line| _ = line.write_str(value));
    }

    fn add_field(&mut self, name: &str, write_value: impl FnOnce(&mut OneLine<'_>)) {
        let start = self.lines.len();
        self.lines.reserve(if start == 0 { 128 } else { 0 });
        match name.bytes().all(|byte| is_token(byte.into())) {
            true => self.lines.push_str(name),
            false => self.lines.extend(name.chars().filter(|&character| is_token(character))),
        }
        let (name, colon) = (&self.lines[start..], self.lines.len());
        // `encode` writes Content-Length itself. `l` is its compact name.
        if ["", "l", "Content-Length"].iter().any(|ours| name.eq_ignore_ascii_case(ours)) {
            return self.lines.truncate(start);
        }
        self.lines.push_str(": ");
        write_value(&mut OneLine(&mut self.lines));
        self.lines.push_str("\r\n");
        self.fields.push(Field { start, colon, end: self.lines.len() });
    }

    /// With room for this many bytes of header fields.
    pub(crate) fn with_capacity(bytes: usize) -> Self {
        let (lines, fields) = (String::with_capacity(bytes), Vec::with_capacity(bytes / 32));
        Self { lines, fields, body: Bytes::new() }
    }

    /// Adds the fields of `from` that `wanted` picks.
    fn copy_fields(&mut self, from: &Self, wanted: impl Fn(&Field) -> bool) {
        for field in from.fields.iter().filter(|field| wanted(field)) {
            let start = self.lines.len();
            self.lines.push_str(&from.lines[field.start..field.end]);
            let (colon, end) = (start + field.colon - field.start, self.lines.len());
            self.fields.push(Field { start, colon, end });
        }
    }

    /// Replaces every field of this name with one.
    pub fn set_header(&mut self, name: &str, value: impl Display) {
        self.remove_header(name);
        self.add_header(name, value);
    }

    /// Removes every field of this name.
    pub fn remove_header(&mut self, name: &str) {
        if self.header(name).is_some() {
            let all = std::mem::take(self);
            self.copy_fields(&all, |field| !field.is(&all.lines, name));
            self.body = all.body;
        }
    }

    /// The value of the first field of this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        Some(self.fields.iter().find(|field| field.is(&self.lines, name))?.value(&self.lines))
    }

    /// The value of each field of this name.
    pub fn headers<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let named = self.fields.iter().filter(move |field| field.is(&self.lines, name));
        named.map(|field| field.value(&self.lines))
    }

    /// The comma-separated items of all fields of this name.
    pub fn list<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let items = self.headers(name).flat_map(|value| split_outside_quotes(value, b','));
        items.filter(|item| !item.is_empty())
    }

    /// The first address in a field such as From, Contact or P-Asserted-Identity.
    pub fn address(&self, name: &str) -> Option<NameAddr> {
        self.list(name).next()?.parse().ok()
    }

    /// The Call-ID. Every received message has one.
    pub fn call_id(&self) -> &str {
        self.header("Call-ID").unwrap_or_default()
    }

    /// The value of Expires.
    pub fn expires(&self) -> Option<Duration> {
        self.seconds("Expires")
    }

    /// The event package named by Event, without parameters.
    pub fn event_package(&self) -> Option<&str> {
        self.header("Event").map(before_parameters)
    }

    /// The code and the unquoted text of each Warning.
    pub fn warnings(&self) -> impl Iterator<Item = (u16, Cow<'_, str>)> {
        self.list("Warning").filter_map(|warning| {
            let (code, rest) = warning.split_once(' ')?;
            Some((code.parse().ok()?, super::unquote(&rest[rest.find('"')?..])))
        })
    }

    /// The body as it is on the wire.
    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The parts of the body: none, one, or the leaves of a multipart body.
    pub fn parts(&self) -> Result<Vec<Part>, ParseError> {
        multipart::split(self)
    }

    /// The first part of this media type, if the body is well-formed and has one.
    pub fn part(&self, media_type: &str) -> Option<Part> {
        self.parts().ok()?.into_iter().find(|part| part.is(media_type))
    }

    /// A copy of the session description, which does not keep the whole message alive.
    pub(crate) fn sdp(&self) -> Option<Bytes> {
        self.part(multipart::SDP).map(|part| Bytes::copy_from_slice(part.body()))
    }

    pub(crate) fn has_only_sdp(&self) -> bool {
        self.media_type().eq_ignore_ascii_case(multipart::SDP)
    }

    pub(crate) fn media_type(&self) -> &str {
        self.header("Content-Type").map_or("", before_parameters)
    }

    pub(crate) fn seconds(&self, name: &str) -> Option<Duration> {
        seconds(self.header(name)?)
    }

    /// Whether a list such as Supported or Allow has `item`.
    pub(crate) fn lists(&self, name: &str, item: &str) -> bool {
        self.list(name).any(|listed| listed.eq_ignore_ascii_case(item))
    }

    /// The tag of From or To; empty if there is none.
    pub(crate) fn tag(&self, name: &str) -> Cow<'_, str> {
        self.header(name).and_then(|value| parameter(value, "tag")).unwrap_or_default()
    }

    pub(crate) fn cseq(&self) -> Option<(u32, Method)> {
        let (number, method) = self.header("CSeq")?.split_once([' ', '\t'])?;
        Some((number.parse().ok()?, Method::from_name(method.trim().as_bytes())))
    }

    /// The CSeq number, or 0 if there is none.
    pub(crate) fn sequence(&self) -> u32 {
        self.cseq().map_or(0, |(number, _)| number)
    }

    /// Adds a header field, unless there is one of this name.
    pub(crate) fn default_header(&mut self, name: &str, value: impl Display) {
        if self.header(name).is_none() {
            self.add_header(name, value);
        }
    }

    pub(crate) fn copy_headers(&mut self, from: &Self, names: &[&str]) {
        self.copy_fields(from, |field| names.iter().any(|name| field.is(&from.lines, name)));
    }

    /// Adds the header fields of `other`, and takes its body.
    pub(crate) fn append(&mut self, other: Self) {
        self.lines.reserve(other.lines.len());
        self.copy_fields(&other, |_| true);
        self.body = other.body;
    }

    pub(super) fn lines(&self) -> &str {
        &self.lines
    }

    /// The whole message, after `start`, which is one or more complete lines.
    pub(crate) fn encode(&self, start: fmt::Arguments<'_>) -> Bytes {
        let mut head = String::with_capacity(128 + self.lines.len() + self.body.len());
        _ = write!(head, "{start}{}Content-Length: {}\r\n\r\n", self.lines, self.body.len());
        let mut message = head.into_bytes();
        message.extend_from_slice(&self.body);
        // Spare capacity is freed, because a transaction may keep the message for 64 T1.
        message.into_boxed_slice().into()
    }
}

/// Writes text with a space in place of each control character.
struct OneLine<'a>(&'a mut String);

impl Write for OneLine<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // A fold with no early exit can be vectorised. The control characters U+0080 to U+009F
        // begin with 0xC2 in UTF-8.
        if text.bytes().fold(false, |found, byte| found | byte.is_ascii_control() | (byte == 0xC2))
        {
            self.0.extend(text.chars().map(|c| if c.is_control() { ' ' } else { c }));
        } else {
            self.0.push_str(text);
        }
        Ok(())
    }
}
