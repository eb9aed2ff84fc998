//! What a run says about itself: a line for each thing that happens, and counts.

use std::{collections::BTreeMap, fmt, time::Duration};

#[derive(Debug)]
pub(super) enum Trace {
    Off,
    Print,
    Keep(Vec<String>),
}

impl Trace {
    pub(super) fn is_on(&self) -> bool {
        !matches!(self, Self::Off)
    }

    /// A trace that is kept has every byte, where one that is printed has a summary.
    pub(super) fn is_kept(&self) -> bool {
        matches!(self, Self::Keep(_))
    }

    pub(super) fn write(&mut self, time: Duration, what: fmt::Arguments<'_>) {
        let line = || format!("{:9.3} {what}", time.as_secs_f64());
        match self {
            Self::Off => {}
            Self::Print => println!("{}", line()),
            Self::Keep(lines) => lines.push(line()),
        }
    }
}

/// How often each thing has really happened, so that a run which does nothing cannot pass.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    pub(super) fn count(&mut self, what: &'static str) {
        *self.0.entry(what).or_default() += 1;
    }

    pub(super) fn of(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or_default()
    }

    pub(super) fn add(&mut self, other: &Self) {
        for (what, count) in &other.0 {
            *self.0.entry(what).or_default() += count;
        }
    }
}

/// The head of a SIP message. It is read here, and not by the parser under test.
#[derive(Debug)]
pub(super) struct Head<'a>(&'a str);

impl<'a> Head<'a> {
    pub(super) fn of(message: &'a [u8]) -> Self {
        Self(str::from_utf8(message).unwrap())
    }

    /// None in a request.
    pub(super) fn status(&self) -> Option<u16> {
        self.0.strip_prefix("SIP/2.0 ")?.get(..3)?.parse().ok()
    }

    pub(super) fn header(&self, name: &str) -> &'a str {
        let value = |line: &'a str| line.strip_prefix(name)?.strip_prefix(": ");
        self.0.lines().take_while(|line| !line.is_empty()).find_map(value).unwrap_or_default()
    }

    /// What a request shares with its responses.
    pub(super) fn transaction(&self) -> String {
        [self.header("CSeq"), self.header("Call-ID")].join(" ")
    }
}

/// A SIP message in one line: what it is, why it refuses or ends, and the text of its XML.
pub(super) fn summary(message: &[u8]) -> String {
    let head = Head::of(message);
    let status = head.status().map(|status| format!("{status} to "));
    let call_id = head.header("Call-ID");
    let text = head.0.split_once("\r\n\r\n").map_or("", |(_, body)| body);
    let values = text.split('<').skip(1).filter_map(|element| {
        let (tag, rest) = element.split_once('>')?;
        let value = rest.lines().next().filter(|value| !value.trim().is_empty());
        match value {
            Some("true" | "false") => Some(format!("{tag}={}", value?)),
            _ => value.or_else(|| tag.split_once("uri=\"")?.1.split('"').next()).map(Into::into),
        }
    });
    format!(
        "{}{} #{} {}{} {}",
        status.unwrap_or_default(),
        head.header("CSeq"),
        call_id.get(..6).unwrap_or(call_id),
        head.header("Warning"),
        head.header("Reason"),
        values.collect::<Vec<_>>().join(" ")
    )
}
