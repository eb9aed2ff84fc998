//! Reliable provisional responses (RFC 3262), in both roles.
//!
//! Such a response has an RSeq, and is retransmitted until a PRACK acknowledges it. Only one may be
//! unacknowledged at a time, so later responses wait behind it.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use rand::Rng;
use tracing::{debug, trace};

use super::State;
use crate::{
    Content, Endpoint, Event, Incoming, IncomingId, Method, Part, Request, Response, SessionEnd,
    SessionId,
    endpoint::{Outgoing, Usage},
    timers::Timer,
};

/// The option tag.
pub(crate) const RELIABLE_PROVISIONALS: &str = "100rel";
/// The most responses that wait for a PRACK. A further provisional one takes the place of the last.
const MAX_WAITING: usize = 8;
/// The most early dialogs of one INVITE whose responses are acknowledged.
const MAX_EARLY_DIALOGS: usize = 8;

/// Our reliable responses to one INVITE of the peer's.
#[derive(Debug)]
pub(super) struct Reliable {
    invite: IncomingId,
    /// The CSeq number of that INVITE.
    sequence: u32,
    /// The RSeq of the last response.
    number: u32,
    /// Whether the INVITE had no offer, and none has been sent.
    owes_offer: bool,
    unacknowledged: Option<Unacknowledged>,
    waiting: VecDeque<Response>,
}

/// The reliable provisional response that waits for its PRACK.
#[derive(Debug, Clone, Copy)]
struct Unacknowledged {
    has_sdp: bool,
    /// Whether that SDP is an offer, so that the PRACK holds the answer.
    offers: bool,
    /// The time between copies.
    interval: Duration,
    deadline: Instant,
}

/// The peer's reliable responses to one INVITE of ours: the last RSeq for each To tag.
#[derive(Debug, Default)]
pub(super) struct EarlyDialogs {
    sequence: u32,
    numbers: Vec<(String, u32)>,
}

impl Reliable {
    /// Whether the offer that `invite` lacks has gone in a provisional response.
    pub(super) fn has_offered(&self, invite: IncomingId) -> bool {
        self.invite == invite && !self.owes_offer
    }
}

impl EarlyDialogs {
    /// Takes note of a response, unless it is a copy or has overtaken another (RFC 3262 4).
    fn admit(&mut self, sequence: u32, tag: &str, number: u32) -> bool {
        if std::mem::replace(&mut self.sequence, sequence) != sequence {
            self.numbers.clear();
        }
        let has_room = self.numbers.len() < MAX_EARLY_DIALOGS;
        match self.numbers.iter_mut().find(|(known, _)| known == tag) {
            Some((_, last)) if last.checked_add(1) == Some(number) => *last = number,
            None if has_room => self.numbers.push((tag.to_owned(), number)),
            _ => return false,
        }
        true
    }
}

impl Endpoint {
    /// Sends the PRACK that a provisional response to our INVITE asks for, if any. Returns false if
    /// the response is to be ignored.
    pub(super) fn acknowledge_progress(
        &mut self,
        now: Instant,
        id: SessionId,
        invite: &Outgoing,
        response: &Response,
    ) -> bool {
        let number = response.header("RSeq").and_then(|number| number.parse::<u32>().ok());
        let is_reliable =
            self.settings.reliable_provisionals && response.lists("Require", RELIABLE_PROVISIONALS);
        let Some(number) = number.filter(|_| is_reliable) else { return true };
        let mut early = self.dialog_made_by(invite, response);
        let Some(session) = self.sessions.get_mut(&id) else { return false };
        let sequence = invite.request.sequence();
        if !session.early_dialogs.admit(sequence, &response.tag("To"), number) {
            return false;
        }
        let offered = invite.request.sdp().is_none() && response.sdp().is_some();
        let content = Content::new()
            .with_header("RAck", format_args!("{number} {sequence} INVITE"))
            .with_parts(session.local_sdp.clone().filter(|_| offered).map(Part::sdp));
        let prack = if session.dialog.is_established() {
            session.dialog.outgoing(Method::Prack, content, Usage::Prack(id))
        } else {
            // All early dialogs take their CSeq from the session's one counter. That counter is
            // then high enough for whichever fork answers.
            early.local_sequence = session.dialog.local_sequence;
            session.dialog.local_sequence += 1;
            session.remote_sdp = response.sdp().or(session.remote_sdp.take());
            early.outgoing(Method::Prack, content, Usage::Prack(id))
        };
        self.start_client(now, prack);
        true
    }

    /// Sends a provisional response to the peer's `request`, reliably if that requires it.
    pub(super) fn send_provisional(
        &mut self,
        now: Instant,
        id: SessionId,
        (incoming, request): (IncomingId, &Request),
        mut response: Response,
    ) {
        let is_reliable = self.settings.reliable_provisionals
            && response.status() > 100
            && request.method == Method::Invite
            && request.lists("Require", RELIABLE_PROVISIONALS);
        let Some(session) = self.sessions.get_mut(&id).filter(|_| is_reliable) else {
            return self.send_response(now, incoming, response);
        };
        session.reliable.take_if(|earlier| earlier.invite != incoming);
        let reliable = session.reliable.get_or_insert_with(|| {
            Box::new(Reliable {
                invite: incoming,
                sequence: request.sequence(),
                number: self.random.random_range(0..1 << 30),
                owes_offer: request.sdp().is_none(),
                unacknowledged: None,
                waiting: VecDeque::new(),
            })
        });
        if reliable.unacknowledged.is_some() {
            debug!(session = id.0, status = response.status(), "response waits for a PRACK");
            reliable.waiting.truncate(MAX_WAITING - 1);
            return reliable.waiting.push_back(response);
        }
        let sdp = response.sdp();
        let has_sdp = sdp.is_some();
        // The first reliable response must hold the offer (RFC 3262 5), so this one cannot be sent.
        if reliable.owes_offer && !has_sdp {
            debug!(
                session = id.0,
                status = response.status(),
                "response without an offer not sent"
            );
            return;
        }
        let (offers, interval) = (std::mem::take(&mut reliable.owes_offer), self.settings.t1);
        let deadline = now + self.settings.transaction_timeout();
        reliable.unacknowledged = Some(Unacknowledged { has_sdp, offers, interval, deadline });
        reliable.number += 1;
        response.add_header("Require", RELIABLE_PROVISIONALS);
        response.add_header("RSeq", reliable.number);
        session.local_sdp = sdp.or(session.local_sdp.take());
        self.timers.set(Timer::Provisional(id), now + interval);
        self.send_response(now, incoming, response);
    }

    /// Returns a final response if it may be sent now. A 2xx is queued instead while a provisional
    /// response with SDP has no PRACK (RFC 3262 3).
    pub(super) fn after_provisionals(
        &mut self,
        id: SessionId,
        incoming: IncomingId,
        response: Response,
    ) -> Option<Response> {
        let reliable = self.sessions.get_mut(&id).and_then(|session| session.reliable.as_mut());
        let Some(reliable) = reliable.filter(|reliable| reliable.invite == incoming) else {
            return Some(response);
        };
        reliable.waiting.clear();
        if response.is_success() && reliable.unacknowledged.is_some_and(|last| last.has_sdp) {
            debug!(session = id.0, "2xx waits for a PRACK");
            reliable.waiting.push_back(response);
            return None;
        }
        self.timers.stop(&Timer::Provisional(id));
        Some(response)
    }

    /// Answers a PRACK, and sends the responses that have been waiting for it.
    pub(super) fn receive_prack(&mut self, now: Instant, id: SessionId, prack: &Incoming) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let named = prack.request.header("RAck").and_then(read_rack);
        let reliable =
            session.reliable.as_mut().filter(|it| Some((it.number, it.sequence)) == named);
        let Some((acknowledged, reliable)) =
            reliable.and_then(|reliable| Some((reliable.unacknowledged.take()?, reliable)))
        else {
            return self.reject(now, prack.id, Response::new(481), "no such provisional response");
        };
        let (invite, waiting) = (reliable.invite, std::mem::take(&mut reliable.waiting));
        let mut response = Response::new(200);
        // SDP in a PRACK is the answer to our offer, or else a new offer. A PRACK cannot be
        // refused, so a new offer is answered with our present session description.
        if let Some(sdp) = prack.request.sdp().filter(|_| acknowledged.has_sdp) {
            let answer = session.local_sdp.clone().filter(|_| !acknowledged.offers);
            response = response.with_parts(answer.map(Part::sdp));
            session.remote_sdp = Some(sdp.clone());
            self.events.push_back(Event::RemoteDescription { session: id, sdp });
        }
        self.timers.stop(&Timer::Provisional(id));
        self.send_response(now, prack.id, response);
        for response in waiting {
            self.respond(now, invite, response);
        }
    }

    /// Repeats the response that waits for its PRACK, or gives up on its INVITE.
    pub(crate) fn repeat_provisional(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let reliable = session.reliable.as_mut().filter(|it| session.unanswered == Some(it.invite));
        let Some((invite, last)) = reliable
            .and_then(|reliable| Some((reliable.invite, reliable.unacknowledged.as_mut()?)))
        else {
            return;
        };
        if now < last.deadline {
            trace!(session = id.0, "provisional response retransmitted");
            last.interval *= 2;
            self.timers.set(Timer::Provisional(id), last.deadline.min(now + last.interval));
            return self.repeat_response(invite);
        }
        (session.unanswered, session.reliable) = (None, None);
        let is_initial = matches!(session.state, State::Proceeding);
        self.reject(now, invite, Response::new(504), "no PRACK in time");
        if is_initial {
            self.remove_session(id);
            self.events.push_back(Event::Ended { session: id, cause: SessionEnd::NoAck });
        } else {
            self.send_next_modification(now, id);
        }
    }
}

/// The RSeq and the CSeq number that an RAck names.
fn read_rack(value: &str) -> Option<(u32, u32)> {
    let mut words = value.split_ascii_whitespace();
    let numbers = (words.next()?.parse().ok()?, words.next()?.parse().ok()?);
    words.eq(["INVITE"]).then_some(numbers)
}
