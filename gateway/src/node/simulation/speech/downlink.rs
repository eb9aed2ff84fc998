//! Speech for radios, as the commands and frames of transmissions.

use std::{
    iter,
    time::{Duration, Instant},
};

use iwf_speech::plan::{BridgeId, RadioSink, Route, Source};
use lmr_adapters::{ChannelId, Command};

use super::{FRAMES_PER_PIECE, Piece, SpeechStep};
use crate::node::simulation::world::{Step, World};

/// A pause of this length ends a transmission.
const SILENCE: Duration = Duration::from_millis(600);

/// A transmission to the radios of one channel.
#[derive(Debug)]
pub(super) struct Playing {
    bridge: BridgeId,
    source: Source,
    sink: RadioSink,
    latest: (Piece, Instant),
}

fn is_same(one: &Source, other: &Source) -> bool {
    match (one, other) {
        (Source::Copies { burst: one, .. }, Source::Copies { burst: other, .. }) => one == other,
        _ => one == other,
    }
}

impl World {
    /// Ends each transmission of a bridge that its new routes do not go on with.
    pub(super) fn end_cut_transmissions(
        &mut self,
        node: usize,
        bridge: BridgeId,
        routes: &[Route],
    ) {
        let Some(path) = self.path(node) else { return };
        let is_cut = |playing: &Playing| {
            let goes_on = |route: &Route| {
                is_same(&route.source, &playing.source) && route.radios.contains(&playing.sink)
            };
            playing.bridge == bridge && !routes.iter().any(goes_on)
        };
        let cut: Vec<_> = path.playing.extract_if(.., |_, playing| is_cut(playing)).collect();
        for (_, playing) in cut {
            self.end_transmission(node, &playing.sink);
        }
    }

    pub(super) fn play_to_radios(
        &mut self,
        node: usize,
        bridge: BridgeId,
        route: &Route,
        piece: Piece,
    ) {
        let latest = (piece, self.now);
        for sink in &route.radios {
            let Some(lmr) = self.lmr_of(node, sink.lmr) else { continue };
            let Some(codec) = self.adapters[lmr].as_ref().map(|it| it.codec) else { continue };
            let Some(path) = self.path(node) else { return };
            let start = match path.playing.get_mut(&sink.channel) {
                Some(playing) if playing.bridge == bridge => {
                    let (last, _) = playing.latest;
                    // It is a copy, or has been overtaken.
                    if last.token == piece.token && piece.number <= last.number {
                        continue;
                    }
                    playing.latest = latest;
                    None
                }
                _ => {
                    let (source, sink) = (route.source.clone(), sink.clone());
                    let (channel, talker) = (sink.channel, sink.talker.clone());
                    path.playing.insert(channel, Playing { bridge, source, sink, latest });
                    self.after(SILENCE, Step::Speech(node, SpeechStep::CheckSilence(channel)));
                    Some(Command::Start(channel, talker))
                }
            };
            let frame = Command::Frame(sink.channel, piece.token.frame(codec));
            self.command_adapter(
                lmr,
                start.into_iter().chain(iter::repeat_n(frame, FRAMES_PER_PIECE)),
            );
        }
    }

    pub(super) fn check_silence(&mut self, node: usize, channel: ChannelId) {
        let now = self.now;
        let Some(path) = self.path(node) else { return };
        let Some(end) = path.playing.get(&channel).map(|it| it.latest.1 + SILENCE) else { return };
        if now < end {
            self.after(end - now, Step::Speech(node, SpeechStep::CheckSilence(channel)));
        } else if let Some(playing) = path.playing.remove(&channel) {
            self.end_transmission(node, &playing.sink);
        }
    }

    fn end_transmission(&mut self, node: usize, sink: &RadioSink) {
        if let Some(lmr) = self.lmr_of(node, sink.lmr) {
            self.command_adapter(lmr, [Command::End(sink.channel)]);
        }
    }
}
