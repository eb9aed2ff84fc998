//! Body parts, split and joined as bytes (RFC 2046 5.1, RFC 5621).

use std::fmt::Display;

use bytes::Bytes;

use super::{Content, ParseError, grammar::text, parameter};

pub(super) const SDP: &str = "application/sdp";
const MAX_PARTS: usize = 32;
const MAX_DEPTH: usize = 3;
const PART_HEADERS: [&str; 3] = ["Content-Type", "Content-Disposition", "Content-ID"];

/// A body, or one part of a multipart body.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part(Content);

impl Part {
    /// A part of this type.
    pub fn new(content_type: &str, body: impl Into<Bytes>) -> Self {
        let mut content = Content::new().with_header("Content-Type", content_type);
        content.body = body.into();
        Self(content)
    }

    /// A session description.
    pub fn sdp(body: impl Into<Bytes>) -> Self {
        Self::new(SDP, body)
    }

    /// With one more header field, such as Content-Disposition.
    pub fn with_header(self, name: &str, value: impl Display) -> Self {
        Self(self.0.with_header(name, value))
    }

    /// The value of one of the part's header fields.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.0.header(name)
    }

    /// The media type as it is spelled, without parameters; empty if there is none.
    pub fn media_type(&self) -> &str {
        self.0.media_type()
    }

    /// Whether it has this media type, in any letter case.
    pub fn is(&self, media_type: &str) -> bool {
        self.media_type().eq_ignore_ascii_case(media_type)
    }

    /// The bytes.
    pub fn body(&self) -> &Bytes {
        &self.0.body
    }
}

/// The header fields and body that carry `parts`. A single part is not wrapped in a multipart body.
pub(super) fn join(mut parts: Vec<Part>) -> Content {
    if parts.len() < 2 {
        return parts.pop().map(|part| part.0).unwrap_or_default();
    }
    let boundary = unused_boundary(&parts);
    let size = |Part(part): &Part| part.lines().len() + part.body.len() + 2 * boundary.len() + 16;
    let mut body = Vec::with_capacity(parts.iter().map(size).sum());
    for Part(part) in &parts {
        for piece in [
            b"--",
            boundary.as_bytes(),
            b"\r\n",
            part.lines().as_bytes(),
            b"\r\n",
            &part.body,
            b"\r\n",
        ] {
            body.extend_from_slice(piece);
        }
    }
    body.extend_from_slice(format!("--{boundary}--\r\n").as_bytes());
    Part::new(&format!("multipart/mixed;boundary={boundary}"), body).0
}

/// A boundary that begins no line of any part.
fn unused_boundary(parts: &[Part]) -> String {
    let mut boundary = String::from("boundary");
    let mut hash = std::hash::DefaultHasher::new();
    let occurs = |boundary: &str, part: &Part| {
        lines(part.body()).any(|(_, line)| after_dashes(line, boundary).is_some())
    };
    while parts.iter().any(|part| occurs(&boundary, part)) {
        // The next candidate is a hash of the parts, so a sender cannot plant it in them.
        for part in parts {
            std::hash::Hasher::write(&mut hash, part.body());
        }
        boundary = format!("{:016x}", std::hash::Hasher::finish(&hash));
    }
    boundary
}

pub(super) fn split(message: &Content) -> Result<Vec<Part>, ParseError> {
    let mut parts = Vec::new();
    if !message.body.is_empty() {
        let mut whole = Content::new();
        whole.copy_headers(message, &PART_HEADERS);
        whole.body = message.body.clone();
        collect_leaves(whole, 0, &mut parts)?;
    }
    Ok(parts)
}

/// Adds `content` to `parts`. If it is multipart, adds the parts inside it instead.
fn collect_leaves(content: Content, depth: usize, parts: &mut Vec<Part>) -> Result<(), ParseError> {
    if parts.len() == MAX_PARTS || depth > MAX_DEPTH {
        return Err(ParseError("too many body parts"));
    }
    if !content.is_multipart() {
        parts.push(Part(content));
        return Ok(());
    }
    let boundary = content
        .header("Content-Type")
        .and_then(|value| parameter(value, "boundary"))
        .filter(|boundary| !boundary.is_empty())
        .ok_or(ParseError("multipart body without a boundary"))?;
    let body = &content.body;
    let mut part_start = None;
    for (offset, line) in lines(body) {
        let last = match after_dashes(line, &boundary).map(<[u8]>::trim_ascii_end) {
            Some(b"") => false,
            Some(b"--") => true,
            _ => continue,
        };
        if let Some(start) = part_start {
            // The line end before a delimiter belongs to the delimiter (RFC 2046 5.1). A CR is
            // taken as part of it only if the previous delimiter line also ended in CRLF.
            let crlf = body[..start].ends_with(b"\r\n") && body[..offset].ends_with(b"\r\n");
            let end = (offset - 1 - usize::from(crlf)).max(start);
            collect_leaves(read_part(&body.slice(start..end))?, depth + 1, parts)?;
        }
        if last {
            return Ok(());
        }
        part_start = Some(offset + line.len());
    }
    Err(ParseError("multipart body without a closing boundary"))
}

fn read_part(bytes: &Bytes) -> Result<Content, ParseError> {
    let blank = lines(bytes).find(|(_, line)| matches!(*line, b"\n" | b"\r\n"));
    let (head_end, body_start) =
        blank.map_or((bytes.len(), bytes.len()), |(offset, line)| (offset, offset + line.len()));
    let mut head = text(&bytes[..head_end]);
    // Unfold header fields that go on in the next line.
    if lines(head.as_bytes()).skip(1).any(|(_, line)| matches!(line[0], b' ' | b'\t')) {
        head = head.replace("\n ", " ").replace("\n\t", " ").into();
    }
    let mut part = Content::new();
    for line in head.lines() {
        let (name, value) = line.split_once(':').ok_or(ParseError("malformed body part header"))?;
        part.add_text(name, value.trim());
    }
    part.body = bytes.slice(body_start..);
    Ok(part)
}

/// Each line with its offset and its line end.
fn lines(bytes: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let rest = bytes.get(start..).filter(|rest| !rest.is_empty())?;
        let line = memchr::memchr(b'\n', rest).map_or(rest, |end| &rest[..=end]);
        start += line.len();
        Some((start - line.len(), line))
    })
}

fn after_dashes<'a>(line: &'a [u8], boundary: &str) -> Option<&'a [u8]> {
    line.strip_prefix(b"--")?.strip_prefix(boundary.as_bytes())
}

impl Content {
    pub(crate) fn is_multipart(&self) -> bool {
        let kind = self.media_type().as_bytes().split(|&byte| byte == b'/').next();
        kind.is_some_and(|kind| kind.eq_ignore_ascii_case(b"multipart"))
    }
}
