//! A fixed gain, with a limiter in the place of clipping.

use std::{borrow::Cow, time::Duration};

/// About 1 dB below full scale.
const CEILING: f32 = 29_000.0;
/// After a loud frame, the gain recovers by this factor, about 0.5 dB, in each `RELEASE_TIME`.
const RELEASE: f32 = 1.06;
const RELEASE_TIME: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(crate) struct Gain {
    wanted: f32,
    /// Less than `wanted` while the limiter holds it down.
    current: f32,
    release_per_frame: f32,
}

impl Gain {
    /// It will be given frames of `frame_duration`.
    pub(crate) fn new(db: f32, frame_duration: Duration) -> Self {
        let release_per_frame = RELEASE.powf(frame_duration.div_duration_f32(RELEASE_TIME));
        let wanted = 10f32.powf(db / 20.0);
        Self { wanted, current: wanted, release_per_frame }
    }

    /// Scales one frame. At 0 dB it stays as it is.
    pub(crate) fn apply<'a>(&mut self, pcm: &'a [i16]) -> Cow<'a, [i16]> {
        if self.wanted == 1.0 {
            return pcm.into();
        }
        let peak = pcm.iter().map(|sample| sample.unsigned_abs()).max().unwrap_or(0);
        let end = (self.current * self.release_per_frame)
            .min(self.wanted)
            .min(CEILING / f32::from(peak.max(1)));
        // The gain falls at once, so that nothing clips, but rises gradually through the frame.
        let start = self.current.min(end);
        let step = (end - start) / pcm.len() as f32;
        self.current = end;
        let scale = |(n, &sample)| (f32::from(sample) * (start + step * n as f32)).round() as i16;
        pcm.iter().enumerate().map(scale).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loud_frame_keeps_its_shape_and_the_gain_comes_back() {
        let mut gain = Gain::new(20.0, RELEASE_TIME);
        let mut apply = |pcm: [i16; 2]| <[i16; 2]>::try_from(&*gain.apply(&pcm)).unwrap();
        assert_eq!(apply([100, -50]), [1000, -500]);
        assert_eq!(apply([20_000, -10_000]), [29_000, -14_500]);
        assert!(apply([100, -50])[0] < 200);
        assert_eq!((0..50).map(|_| apply([100, -50])).last(), Some([1000, -500]));
    }
}
