//! Cuts decoded speech into the frames of an encoder whose frames have another duration.

use super::Coding;

/// Holds the samples that do not yet fill a frame of the encoder.
#[derive(Debug)]
pub(crate) struct Reframer {
    frame_samples: usize,
    pending: Vec<i16>,
}

impl Reframer {
    /// It will be given frames of `from`, already at the sample rate of `to`.
    pub(crate) fn new(from: Coding, to: Coding) -> Self {
        // Frames of 30 ms hold one frame of 20 ms at first, and two only 30 ms later: the second of
        // those would be 10 ms late. Starting with the longest remainder that can ever be left
        // over, as silence, makes every frame ready by its turn. With equal frames there is none.
        let lead_ticks = to.frame_ticks() - gcd(from.frame_ticks(), to.frame_ticks());
        let lead = lead_ticks * to.samples() / to.frame_ticks();
        Self { frame_samples: to.samples(), pending: vec![0; lead] }
    }

    /// Takes `pcm`, and hands each frame that it completes to `encode`.
    pub(crate) fn push(&mut self, mut pcm: &[i16], mut encode: impl FnMut(&[i16])) {
        if !self.pending.is_empty() {
            let missing = self.frame_samples - self.pending.len();
            let (head, tail) = pcm.split_at(missing.min(pcm.len()));
            self.pending.extend_from_slice(head);
            if head.len() < missing {
                return;
            }
            encode(&self.pending);
            self.pending.clear();
            pcm = tail;
        }
        // Whole frames are not copied, which is all that happens between codecs of equal frames.
        let mut frames = pcm.chunks_exact(self.frame_samples);
        for frame in &mut frames {
            encode(frame);
        }
        self.pending.extend_from_slice(frames.remainder());
    }

    /// The samples that would complete the frame which is begun, or 0 if none is.
    pub(crate) fn missing(&self) -> usize {
        (self.frame_samples - self.pending.len()) % self.frame_samples
    }
}

fn gcd(a: usize, b: usize) -> usize {
    if b == 0 { a } else { gcd(b, a % b) }
}
