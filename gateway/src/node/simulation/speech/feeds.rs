//! The frames of radios, from an adapter's events until a route has played them.

use std::time::{Duration, Instant};

use iwf_speech::plan::{Feed, LmrId, MediaEvent, RadioStream, Source};
use lmr_adapters::{Destination, Event, StreamId};

use super::{FRAMES_PER_PIECE, PIECE, Piece, SpeechStep};
use crate::node::simulation::{
    cast::Host,
    invariants::Request,
    utterances::Token,
    world::{Step, World},
};

/// The frames of a radio's transmission, which wait for a route.
#[derive(Debug)]
pub(in crate::node::simulation) struct Queue {
    to: Destination,
    /// Known from the first frame that is not lost.
    token: Option<Token>,
    frames: usize,
    has_ended: bool,
    pieces_played: u32,
    /// When its first piece was played.
    on_air: Option<Instant>,
    /// A step is queued that plays it.
    is_due: bool,
}

/// The feeds that the runtime offers for a transmission.
fn feeds_of(lmr: LmrId, id: StreamId) -> [Feed; 2] {
    Feed::both(RadioStream { lmr, id })
}

impl World {
    /// Takes from an adapter's event what concerns speech.
    pub(in crate::node::simulation) fn feed(&mut self, node: usize, lmr: LmrId, event: &Event) {
        match event {
            Event::KeyUp(id, key_up) => {
                let stream = RadioStream { lmr, id: *id };
                self.path(node).and_then(|path| path.keyed.insert(stream, key_up.destination));
                self.offer_feeds(node, stream);
            }
            Event::Emergency(id) => self.offer_feeds(node, RadioStream { lmr, id: *id }),
            Event::Frame(id, frame) => self.change_feeds(node, &feeds_of(lmr, *id), |feed| {
                feed.frames += 1;
                feed.token = feed.token.or_else(|| Token::read(frame.data()?));
            }),
            Event::KeyDown(id, _) => {
                self.path(node).and_then(|path| path.keyed.remove(&RadioStream { lmr, id: *id }));
                self.change_feeds(node, &feeds_of(lmr, *id), |feed| feed.has_ended = true)
            }
            _ => {}
        }
    }

    /// A feed that is on offer already keeps its frames.
    fn offer_feeds(&mut self, node: usize, stream: RadioStream) {
        for feed in Feed::both(stream) {
            let Some(path) = self.path(node) else { return };
            let (Some(&to), false) = (path.keyed.get(&stream), path.feeds.contains_key(&feed))
            else {
                continue;
            };
            let (token, frames, has_ended, pieces_played, on_air, is_due) = Default::default();
            path.feeds.insert(
                feed,
                Queue { to, token, frames, has_ended, pieces_played, on_air, is_due },
            );
            self.open_requests.ask(self.now, Host::Node(node), Request::Transmission(feed));
        }
    }

    fn change_feeds(&mut self, node: usize, streams: &[Feed], change: impl Fn(&mut Queue)) {
        for &stream in streams {
            if let Some(feed) = self.path(node).and_then(|path| path.feeds.get_mut(&stream)) {
                change(feed);
                self.wake_feed(node, stream);
            }
        }
    }

    /// An adapter has stopped, so no more frames come from it.
    pub(in crate::node::simulation) fn end_feeds_of(&mut self, node: usize, lmr: LmrId) {
        let Some(path) = self.path(node) else { return };
        let streams: Vec<_> =
            path.feeds.keys().copied().filter(|it| it.stream().lmr == lmr).collect();
        path.keyed.retain(|stream, _| stream.lmr != lmr);
        self.change_feeds(node, &streams, |feed| feed.has_ended = true);
    }

    pub(in crate::node::simulation) fn discard(&mut self, node: usize, stream: Feed) {
        if self.path(node).is_some_and(|path| path.feeds.remove(&stream).is_some()) {
            self.open_requests.answer(Host::Node(node), &Request::Transmission(stream));
        }
    }

    /// Plays a feed at once, if a route names it and it is not being played.
    pub(super) fn wake_feed(&mut self, node: usize, stream: Feed) {
        let Some(path) = self.path(node) else { return };
        if path.feeds.get(&stream).is_some_and(|feed| !feed.is_due)
            && path.route(|source| *source == Source::Radio(stream)).is_some()
        {
            path.feeds.entry(stream).and_modify(|feed| feed.is_due = true);
            self.after(Duration::ZERO, Step::Speech(node, SpeechStep::PlayFeed(stream)));
        }
    }

    pub(super) fn play_feed(&mut self, node: usize, stream: Feed) {
        let (now, route) = (self.now, self.route(node, |source| *source == Source::Radio(stream)));
        let Some(feed) = self.path(node).and_then(|path| path.feeds.get_mut(&stream)) else {
            return;
        };
        feed.is_due = route.is_some() && feed.frames > 0;
        let Some((bridge, route)) = route else { return };
        if feed.frames == 0 {
            if feed.has_ended {
                self.tally.count("radio bursts played");
                self.tell_node(node, MediaEvent::Drained(stream));
            }
            return;
        }
        feed.frames = feed.frames.saturating_sub(FRAMES_PER_PIECE);
        feed.pieces_played += 1;
        let (to, since) = (feed.to, *feed.on_air.get_or_insert(now));
        let piece = feed.token.map(|token| Piece { token, number: feed.pieces_played });
        self.after(PIECE, Step::Speech(node, SpeechStep::PlayFeed(stream)));
        if let Some(piece) = piece {
            self.play_radio(node, bridge, &route, piece, to, since);
        }
        self.tell_node(node, MediaEvent::RadioSpeech(stream));
    }
}
