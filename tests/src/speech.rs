//! Short speech, and the check that it is what was heard.
//!
//! A test's simulated users run on its one thread. While that computes, they neither send nor
//! receive, and to the gateway they have fallen silent. So each clip is prepared only once, and
//! recordings are scored on another thread.

use std::{
    panic::Location,
    sync::OnceLock,
    time::{Duration, Instant},
};

use iwf_gateway::sim::{
    analog::AnalogChannel,
    repeater::Repeater,
    speech::{ALIKE, Clip, from_frames, likeness, narrowed, to_frames},
    station::Station,
};
use lmr_adapters::{Codec, Frame};
use mcptt_core::LegId;
use tokio::task::spawn_blocking;

use crate::within;

/// 1.8 s is enough to tell one clip from another, and a whole number of DMR superframes.
const FRAMES: usize = 90;

/// One form of each of the three clips.
type Cache<T> = [OnceLock<Vec<T>>; 3];

/// The start of a clip at 16 kHz.
pub fn wide(clip: Clip) -> Vec<i16> {
    static CLIPS: Cache<i16> = [const { OnceLock::new() }; 3];
    CLIPS[clip as usize].get_or_init(|| clip.wide()[..FRAMES * 320].to_vec()).clone()
}

/// The start of a clip at 8 kHz.
pub fn narrow(clip: Clip) -> Vec<i16> {
    static CLIPS: Cache<i16> = [const { OnceLock::new() }; 3];
    CLIPS[clip as usize].get_or_init(|| narrowed(&wide(clip))).clone()
}

/// The same from a DMR radio.
pub fn ambe(clip: Clip) -> Vec<Frame> {
    static CLIPS: Cache<Frame> = [const { OnceLock::new() }; 3];
    CLIPS[clip as usize].get_or_init(|| to_frames(Codec::AmbePlus2, &narrow(clip)).unwrap()).clone()
}

/// The same from a P25 radio.
pub fn imbe(clip: Clip) -> Vec<Frame> {
    static CLIPS: Cache<Frame> = [const { OnceLock::new() }; 3];
    CLIPS[clip as usize].get_or_init(|| to_frames(Codec::Imbe, &narrow(clip)).unwrap()).clone()
}

/// What a radio plays for the frames of a transmission.
pub fn played(frames: &[(Instant, Frame)]) -> Vec<i16> {
    from_frames(&frames.iter().map(|(_, frame)| frame.clone()).collect::<Vec<_>>()).unwrap()
}

/// `heard` has all of `said`, and is unlike another clip by the same synthesiser at the same
/// loudness. Speech may be late or have gaps, as on a busy machine, but no syllable may be lost.
#[track_caller]
pub fn assert_heard(said: Clip, heard: &[i16]) -> impl Future<Output = ()> {
    assert_heard_from(0, said, heard)
}

/// [`assert_heard`], where the protocol loses this many milliseconds at the start.
#[track_caller]
pub fn assert_heard_from(
    milliseconds: usize,
    said: Clip,
    heard: &[i16],
) -> impl Future<Output = ()> {
    let (caller, samples, heard) = (Location::caller(), heard.len(), heard.to_vec());
    let other = if matches!(said, Clip::Harbour) { Clip::Dispatcher } else { Clip::Harbour };
    let score = move |clip| likeness(&narrow(clip)[8 * milliseconds..], &heard);
    async move {
        let [alike, control] = spawn_blocking(move || [said, other].map(score)).await.unwrap();
        assert!(alike >= ALIKE, "{caller}: {said:?} scores {alike} in {samples} samples");
        assert!(control < ALIKE - 0.15, "{caller}: {other:?} was not said, but scores {control}");
    }
}

/// A repeater, an analog channel, or a station on one leg.
pub trait Listener {
    /// The next talk burst, at 8 kHz.
    fn next_burst(&self) -> impl Future<Output = Vec<i16>>;

    /// The next talk burst is `said`.
    fn hears(&self, said: Clip) -> impl Future<Output = ()> {
        async move { assert_heard(said, &within("speech", self.next_burst()).await).await }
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
