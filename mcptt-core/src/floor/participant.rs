//! The floor participant (TS 24.380 6.2.4).

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use super::{
    Body, DenyCause, Granted, Indicator, Message, Request, RevokeCause, SOURCE_PARTICIPANT,
    Settings, Taken,
};
use crate::{Urgency, media::FloorParameters};

/// RTP and floor messages take different paths, so speech may trail the message that ended it.
const STRAGGLERS: Duration = Duration::from_millis(300);
/// How long after a later message, or after speech, an earlier message may still arrive.
const OVERTAKING: Duration = Duration::from_millis(100);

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
    t132: Option<Instant>,
    stragglers_until: Option<Instant>,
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
            stragglers_until: None,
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
        if implicit_request || granted {
            self.transmits.pop_back();
        }
        if granted {
            self.take_grant(now, Granted { ssrc, priority, duration: None });
        }
    }

    /// Gives up the floor, or the wish for it.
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
            let straggler = self.stragglers_until.is_some_and(|until| now < until);
            if straggler || self.state == State::HasPermission {
                return;
            }
            self.unnumbered_start = Some(now);
            self.events.push_back(ParticipantEvent::Taken(Taken::default(), Urgency::Normal));
        }
        self.t103 = Some(now + self.settings.t103);
    }

    /// A message from the arbiter.
    pub fn handle_message(&mut self, now: Instant, message: Message) {
        self.transmits.extend(message.acknowledgement(SOURCE_PARTICIPANT));
        if self.is_overtaken(now, &message.body) {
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
                self.settle(State::Queued);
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
                self.stragglers_until = Some(now + STRAGGLERS);
                self.events.push_back(ParticipantEvent::Idle);
            }
            _ => {}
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
            self.settle(State::NoPermission);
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

    /// Whether this is news of the floor that the network has delivered after newer news. Only
    /// recent news counts, so an arbiter that starts counting again is still believed.
    fn is_overtaken(&mut self, now: Instant, body: &Body) -> bool {
        let is_recent = |time: Instant| now < time + OVERTAKING;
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
        self.settle(State::HasPermission);
        self.t103 = None;
        self.t132 = was_queued.then(|| now + self.settings.t132);
        self.events.push_back(ParticipantEvent::Granted(granted));
    }

    /// The floor is idle or someone else's. A pending request still awaits its own answer.
    fn lose_floor(&mut self) {
        match self.state {
            State::HasPermission => self.give_up(ParticipantEvent::Revoked(RevokeCause::OTHER)),
            State::PendingRelease => self.settle(State::NoPermission),
            State::NoPermission | State::PendingRequest | State::Queued => {}
        }
    }

    fn give_up(&mut self, event: ParticipantEvent) {
        self.settle(State::NoPermission);
        self.events.push_back(event);
    }

    fn settle(&mut self, state: State) {
        self.state = state;
        self.repeat = None;
        self.t132 = None;
    }

    fn send_release(&mut self, now: Instant) {
        self.settle(State::PendingRelease);
        self.unnumbered_start = None;
        self.stragglers_until = Some(now + STRAGGLERS);
        self.send_repeatedly(now, Body::Release(self.request.user.clone()), self.settings.t100);
    }

    fn send_repeatedly(&mut self, now: Instant, body: Body, interval: Duration) {
        let message = Message::new(body, self.indicator);
        self.transmits.push_back(message.clone());
        let left = self.settings.attempts.saturating_sub(1);
        self.repeat = Some(Repeat { message, interval, due: now + interval, left });
    }
}
