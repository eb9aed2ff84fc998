//! The participant, against an arbiter that says only what the scenario makes it say.

use std::time::{Duration, Instant};

use mcptt_core::{
    Urgency,
    floor::{
        Body, DenyCause, Granted, Message, Participant, ParticipantEvent as Event, Request,
        RevokeCause, Settings, Taken,
    },
    media::FloorParameters,
};

struct User {
    floor: Participant,
    now: Instant,
}

impl User {
    /// Has asked for the floor.
    fn asking() -> Self {
        let mut user = Self {
            floor: Participant::new(Settings::default(), FloorParameters::default()),
            now: Instant::now(),
        };
        user.floor.request(user.now, Request::default(), Urgency::Normal);
        user.expect(&["Floor Request"], &[]);
        user
    }

    fn gets(&mut self, message: impl Into<Message>) -> &mut Self {
        self.floor.handle_message(self.now, message.into());
        self
    }

    fn waits(&mut self, milliseconds: u64) -> &mut Self {
        self.now += Duration::from_millis(milliseconds);
        while let Some(due) = self.floor.poll_timeout().filter(|due| *due <= self.now) {
            self.floor.handle_timeout(due);
        }
        self
    }

    #[track_caller]
    fn expect(&mut self, sent: &[&str], events: &[Event]) -> &mut Self {
        assert_eq!(
            std::iter::from_fn(|| self.floor.poll_transmit())
                .map(|message| message.body.name())
                .collect::<Vec<_>>(),
            sent
        );
        assert_eq!(std::iter::from_fn(|| self.floor.poll_event()).collect::<Vec<_>>(), events);
        self
    }
}

const QUEUED: Body = Body::QueuePositionInfo { position: 2, priority: 0 };

fn granted() -> (Body, Event) {
    (Body::Granted(Granted::default()), Event::Granted(Granted::default()))
}

#[test]
fn t101_and_t100_repeat_until_the_attempts_are_used_up() {
    let mut user = User::asking();
    user.waits(2999)
        .expect(&["Floor Request"; 2], &[])
        .waits(1)
        .expect(&["Floor Release"], &[Event::Unanswered]);
    user.waits(60_000).expect(&["Floor Release"; 2], &[]);
    assert_eq!(user.floor.poll_timeout(), None);
}

#[test]
fn a_grant_is_acknowledged_on_request_and_a_revoke_is_answered_with_a_release() {
    let (mut user, (grant, event)) = (User::asking(), granted());
    let mut grant = Message::from(grant);
    grant.ack_required = true;
    user.gets(grant.clone())
        .expect(&["Floor Ack"], &[event])
        .gets(grant)
        .expect(&["Floor Ack"], &[]);
    user.gets(Body::Revoke(RevokeCause::TOO_LONG))
        .expect(&["Floor Release"], &[Event::Revoked(RevokeCause::TOO_LONG)]);
    user.gets(Body::Idle(None)).waits(10_000).expect(&[], &[Event::Idle]);
}

#[test]
fn a_grant_that_comes_after_a_denial_is_given_back() {
    let mut user = User::asking();
    user.gets(Body::Deny(DenyCause::FLOOR_TAKEN))
        .expect(&[], &[Event::Denied(DenyCause::FLOOR_TAKEN)]);
    user.gets(granted().0).expect(&["Floor Release"], &[]);
}

#[test]
fn t104_repeats_the_question_and_t132_gives_up_a_grant_that_is_not_used() {
    for talks in [true, false] {
        let (mut user, (grant, event)) = (User::asking(), granted());
        user.gets(QUEUED).waits(10_000).expect(&[], &[Event::Queued(2)]);
        user.floor.request_queue_position(user.now);
        user.waits(1000)
            .expect(&["Floor Queue Position Request"; 2], &[])
            .gets(grant)
            .expect(&[], &[event]);
        if talks {
            user.floor.handle_speech_sent();
            user.waits(2000).expect(&[], &[]);
        } else {
            user.waits(2000).expect(&["Floor Release"], &[Event::Revoked(RevokeCause::OTHER)]);
        }
    }
}

#[test]
fn speech_stands_in_for_a_lost_floor_taken_and_t103_for_a_lost_floor_idle() {
    let mut user = User::asking();
    user.gets(QUEUED).gets(Body::Idle(None)).expect(&[], &[Event::Queued(2), Event::Idle]);
    user.floor.handle_speech_received(user.now);
    user.waits(400).expect(&[], &[]);
    user.floor.handle_speech_received(user.now);
    user.waits(3999)
        .expect(&[], &[Event::Taken(Taken::default(), Urgency::Normal)])
        .waits(1)
        .expect(&[], &[Event::Idle]);
}

#[test]
fn a_floor_idle_that_was_overtaken_ends_no_talk_burst() {
    let (mut user, (grant, event)) = (User::asking(), granted());
    user.gets(grant).waits(60).gets(Body::Idle(Some(1))).expect(&[], &[event]);
    user.waits(40).gets(Body::Idle(Some(2)));
    user.expect(&[], &[Event::Revoked(RevokeCause::OTHER), Event::Idle]).waits(1000);

    user.floor.handle_speech_received(user.now);
    user.waits(60).gets(Body::Idle(Some(3)));
    user.expect(&[], &[Event::Taken(Taken::default(), Urgency::Normal)]);
}

#[test]
fn floor_idle_and_floor_taken_count_in_the_order_of_their_numbers() {
    let (mut user, mut taken) = (User::asking(), Taken::default());
    taken.sequence = Some(0);
    user.gets(Body::Taken(taken.clone())).waits(60).gets(Body::Idle(Some(u16::MAX)));
    user.expect(&[], &[Event::Taken(taken.clone(), Urgency::Normal)]);
    user.gets(Body::Idle(Some(1))).gets(Body::Taken(taken.clone())).expect(&[], &[Event::Idle]);
    // An arbiter that counts from the start again.
    user.waits(100).gets(Body::Taken(taken.clone()));
    user.expect(&[], &[Event::Taken(taken, Urgency::Normal)]);
}
