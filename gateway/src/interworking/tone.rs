//! The tone that tells a radio that its call has failed.

use std::time::{Duration, Instant};

use lmr_adapters::{Channel, ChannelId, Command, Destination, Talker};

use super::{Interworking, Output, Timer, origination::Origin, patch::Way};
use crate::media::plan::{BridgeId, Plan, RadioSink, RadioStream, Route, Source};

/// A radio needs this long to turn from sending to receiving.
const TURNAROUND: Duration = Duration::from_millis(300);
/// The channel is closed after this, whatever the speech path says.
const LONGEST: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct Tone {
    origin: Origin,
    /// A radio hears nothing while it talks.
    after: Option<RadioStream>,
    /// Where it is being played.
    playing: Option<Way>,
}

impl Interworking {
    pub(super) fn play_failure_tone(&mut self, now: Instant, origin: Origin) {
        let subscriber = origin.subscriber;
        if self.tones.values().any(|tone| tone.origin.subscriber == subscriber) {
            return;
        }
        let own = self.keyed.iter().find(|(stream, (key_up, _))| {
            stream.lmr == subscriber.lmr && key_up.radio == subscriber.radio
        });
        let after = own.map(|(&stream, _)| stream);
        let channel = self.new_channel();
        self.tones.insert(channel, Tone { origin, after, playing: None });
        self.timers.update(Timer::Tone(channel), after.is_none().then(|| now + TURNAROUND));
    }

    pub(super) fn start_tones_after(&mut self, now: Instant, stream: RadioStream) {
        for (&channel, _) in self.tones.iter().filter(|(_, tone)| tone.after == Some(stream)) {
            self.timers.set(Timer::Tone(channel), now + TURNAROUND);
        }
    }

    pub(super) fn advance_tone(&mut self, now: Instant, id: ChannelId) {
        let Some(tone) = self.tones.get_mut(&id) else { return };
        let Origin { subscriber, way: (lmr, addressed) } = tone.origin;
        let (destination, from) = match (addressed, subscriber.radio) {
            (Destination::Radio(dialled), Some(radio)) => (Destination::Radio(radio), dialled),
            _ => (addressed, self.identities.shown_as(lmr, None)),
        };
        // It is not played over a call, or over another tone.
        let way = (lmr, destination);
        if tone.playing.replace(way).is_some()
            || self.carrying.contains_key(&way)
            || self.tones.iter().any(|(&other, tone)| other != id && tone.playing == Some(way))
        {
            return self.handle_tone_ended(BridgeId::Announcement(id));
        }
        let mut channel = Channel::new(destination);
        channel.members.extend(subscriber.radio);
        self.command(lmr, Command::Open(id, channel));
        let radios = vec![RadioSink { lmr, channel: id, talker: Talker::new(from) }];
        let routes =
            vec![Route { source: Source::FailureTone, ssrc: None, legs: Vec::new(), radios }];
        self.outputs.push_back(Output::Announce(
            BridgeId::Announcement(id),
            Plan { legs: Vec::new(), routes },
        ));
        self.timers.set(Timer::Tone(id), now + LONGEST);
    }

    /// A call has taken `way`, and its radios are not to hear of another's failure.
    pub(super) fn silence_tone_on(&mut self, way: Way) {
        if let Some((&id, _)) = self.tones.iter().find(|(_, tone)| tone.playing == Some(way)) {
            self.handle_tone_ended(BridgeId::Announcement(id));
        }
    }

    pub(crate) fn handle_tone_ended(&mut self, bridge: BridgeId) {
        let BridgeId::Announcement(id) = bridge else { return };
        let Some(tone) = self.tones.remove(&id) else { return };
        self.timers.stop(&Timer::Tone(id));
        self.outputs.push_back(Output::Announce(bridge, Plan::default()));
        self.command(tone.origin.subscriber.lmr, Command::Close(id));
    }
}
