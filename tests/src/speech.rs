//! Short speech, and the check that it is what was heard.

use std::time::{Duration, Instant};

use iwf_gateway::sim::{
    analog::AnalogChannel,
    repeater::Repeater,
    speech::{ALIKE, Clip, from_frames, likeness, to_frames},
    station::Station,
};
use lmr_adapters::{Codec, Frame};
use mcptt_core::LegId;

use crate::within;

/// 1.8 s is enough to tell one clip from another, and a whole number of DMR superframes.
const FRAMES: usize = 90;

/// The start of a clip at 16 kHz.
pub fn wide(clip: Clip) -> Vec<i16> {
    clip.wide()[..FRAMES * 320].to_vec()
}

/// The start of a clip at 8 kHz.
pub fn narrow(clip: Clip) -> Vec<i16> {
    clip.narrow()[..FRAMES * 160].to_vec()
}

/// The same from a DMR radio.
pub fn ambe(clip: Clip) -> Vec<Frame> {
    to_frames(Codec::AmbePlus2, &narrow(clip)).unwrap()
}

/// The same from a P25 radio.
pub fn imbe(clip: Clip) -> Vec<Frame> {
    to_frames(Codec::Imbe, &narrow(clip)).unwrap()
}

/// What a radio plays for the frames of a transmission.
pub fn played(frames: &[(Instant, Frame)]) -> Vec<i16> {
    from_frames(&frames.iter().map(|(_, frame)| frame.clone()).collect::<Vec<_>>()).unwrap()
}

/// `heard` is like `said`, and unlike another clip by the same synthesiser at the same loudness.
#[track_caller]
pub fn assert_heard(said: Clip, heard: &[i16]) {
    let other = if matches!(said, Clip::Harbour) { Clip::Dispatcher } else { Clip::Harbour };
    let (alike, control) = (likeness(&narrow(said), heard), likeness(&narrow(other), heard));
    assert!(alike >= ALIKE, "{said:?} scores {alike} in {} samples", heard.len());
    assert!(control < ALIKE - 0.15, "{other:?}, which was not said, scores {control}");
}

/// Something that listens.
pub trait Listener {
    /// The next talk burst, at 8 kHz.
    fn next_burst(&self) -> impl Future<Output = Vec<i16>>;

    /// The next talk burst is `said`.
    fn hears(&self, said: Clip) -> impl Future<Output = ()> {
        async move { assert_heard(said, &within("speech", self.next_burst()).await) }
    }
}

impl Listener for Repeater {
    async fn next_burst(&self) -> Vec<i16> {
        played(&self.next_transmission().await.unwrap().frames)
    }
}

impl Listener for AnalogChannel {
    async fn next_burst(&self) -> Vec<i16> {
        self.next_transmission().await.unwrap().samples
    }
}

impl Listener for (&Station, LegId) {
    async fn next_burst(&self) -> Vec<i16> {
        self.0.heard(self.1).await.unwrap().samples()
    }
}

/// No burst ends within a second. Call it when any that there might be is over.
pub async fn assert_silent(listener: &impl Listener) {
    if let Ok(samples) = tokio::time::timeout(Duration::from_secs(1), listener.next_burst()).await {
        panic!("{} samples were heard", samples.len());
    }
}
