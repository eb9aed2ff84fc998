//! A fixed gain, with a limiter in the place of clipping.

use std::borrow::Cow;

/// About 1 dB below full scale.
const CEILING: f32 = 29_000.0;
/// The gain comes back by about 0.5 dB a frame.
const RELEASE: f32 = 1.06;

#[derive(Debug)]
pub struct Gain {
    wanted: f32,
    current: f32,
}

impl Gain {
    pub fn new(db: f32) -> Self {
        let wanted = 10f32.powf(db / 20.0);
        Self { wanted, current: wanted }
    }

    /// Scales one frame. At 0 dB it stays as it is.
    pub fn apply<'a>(&mut self, pcm: &'a [i16]) -> Cow<'a, [i16]> {
        if self.wanted == 1.0 {
            return pcm.into();
        }
        let peak = pcm.iter().map(|sample| sample.unsigned_abs()).max().unwrap_or(0);
        let end = (self.current * RELEASE).min(self.wanted).min(CEILING / f32::from(peak.max(1)));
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
        let mut gain = Gain::new(20.0);
        let mut apply = |pcm: [i16; 2]| <[i16; 2]>::try_from(&*gain.apply(&pcm)).unwrap();
        assert_eq!(apply([100, -50]), [1000, -500]);
        assert_eq!(apply([20_000, -10_000]), [29_000, -14_500]);
        assert!(apply([100, -50])[0] < 200);
        assert_eq!((0..50).map(|_| apply([100, -50])).last(), Some([1000, -500]));
    }
}
