//! What the operator is told about traffic that goes no further.
//!
//! A state machine gives a [`Notice`] each time that it refuses or ignores something. A
//! [`NoticeLog`] decides which notices become log lines, so that a flood of packets cannot flood
//! the log.

use std::{
    collections::HashMap,
    mem,
    net::SocketAddr,
    time::{Duration, Instant},
};

use crate::{Destination, DropCause, RadioId};

/// The period for which lines are counted. No line is repeated within it.
const WINDOW: Duration = Duration::from_secs(60);
/// For each reason and window: the subjects that always get a line, and also the hosts, the
/// repeaters and the radios that do. A reason thus has at most 13 lines in a window.
const MAX_NAMED: usize = 4;

/// Why something was refused or ignored.
#[derive(Debug, PartialEq, Eq)]
pub struct Reason {
    /// The message of the log line.
    pub what: &'static str,
    /// What the operator can do about it.
    pub mend: &'static str,
    /// How it is counted, if it is.
    pub cause: Option<DropCause>,
    /// Whether it points to a wrong setting or a broken peer. It is then logged as a warning, and
    /// otherwise at level `info`.
    pub is_fault: bool,
}

impl Reason {
    /// Something that points to a wrong setting or a broken peer.
    pub const fn fault(what: &'static str, mend: &'static str) -> Self {
        Self { what, mend, cause: None, is_fault: true }
    }

    /// Something that happens in a healthy system too.
    pub const fn ordinary(what: &'static str, mend: &'static str) -> Self {
        Self { what, mend, cause: None, is_fault: false }
    }

    /// The same reason, counted under `cause` each time that it occurs.
    pub const fn counted_as(self, cause: DropCause) -> Self {
        Self { cause: Some(cause), ..self }
    }
}

/// Whose traffic it was, as far as that is known.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Subject {
    pub address: Option<SocketAddr>,
    pub repeater: Option<u32>,
    pub radio: Option<RadioId>,
    pub destination: Option<Destination>,
}

impl From<SocketAddr> for Subject {
    fn from(address: SocketAddr) -> Self {
        Self { address: Some(address), ..Self::default() }
    }
}

impl From<(RadioId, Destination)> for Subject {
    fn from((radio, destination): (RadioId, Destination)) -> Self {
        Self { radio: Some(radio), destination: Some(destination), ..Self::default() }
    }
}

/// One case of traffic that was refused or ignored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Notice {
    pub reason: &'static Reason,
    pub subject: Subject,
}

/// Writes notices to the log at a bounded rate. It has one entry for each reason.
#[derive(Debug, Default)]
pub struct NoticeLog(HashMap<&'static str, Window>);

/// What has been logged for one reason in the present window.
#[derive(Debug)]
struct Window {
    since: Instant,
    logged: Vec<Subject>,
    /// Notices that have had no line since the last that had one.
    suppressed: u64,
}

impl Window {
    /// Whether no line has had this `part` of `subject` yet, and the quota for that part has room.
    fn has_room<T: PartialEq>(&self, subject: &Subject, part: fn(&Subject) -> T) -> bool {
        let mut distinct = 0;
        for (at, logged) in self.logged.iter().enumerate() {
            if part(logged) == part(subject) {
                return false;
            }
            if self.logged[..at].iter().all(|earlier| part(earlier) != part(logged)) {
                distinct += 1;
            }
        }
        distinct < MAX_NAMED
    }
}

impl NoticeLog {
    /// Logs a notice, unless the quota of its reason is used up.
    pub fn write(&mut self, now: Instant, notice: Notice) {
        let Some(suppressed) = self.admit(now, notice) else { return };
        let Reason { what, mend, cause, is_fault } = *notice.reason;
        let Subject { address, repeater, radio, destination } = notice.subject;
        let (address, radio) = (address.map(tracing::field::display), radio.map(|radio| radio.0));
        let destination = destination.map(tracing::field::display);
        let (cause, suppressed) =
            (cause.map(DropCause::label), (suppressed > 0).then_some(suppressed));
        // The level of an event has to be a constant.
        macro_rules! log {
            ($level:ident) => {
                tracing::$level!(
                    address,
                    repeater,
                    radio,
                    destination,
                    cause,
                    suppressed,
                    mend,
                    "{what}"
                )
            };
        }
        if is_fault { log!(warn) } else { log!(info) }
    }

    /// Decides whether the notice gets a line. If so, returns how many notices have been suppressed
    /// since the last line.
    fn admit(&mut self, now: Instant, Notice { reason, subject }: Notice) -> Option<u64> {
        let new = || Window { since: now, logged: Vec::new(), suppressed: 0 };
        let window = self.0.entry(reason.what).or_insert_with(new);
        if now >= window.since + WINDOW {
            window.since = now;
            window.logged.clear();
        }
        // Hosts, repeaters and radios each have a quota of their own. Otherwise one radio that keys
        // four talkgroups, or one host that sends from four ports, would hide all other senders.
        let has_line = window.has_room(&subject, |it| *it)
            || window.has_room(&subject, |it| it.address.map(|address| address.ip()))
            || window.has_room(&subject, |it| it.repeater)
            || window.has_room(&subject, |it| it.radio);
        if !has_line {
            window.suppressed += 1;
            return None;
        }
        window.logged.push(subject);
        Some(mem::take(&mut window.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: Reason = Reason::fault("one", "");
    const OTHER: Reason = Reason::fault("other", "");

    fn notice(reason: &'static Reason, port: u16) -> Notice {
        Notice { reason, subject: SocketAddr::from(([127, 0, 0, 1], port)).into() }
    }

    #[test]
    fn a_flood_has_few_lines_and_hides_no_other_reason() {
        let (mut log, now) = (NoticeLog::default(), Instant::now());
        let mut lines = |ports: &mut dyn Iterator<Item = u16>| {
            ports.filter_map(|port| log.admit(now, notice(&ONE, port))).count()
        };
        assert_eq!(lines(&mut [1; 500].into_iter()), 1);
        assert_eq!(lines(&mut (2..505)), MAX_NAMED - 1);
        assert_eq!(log.admit(now, notice(&OTHER, 1)), Some(0));
        assert_eq!(log.admit(now + WINDOW, notice(&ONE, 1)), Some(500));
    }

    /// How many of `subjects` get a line from `log`.
    fn lines(log: &mut NoticeLog, now: Instant, subjects: impl Iterator<Item = Subject>) -> usize {
        subjects.filter_map(|subject| log.admit(now, Notice { reason: &ONE, subject })).count()
    }

    fn subject(host: u8, port: u16, repeater: u32, radio: u32, talkgroup: u32) -> Subject {
        Subject {
            address: Some(([127, 0, 0, host], port).into()),
            repeater: Some(repeater),
            radio: Some(RadioId(radio)),
            destination: Some(Destination::Talkgroup(crate::Talkgroup(talkgroup))),
        }
    }

    #[test]
    fn one_sender_hides_no_other_whatever_it_varies() {
        type Series = fn(u8) -> Subject;
        let talkgroups: Series = |n| subject(1, 1, 1, 1, n.into());
        let radios: Series = |n| subject(1, 1, 1, n.into(), 1);
        let repeaters: Series = |n| subject(1, 1, n.into(), 1, 1);
        let ports: Series = |n| subject(1, n.into(), 1, 1, 1);
        let hosts: Series = |n| subject(n, 1, 1, 1, 1);
        for (noise, others) in [
            (talkgroups, radios),
            (repeaters, radios),
            (radios, repeaters),
            (ports, hosts),
            (repeaters, hosts),
        ] {
            let (mut log, now) = (NoticeLog::default(), Instant::now());
            assert_eq!(lines(&mut log, now, (1..100).map(noise)), MAX_NAMED);
            assert_eq!(lines(&mut log, now, (2..=4).map(others)), 3);
            assert_eq!(lines(&mut log, now, (2..100).map(others)), 0);
        }
    }

    #[test]
    fn a_reason_has_at_most_thirteen_lines_in_a_window() {
        let digits = |n: u32| [n / 10_000, n / 1000, n / 100, n / 10, n].map(|it| it % 10);
        let all =
            (0..100_000).map(digits).map(|[a, b, c, d, e]| subject(a as u8, b as u16, c, d, e));
        assert_eq!(lines(&mut NoticeLog::default(), Instant::now(), all), 13);
    }
}
