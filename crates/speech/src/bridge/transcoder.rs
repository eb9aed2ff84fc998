//! Takes one talk burst to its listeners: decoded once, and encoded once for each group of
//! listeners with the same codec, mode, gain and vocoder.
//!
//! ```text
//! frame -+-> Decoder -> Gain -> resampler -> Gain -> Reframer -> Encoder -> listeners
//!        +-> Converter (IMBE and AMBE+2, without PCM) --------------------> listeners
//!        '-> passed through (the same radio codec) -----------------------> listeners
//! ```

use std::{cmp::Ordering, time::Instant};

use lmr_adapters::Frame;
use mcptt_core::LegId;

use super::{
    coder::{Coder, CoderSettings},
    context::{BurstId, Context},
    pause::Pauses,
    timeline::Position,
};
use crate::{
    codec::{Coded, Converter, Decoder, Downsampler, Encoder, Gain, Reframer, Upsampler, payload},
    meters::{Counted, DropCause},
    plan::{RadioSink, Vocoder},
};

/// The listeners who get the same frames.
#[derive(Debug, Default)]
pub(super) struct Listeners {
    pub legs: Vec<LegId>,
    pub radios: Vec<RadioSink>,
}

/// What makes a listener's frames from the talker's.
enum Conversion {
    Pass,
    Convert(Converter),
    Encode { gain: Gain, reframer: Reframer, encoder: Coder<Encoder> },
}

/// One group of listeners, and the conversion that they need.
struct Branch {
    settings: CoderSettings,
    conversion: Conversion,
    destination: Destination,
}

/// Where the frames of a branch go.
struct Destination {
    listeners: Listeners,
    /// The place of the next frame on the call's timeline.
    position: Position,
    frame_ticks: i64,
}

/// What goes with a frame to its listeners, apart from its speech.
#[derive(Debug, Clone, Copy)]
struct FrameInfo {
    now: Instant,
    burst: BurstId,
    ssrc: u32,
    /// It lies deep in a pause, so a radio channel with a backlog may leave it out.
    spare: bool,
}

impl Destination {
    fn deliver_transcoded(&mut self, frame: &Coded, info: FrameInfo, cx: &mut Context) {
        cx.env.meters.transcoded.increment(1);
        self.deliver(frame, info, cx);
    }

    fn deliver(&mut self, frame: &Coded, info: FrameInfo, cx: &mut Context) {
        let FrameInfo { now, burst, ssrc, spare } = info;
        let mut shared = payload::PayloadCache::new(frame);
        for id in &self.listeners.legs {
            let Some(leg) = cx.legs.get_mut(id) else { continue };
            cx.outputs.extend(leg.push(now, burst, ssrc, self.position, &mut shared));
        }
        for sink in &self.listeners.radios {
            let Some(system) = cx.systems.get(&sink.lmr) else { continue };
            cx.transmit(now, burst, sink, frame.to_frame(system.codec), spare);
        }
        self.position.0 += self.frame_ticks;
        cx.clock.reach(self.position);
    }

    /// Sends the packets that were not yet full, and ends the transmissions to radios.
    fn end(&self, FrameInfo { now, burst, .. }: FrameInfo, cx: &mut Context) {
        for id in &self.listeners.legs {
            cx.outputs.extend(cx.legs.get_mut(id).and_then(|leg| leg.flush(now, burst)));
        }
        for sink in &self.listeners.radios {
            cx.end_transmission(now, sink.channel, burst);
        }
    }
}

impl Branch {
    /// Takes any number of samples at the branch's rate, and encodes each frame that they complete.
    fn encode(&mut self, pcm: &[i16], info: FrameInfo, cx: &mut Context) {
        let Conversion::Encode { gain, reframer, encoder } = &mut self.conversion else { return };
        reframer.push(pcm, |pcm| {
            let pcm = gain.apply(pcm);
            match encoder {
                Coder::Software(encoder) => {
                    encoder.set_mode(self.settings.mode);
                    self.destination.deliver_transcoded(&encoder.encode(&pcm), info, cx);
                }
                Coder::Chip(chip) => chip.submit(Coded::Pcm(pcm.into()), cx),
                Coder::Unavailable => cx.dropped(DropCause::NoVocoder, 1),
            }
        });
    }

    /// Encodes enough silence to complete the last frame and to push it through the encoder.
    fn flush(&mut self, info: FrameInfo, cx: &mut Context) {
        let Conversion::Encode { reframer, .. } = &self.conversion else { return };
        let coding = self.settings.coding;
        let silence = vec![0; reframer.missing() + coding.delay_frames() * coding.samples()];
        self.encode(&silence, info, cx);
    }

    fn encodes(&self) -> bool {
        matches!(self.conversion, Conversion::Encode { .. })
    }

    fn is_waiting(&self) -> bool {
        matches!(&self.conversion, Conversion::Encode { encoder, .. } if encoder.is_waiting())
    }
}

/// The end of a burst passes through the decoder and then the encoders. On a chip, each takes time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Talking,
    /// The decoder has been given its last frame.
    Decoding,
    /// The encoders have been given their last frames.
    Encoding,
}

/// Converts one talk burst for all of its listeners.
///
/// [`Self::assign`] says who listens, and may be called again at any time. [`Self::push`] takes
/// each frame when it is due. After the last comes [`Self::end`], and then [`Self::collect`] at
/// least once. Whenever [`Self::is_waiting`] holds, `collect` must be called again soon, for a
/// chip's answers.
pub(super) struct Transcoder {
    burst: BurstId,
    pub ssrc: u32,
    source: CoderSettings,
    /// It exists only while some branch needs PCM.
    decoder: Option<Coder<Decoder>>,
    gain: Gain,
    upsampler: Upsampler,
    downsampler: Downsampler,
    pub pauses: Pauses,
    branches: Vec<Branch>,
    /// The place of the talker's next frame on the call's timeline.
    position: Position,
    phase: Phase,
    /// Holds `iwf_transcoders_active` up while any branch does more than pass frames through.
    counted: Option<Counted>,
}

impl Transcoder {
    pub(super) fn new(
        burst: BurstId,
        ssrc: u32,
        source: CoderSettings,
        position: Position,
    ) -> Self {
        tracing::debug!(?burst, ssrc, codec = source.coding.name(), "a talk burst starts");
        let frame_duration = source.coding.frame_duration();
        Self {
            burst,
            ssrc,
            gain: Gain::new(source.gain_db, frame_duration),
            source,
            decoder: None,
            upsampler: Upsampler::default(),
            downsampler: Downsampler::default(),
            pauses: Pauses::new(frame_duration),
            branches: Vec::new(),
            position,
            phase: Phase::Talking,
            counted: None,
        }
    }

    pub(super) fn burst(&self) -> BurstId {
        self.burst
    }

    /// Changes who listens. An encoder that is still needed keeps its state, also in another mode.
    pub(super) fn assign(&mut self, groups: Vec<(CoderSettings, Listeners)>, cx: &Context) {
        // Branches that fit exactly are set aside first, so that a group in a new mode cannot take
        // the encoder of a group that goes on as it was.
        let (mut kept, mut unused): (Vec<_>, Vec<_>) = (self.branches.drain(..))
            .partition(|branch| groups.iter().any(|(settings, _)| *settings == branch.settings));
        for (settings, listeners) in groups {
            let differs_only_in_mode = |branch: &Branch| {
                branch.settings == CoderSettings { mode: branch.settings.mode, ..settings.clone() }
            };
            let old = match kept.iter().position(|branch| branch.settings == settings) {
                Some(index) => Some(kept.swap_remove(index)),
                None => unused.iter().position(differs_only_in_mode).map(|n| unused.swap_remove(n)),
            };
            let (conversion, position) = match old {
                Some(old) => (old.conversion, old.destination.position),
                None => (self.conversion_for(&settings, cx), self.position),
            };
            let frame_ticks = settings.coding.frame_ticks() as i64;
            let destination = Destination { listeners, position, frame_ticks };
            self.branches.push(Branch { settings, conversion, destination });
        }

        if !self.branches.iter().any(Branch::encodes) {
            self.decoder = None;
        } else if self.decoder.is_none() {
            self.decoder = Some(Coder::new(&self.source, Decoder::with, cx));
        }
        if self.branches.iter().all(|branch| matches!(branch.conversion, Conversion::Pass)) {
            self.counted = None;
        } else if self.counted.is_none() {
            self.counted = Some(Counted::new(&cx.env.meters.transcoders));
        }
    }

    /// The conversion that loses least. Each decoding and encoding makes speech less intelligible.
    fn conversion_for(&self, settings: &CoderSettings, cx: &Context) -> Conversion {
        let (burst, source, coding) = (self.burst, self.source.coding, settings.coding);
        if let (Some(from), Some(to)) = (source.frame_codec(), coding.frame_codec()) {
            if from == to {
                tracing::debug!(?burst, codec = coding.name(), "frames pass through");
                return Conversion::Pass;
            }
            if [&self.source, settings].iter().all(|end| end.vocoder == Vocoder::Software)
                && let Some(converter) = Converter::new(from, to)
            {
                tracing::debug!(?burst, to = coding.name(), "frames are converted without PCM");
                return Conversion::Convert(converter);
            }
        }
        tracing::debug!(?burst, to = coding.name(), mode = settings.mode, "speech is transcoded");
        Conversion::Encode {
            gain: Gain::new(settings.gain_db, coding.frame_duration()),
            reframer: Reframer::new(source, coding),
            encoder: Coder::new(settings, Encoder::with, cx),
        }
    }

    /// Plays the talker's next frame.
    pub(super) fn push(&mut self, now: Instant, frame: &Coded, cx: &mut Context) {
        self.position.0 += self.source.coding.frame_ticks() as i64;
        self.decode(now, frame, cx);
        // A chip decodes later, so the pause that is known so far says nothing about this frame.
        let spare = self.pauses.is_spare() && !matches!(self.decoder, Some(Coder::Chip(_)));
        let info = FrameInfo { spare, ..self.frame_info(now) };
        for Branch { conversion, destination, .. } in &mut self.branches {
            match conversion {
                Conversion::Pass => destination.deliver(frame, info, cx),
                Conversion::Convert(converter) => {
                    destination.deliver_transcoded(&converter.convert(frame), info, cx);
                }
                // These are served by `decode`.
                Conversion::Encode { .. } => {}
            }
        }
    }

    fn decode(&mut self, now: Instant, frame: &Coded, cx: &mut Context) {
        match &mut self.decoder {
            Some(Coder::Software(decoder)) => {
                let pcm = decoder.decode(frame);
                self.encode(now, &pcm, cx);
            }
            Some(Coder::Chip(chip)) => chip.submit(frame.clone(), cx),
            Some(Coder::Unavailable) => cx.dropped(DropCause::NoVocoder, 1),
            // Without PCM, only the codec's own frame of silence shows a pause.
            None => self.pauses.note(matches!(
                frame,
                Coded::Frame(frame) if frame.data() == Some(frame.codec().silence())
            )),
        }
    }

    /// Gives one decoded frame to each branch that encodes.
    fn encode(&mut self, now: Instant, pcm: &[i16], cx: &mut Context) {
        let pcm = &*self.gain.apply(pcm);
        self.pauses.hear(pcm);
        let info = self.frame_info(now);
        // There are only two sample rates, so one resampled copy serves all who need the other.
        let (source_rate, mut resampled) = (self.source.coding.sample_rate(), None);
        for branch in self.branches.iter_mut().filter(|branch| branch.encodes()) {
            let pcm = match branch.settings.coding.sample_rate().cmp(&source_rate) {
                Ordering::Equal => pcm,
                Ordering::Less => resampled.get_or_insert_with(|| self.downsampler.process(pcm)),
                Ordering::Greater => resampled.get_or_insert_with(|| self.upsampler.process(pcm)),
            };
            branch.encode(pcm, info, cx);
        }
    }

    fn frame_info(&self, now: Instant) -> FrameInfo {
        FrameInfo { now, burst: self.burst, ssrc: self.ssrc, spare: self.pauses.is_spare() }
    }

    /// The talker has stopped. [`Self::collect`] does the rest.
    pub(super) fn end(&mut self, now: Instant, cx: &mut Context) {
        tracing::debug!(burst = ?self.burst, "the talk burst ends");
        // A vocoder may hold back the end of a frame until it has seen the next.
        if let (Some(codec), Some(_)) = (self.source.coding.frame_codec(), &self.decoder) {
            self.decode(now, &Frame::new(codec, codec.silence()).into(), cx);
        }
        self.phase = Phase::Decoding;
    }

    /// Passes on what chips have answered, and ends the burst for those who have had all of it.
    pub(super) fn collect(&mut self, now: Instant, cx: &mut Context) {
        while let Some(answer) = self.decoder.as_mut().and_then(|decoder| decoder.poll_answer(cx)) {
            // Silence stands for a frame that the chip failed to decode, so that the timing holds.
            let samples = self.source.coding.samples();
            let pcm = if let Coded::Pcm(pcm) = answer { pcm } else { vec![0; samples] };
            self.encode(now, &pcm, cx);
        }
        let info = self.frame_info(now);
        let is_decoded = !self.decoder.as_ref().is_some_and(Coder::is_waiting);
        if self.phase == Phase::Decoding && is_decoded {
            self.phase = Phase::Encoding;
            // If there was no sound at all, the silence alone must not key a transmitter.
            if self.pauses.has_heard() {
                for branch in &mut self.branches {
                    branch.flush(info, cx);
                }
            }
        }
        self.branches.retain_mut(|branch| {
            while let Conversion::Encode { encoder, .. } = &mut branch.conversion
                && let Some(frame) = encoder.poll_answer(cx)
            {
                branch.destination.deliver_transcoded(&frame, info, cx);
            }
            let is_done = self.phase == Phase::Encoding && !branch.is_waiting();
            if is_done {
                branch.destination.end(info, cx);
            }
            !is_done
        });
    }

    /// Whether a chip owes answers.
    pub(super) fn is_waiting(&self) -> bool {
        self.decoder.as_ref().is_some_and(Coder::is_waiting)
            || self.branches.iter().any(Branch::is_waiting)
    }
}
