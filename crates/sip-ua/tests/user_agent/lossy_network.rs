//! Two endpoints act at random over a network that loses, repeats and reorders.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use bytes::Bytes;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IteratorRandom};
use sip_ua::*;

use crate::bench::uri;

const STEP: Duration = Duration::from_millis(50);

struct Side {
    ua: Endpoint,
    hop: Hop,
    /// What the application believes to be alive.
    sessions: BTreeSet<SessionId>,
    answered: usize,
}

impl Side {
    fn new(address: &str, seed: u64) -> Self {
        let mut settings = Settings::new(address.parse().unwrap());
        settings.session_expires = Some(Duration::from_secs(90));
        Self {
            hop: Hop::udp(settings.address),
            ua: Endpoint::new(settings, seed),
            sessions: BTreeSet::new(),
            answered: 0,
        }
    }

    fn act(&mut self, now: Instant, other: Hop, random: &mut StdRng) {
        let sdp = Content::new().with_parts([Part::sdp(random.random::<u8>().to_string())]);
        let session = self.sessions.iter().copied().choose(random);
        match (random.random_range(0..40), session) {
            (0, _) => {
                let invite = Request::new(Method::Invite, uri("sip:x@example")).with_content(sdp);
                self.sessions.insert(self.ua.invite(now, invite, other));
            }
            (1, Some(session)) => self.hang_up(now, session),
            (2..8, Some(session)) => {
                let method =
                    [Method::Invite, Method::Update, Method::Info][random.random_range(0..3)];
                let _ = self.ua.request_in_session(now, session, method, sdp);
            }
            (8..20, Some(session)) => {
                self.ua.answer(now, session, Response::new(200).with_content(sdp))
            }
            _ => {}
        }
    }

    fn hang_up(&mut self, now: Instant, session: SessionId) {
        self.sessions.remove(&session);
        self.ua.hang_up(now, session, Content::new());
    }

    fn react(&mut self, now: Instant) {
        while let Some(event) = self.ua.poll_event() {
            match event {
                Event::Invite { session, .. } => assert!(self.sessions.insert(session)),
                Event::Ended { session, .. } => {
                    assert!(self.sessions.remove(&session), "ended twice")
                }
                Event::Answered { session, .. } => {
                    self.answered += usize::from(self.sessions.contains(&session))
                }
                Event::SessionRequest { incoming, .. } => {
                    self.ua.respond(
                        now,
                        incoming.id,
                        Response::new(200).with_parts([Part::sdp("answer")]),
                    );
                }
                _ => {}
            }
        }
    }
}

/// Returns every message that was sent.
fn run(seed: u64) -> Vec<Bytes> {
    let mut random = StdRng::seed_from_u64(seed);
    let mut sides = [Side::new("127.0.0.1:5060", seed), Side::new("127.0.0.2:5060", !seed)];
    let hops = [sides[0].hop, sides[1].hop];
    let (start, mut in_flight, mut log) =
        (Instant::now(), BTreeMap::<u32, Vec<_>>::new(), Vec::new());
    for step in 0..12_000 {
        let now = start + STEP * step;
        for (to, bytes) in in_flight.remove(&step).unwrap_or_default() {
            let side: &mut Side = &mut sides[to];
            side.ua.handle_input(now, Input::Message { source: hops[1 - to], bytes });
        }
        for (index, side) in sides.iter_mut().enumerate() {
            side.ua.handle_timeout(now);
            side.react(now);
            if step < 1200 {
                side.act(now, hops[1 - index], &mut random);
            } else if step > 4000 && index == 0 {
                // Only one side clears; the other must follow by BYE or by timer.
                for session in side.sessions.clone() {
                    side.hang_up(now, session);
                }
            }
            side.react(now);
            while let Some(Transmit { bytes, .. }) = side.ua.poll_transmit() {
                for _ in 0..[0, 1, 1, 2][random.random_range(0..4)] {
                    in_flight
                        .entry(step + random.random_range(1..15))
                        .or_default()
                        .push((1 - index, bytes.clone()));
                }
                log.push(bytes);
            }
        }
    }
    for side in &sides {
        assert!(side.answered > 0 && side.sessions.is_empty(), "seed {seed}");
        assert_eq!(
            (side.ua.load(), side.ua.poll_timeout()),
            (Load::default(), None),
            "seed {seed}"
        );
    }
    log
}

#[test]
fn every_session_ends_once_and_nothing_remains() {
    for seed in 0..12 {
        run(seed);
    }
}

#[test]
fn a_seed_gives_the_same_bytes_each_time() {
    assert!(run(99) == run(99));
}
