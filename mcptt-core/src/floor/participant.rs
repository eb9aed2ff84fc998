//! The floor participant (TS 24.380 6.2.4).
//!
//! It asks for the floor and releases it on its user's behalf, repeats each message until it is
//! answered, and turns what the floor control server says into events.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    Body, DenyCause, Granted, Indicator, Message, Request, RevokeCause, SOURCE_PARTICIPANT,
    Settings, Taken,
};
use crate::{Urgency, media::FloorParameters};

/// Speech this soon after the end of a burst is the tail of that burst, and no new talker. RTP and
/// floor control take different paths, so speech may arrive after the message that ended it.
const LATE_SPEECH: Duration = Duration::from_millis(300);
/// How long after a later message, or after speech, an earlier message may still arrive.
const REORDERING_WINDOW: Duration = Duration::from_millis(100);

/// What a participant tells its user.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParticipantEvent {
    /// The user may talk.
    Granted(Granted),
    /// The request waits, at this position.
    Queued(u8),
    /// The request is refused.
    Denied(DenyCause),
    /// The request got no answer.
    Unanswered,
    /// The user must stop talking. The floor has been released.
    Revoked(RevokeCause),
    /// Someone else talks. The fields are empty if speech came with no Floor Taken.
    Taken(Taken, Urgency),
    /// Nobody talks.
    Idle,
}

/// The states of 6.2.4, without their prefix 'U:'.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    NoPermission,
    PendingRequest,
    Queued,
    HasPermission,
    PendingRelease,
}

/// A message that is repeated until it is answered: T100, T101 or T104.
#[derive(Debug)]
struct Repeat {
    message: Message,
    interval: Duration,
    due: Instant,
    left: u32,
}

/// One user's side of floor control, on one leg.
///
/// The user acts by [`request`](Self::request) and [`release`](Self::release). The `handle_*`
/// methods take the server's messages, the reports of speech and the time. After any of these,
/// drain [`poll_transmit`](Self::poll_transmit) and [`poll_event`](Self::poll_event), and then ask
/// [`poll_timeout`](Self::poll_timeout), since each of them may start a timer.
///
/// The user may talk from [`ParticipantEvent::Granted`] until they release the floor or get
/// [`ParticipantEvent::Revoked`].
#[derive(Debug)]
pub struct Participant {
    settings: Settings,
    negotiated: FloorParameters,
    state: State,
    request: Request,
    indicator: Indicator,
    repeat: Option<Repeat>,
    /// Runs while someone else is known to talk.
    t103: Option<Instant>,
    /// Runs from a grant that was queued for, until the user talks.
    t132: Option<Instant>,
    late_speech_until: Option<Instant>,
    /// The Message Sequence Number of the newest Floor Idle or Floor Taken, and when it came.
    newest: Option<(u16, Instant)>,
    /// When a talk burst began with no such number: by a grant, or by speech alone.
    unnumbered_start: Option<Instant>,
    transmits: VecDeque<Message>,
    events: VecDeque<ParticipantEvent>,
}

impl Participant {
    /// A participant without the floor, on a leg with these parameters in its SDP answer.
    pub fn new(settings: Settings, negotiated: FloorParameters) -> Self {
        Self {
            settings,
            negotiated,
            state: State::NoPermission,
            request: Request::default(),
            indicator: Indicator::NORMAL,
            repeat: None,
            t103: None,
            t132: None,
            late_speech_until: None,
            newest: None,
            unnumbered_start: None,
            transmits: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    /// Asks for the floor. Even while someone else talks, that is for the arbiter to decide.
    pub fn request(&mut self, now: Instant, mut request: Request, urgency: Urgency) {
        // 6.2.4.3.5: no priority above the negotiated one.
        request.priority = request.priority.min(self.negotiated.priority);
        self.indicator = Indicator::from(urgency).with_queueing(self.negotiated.queueing);
        self.request = request.clone();
        self.state = State::PendingRequest;
        self.send_repeatedly(now, Body::Request(request), self.settings.t101);
    }

    /// Follows up the implicit floor request of the offer, as the answer has treated it.
    pub fn request_implicitly(&mut self, now: Instant, request: Request, urgency: Urgency) {
        self.request(now, request, urgency);
        let FloorParameters { implicit_request, granted, ssrc, priority, .. } = self.negotiated;
        // The server has the request already. It is sent as a message only if T101 expires.
        if implicit_request || granted {
            self.transmits.pop_back();
        }
        if granted {
            self.take_grant(now, Granted { ssrc, priority, duration: None });
        }
    }

    /// Gives up the floor, or withdraws the request for it.
    pub fn release(&mut self, now: Instant) {
        if matches!(self.state, State::PendingRequest | State::Queued | State::HasPermission) {
            self.send_release(now);
        }
    }

    /// Asks where a queued request stands.
    pub fn request_queue_position(&mut self, now: Instant) {
        if self.state == State::Queued {
            let body = Body::QueuePositionRequest(self.request.user.clone());
            self.send_repeatedly(now, body, self.settings.t104);
        }
    }

    /// The user's speech is going out.
    pub fn handle_speech_sent(&mut self) {
        self.t132 = None;
    }

    /// Someone's speech is coming in.
    pub fn handle_speech_received(&mut self, now: Instant) {
        if self.t103.is_none() {
            let is_late = self.late_speech_until.is_some_and(|until| now < until);
            if is_late || self.state == State::HasPermission {
                return;
            }
            // Speech stands in for a Floor Taken that was lost.
            self.unnumbered_start = Some(now);
            self.events.push_back(ParticipantEvent::Taken(Taken::default(), Urgency::Normal));
        }
        self.t103 = Some(now + self.settings.t103);
    }

    /// A message from the arbiter.
    pub fn handle_message(&mut self, now: Instant, message: Message) {
        self.transmits.extend(message.acknowledgement(SOURCE_PARTICIPANT));
        if self.is_overtaken(now, &message.body) {
            tracing::debug!(kind = message.body.name(), "floor message out of order, and ignored");
            return;
        }
        let urgency = message.urgency();
        let waiting = matches!(self.state, State::PendingRequest | State::Queued);
        match message.body {
            Body::Granted(granted) if waiting => self.take_grant(now, granted),
            // A grant that nobody wants any more would block the floor until T1.
            Body::Granted(_) if self.state == State::NoPermission => self.send_release(now),
            Body::Deny(cause) if waiting => self.give_up(ParticipantEvent::Denied(cause)),
            Body::QueuePositionInfo { position: Body::NOT_QUEUED, .. } if waiting => {
                self.give_up(ParticipantEvent::Denied(DenyCause::OTHER));
            }
            Body::QueuePositionInfo { position, .. } if waiting => {
                self.enter(State::Queued);
                self.events.push_back(ParticipantEvent::Queued(position));
            }
            Body::Revoke(cause) if !waiting => {
                if self.state == State::HasPermission {
                    self.events.push_back(ParticipantEvent::Revoked(cause));
                }
                self.send_release(now);
            }
            Body::Taken(taken) => {
                self.lose_floor();
                self.t103 = Some(now + self.settings.t103);
                self.events.push_back(ParticipantEvent::Taken(taken, urgency));
            }
            Body::Idle(_) => {
                self.lose_floor();
                self.t103 = None;
                self.late_speech_until = Some(now + LATE_SPEECH);
                self.events.push_back(ParticipantEvent::Idle);
            }
            // These answer no open request, or are for a participant to send.
            Body::Granted(_)
            | Body::Deny(_)
            | Body::QueuePositionInfo { .. }
            | Body::Revoke(_)
            | Body::Request(_)
            | Body::Release(_)
            | Body::QueuePositionRequest(_)
            | Body::Ack { .. } => {}
        }
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.t103.take_if(|due| *due <= now).is_some() {
            self.events.push_back(ParticipantEvent::Idle);
        }
        if self.t132.take_if(|due| *due <= now).is_some() {
            self.events.push_back(ParticipantEvent::Revoked(RevokeCause::OTHER));
            self.release(now);
        }
        let Some(repeat) = self.repeat.as_mut().filter(|repeat| repeat.due <= now) else { return };
        if repeat.left > 0 {
            repeat.left -= 1;
            repeat.due = now + repeat.interval;
            self.transmits.push_back(repeat.message.clone());
        } else if self.state == State::PendingRelease {
            self.enter(State::NoPermission);
        } else {
            // The request may have arrived, and only its answer been lost.
            self.events.push_back(ParticipantEvent::Unanswered);
            self.send_release(now);
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let repeat = self.repeat.as_ref().map(|repeat| repeat.due);
        [repeat, self.t103, self.t132].into_iter().flatten().min()
    }

    /// The next message for the arbiter.
    pub fn poll_transmit(&mut self) -> Option<Message> {
        self.transmits.pop_front()
    }

    /// The next event for the user.
    pub fn poll_event(&mut self) -> Option<ParticipantEvent> {
        self.events.pop_front()
    }

    /// Whether this is a Floor Idle or Floor Taken that the network has delivered after a newer
    /// one. Only recent messages are compared, so a server that restarts its sequence numbers is
    /// not ignored.
    fn is_overtaken(&mut self, now: Instant, body: &Body) -> bool {
        let is_recent = |time: Instant| now < time + REORDERING_WINDOW;
        let sequence = match body {
            Body::Idle(_) if self.unnumbered_start.is_some_and(is_recent) => return true,
            Body::Idle(sequence) | Body::Taken(Taken { sequence, .. }) => *sequence,
            _ => return false,
        };
        let overtaken = sequence.zip(self.newest).is_some_and(|(sequence, (newest, time))| {
            is_recent(time) && newest.wrapping_sub(sequence).cast_signed() > 0
        });
        if !overtaken {
            self.newest = sequence.map(|sequence| (sequence, now));
            self.unnumbered_start = None;
        }
        overtaken
    }

    fn take_grant(&mut self, now: Instant, granted: Granted) {
        self.unnumbered_start = Some(now);
        let was_queued = self.state == State::Queued;
        self.enter(State::HasPermission);
        self.t103 = None;
        self.t132 = was_queued.then(|| now + self.settings.t132);
        self.events.push_back(ParticipantEvent::Granted(granted));
    }

    /// The floor is idle or someone else's. A pending request still awaits its own answer.
    fn lose_floor(&mut self) {
        match self.state {
            State::HasPermission => self.give_up(ParticipantEvent::Revoked(RevokeCause::OTHER)),
            State::PendingRelease => self.enter(State::NoPermission),
            State::NoPermission | State::PendingRequest | State::Queued => {}
        }
    }

    fn give_up(&mut self, event: ParticipantEvent) {
        self.enter(State::NoPermission);
        self.events.push_back(event);
    }

    fn enter(&mut self, state: State) {
        tracing::trace!(from = ?self.state, to = ?state, "floor participant state changed");
        self.state = state;
        self.repeat = None;
        self.t132 = None;
    }

    fn send_release(&mut self, now: Instant) {
        self.enter(State::PendingRelease);
        self.unnumbered_start = None;
        self.late_speech_until = Some(now + LATE_SPEECH);
        self.send_repeatedly(now, Body::Release(self.request.user.clone()), self.settings.t100);
    }

    fn send_repeatedly(&mut self, now: Instant, body: Body, interval: Duration) {
        let message = Message::new(body, self.indicator);
        self.transmits.push_back(message.clone());
        let left = self.settings.attempts.saturating_sub(1);
        self.repeat = Some(Repeat { message, interval, due: now + interval, left });
    }
}
