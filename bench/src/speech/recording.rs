//! What a listener got, and the judging of it.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime},
};

use anyhow::{Result, ensure};
use iwf_gateway::sim::speech::{ALIKE, likeness};

use super::{
    clip::Clip,
    format::{FRAME, Format},
    load::{Call, Shape},
};

/// How far a frame may be behind the beat of its stream.
const TOLERANCE: Duration = FRAME;

pub(super) struct Recording {
    pub shape: Shape,
    /// The frame of the clip at which the talker started.
    start: usize,
    surplus: isize,
    /// When the talker sent each frame.
    pub sent: Vec<SystemTime>,
    first_stamp: Option<u32>,
    /// The number of each frame by its stamp, and when it arrived.
    arrivals: Vec<(u32, SystemTime)>,
    payloads: Vec<Vec<u8>>,
}

impl Recording {
    pub(super) fn new(call: &Call, start: usize) -> Self {
        let (sent, arrivals, payloads) = Default::default();
        let Call { shape, surplus, .. } = *call;
        Self { shape, start, surplus, sent, first_stamp: None, arrivals, payloads }
    }

    pub(super) fn push(&mut self, datagram: &[u8], arrival: SystemTime) {
        let Some((stamp, step, payload)) = self.shape.to.parse(datagram) else { return };
        let since = stamp.wrapping_sub(*self.first_stamp.get_or_insert(stamp));
        self.arrivals.push((since / step, arrival));
        self.payloads.push(payload);
    }

    /// Frames that are behind the beat, that never came, or that the tool made up to fill a gap.
    /// The beat is set by the quickest frame of the first half, so a steady delay is not lateness.
    fn late(&self) -> usize {
        let origins = self.arrivals.iter().map(|&(number, arrival)| arrival - FRAME * number);
        let Some(beat) = origins.clone().take(self.sent.len() / 2).min() else {
            return self.sent.len();
        };
        origins.filter(|&origin| origin > beat + TOLERANCE).count() + self.excess().unsigned_abs()
    }

    /// From each frame going in to the frame of the same number coming out.
    pub(super) fn delays(&self) -> Vec<Duration> {
        let delay = |&(number, arrival): &(u32, SystemTime)| {
            Some(arrival.duration_since(*self.sent.get(number as usize)?).unwrap_or_default())
        };
        self.arrivals.iter().filter_map(delay).collect()
    }

    /// How many more frames came than were to.
    pub(super) fn excess(&self) -> isize {
        self.arrivals.len().cast_signed() - self.sent.len().cast_signed() - self.surplus
    }

    /// What was said and what was heard, at 8 kHz.
    pub(super) fn speech(&self, clip: &Clip) -> Result<[Vec<i16>; 2]> {
        Ok([clip.said(self.start, self.sent.len()), self.shape.to.decode(&self.payloads)?])
    }
}

/// Late frames, as a percentage of those that were sent to listeners.
pub(super) fn late_percent(recordings: &[Recording]) -> f64 {
    let late: usize = recordings.iter().map(Recording::late).sum();
    100.0 * late as f64 / recordings.iter().map(|r| r.sent.len()).sum::<usize>() as f64
}

/// Fails unless every listener heard its own talker's words, in the agreed format.
pub(super) fn verify(recordings: &[Recording], clip: &Clip) -> Result<()> {
    let mut known: HashSet<(Format, usize, &[Vec<u8>])> = HashSet::new();
    for recording @ Recording { shape, start, payloads, .. } in recordings {
        if known.insert((shape.to, *start, payloads)) {
            let odd = payloads.iter().map(Vec::len).find(|&len| len != shape.to.payload_len());
            ensure!(odd.is_none(), "{shape:?}: a payload has {odd:?} bytes");
            let [said, heard] = recording.speech(clip)?;
            let (score, frames) = (likeness(&said, &heard), payloads.len());
            ensure!(score >= ALIKE, "{shape:?}: {frames} frames score only {score}");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of ten frames, those that came did so this many milliseconds after they were sent.
    fn late(delays: &[u64]) -> usize {
        let at = |number: u32| SystemTime::UNIX_EPOCH + FRAME * number;
        let arrival = |(number, &delay)| (number, at(number) + Duration::from_millis(delay));
        let recording = Recording {
            shape: Shape { from: Format::AmrWb, to: Format::Pcmu, listeners: 1 },
            start: 0,
            surplus: 0,
            sent: (0..10).map(at).collect(),
            first_stamp: None,
            arrivals: (0..).zip(delays).map(arrival).collect(),
            payloads: Vec::new(),
        };
        recording.late()
    }

    #[test]
    fn lateness_is_falling_behind_losing_or_inventing() {
        assert_eq!(late(&[30; 10]), 0);
        assert_eq!(late(&[45, 30, 30, 50, 51, 30, 30, 30, 90, 5]), 2);
        assert_eq!([late(&[30; 7]), late(&[30; 12]), late(&[])], [3, 2, 10]);
    }
}
