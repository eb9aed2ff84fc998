//! Takes one talk burst to its listeners: decoded once, and encoded once for each recipe.

use std::time::{Duration, Instant};

use lmr_adapters::Frame;
use mcptt_core::LegId;

use super::{
    Lease,
    context::{BurstId, Context},
    pause::Pauses,
    timeline::{Position, TICKS_PER_FRAME},
};
use crate::{
    codec::{
        AmrWbCodec, Coded, Coding, Converter, Decoder, Downsampler, Encoder, Gain, NARROW,
        Upsampler, payload,
    },
    meters::{Counted, DropCause},
    plan::{RadioSink, Vocoder},
};

/// How often hardware that owes answers is looked at.
pub(super) const CHIP_POLL: Duration = Duration::from_millis(2);

/// How speech is coded at one end, and what turns it into PCM or back.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Recipe {
    pub coding: Coding,
    /// For AMR-WB.
    pub mode: u8,
    pub gain_db: f32,
    pub vocoder: Vocoder,
}

impl Recipe {
    pub(super) fn plain(coding: Coding) -> Self {
        Self { coding, mode: 0, gain_db: 0.0, vocoder: Vocoder::Software }
    }
}

/// Those who get the same frames.
#[derive(Debug, Default)]
pub(super) struct Audience {
    pub legs: Vec<LegId>,
    pub radios: Vec<RadioSink>,
}

/// A decoder or an encoder.
enum Coder<Software> {
    Software(Software),
    Chip(Chip),
    Unavailable,
}

impl<Software> Coder<Software> {
    fn new(
        recipe: &Recipe,
        software: fn(Coding, AmrWbCodec) -> Option<Software>,
        cx: &Context,
    ) -> Self {
        match (recipe.coding, &recipe.vocoder) {
            (Coding::Mbe(codec), Vocoder::AmbeServer(servers)) => Self::Chip(Chip {
                lease: cx.env.chips.lease(servers, codec),
                owed: 0,
                worked: false,
            }),
            (Coding::Mbe(_), Vocoder::None) => Self::Unavailable,
            (coding, _) => software(coding, cx.env.settings.amr_wb_codec)
                .map_or(Self::Unavailable, Self::Software),
        }
    }

    fn is_waiting(&self) -> bool {
        matches!(self, Self::Chip(chip) if chip.owed > 0)
    }

    /// The next answer of a chip. Failures before its first success are left out, so that nobody
    /// is sent a burst of nothing.
    fn poll_answer(&mut self, cx: &mut Context) -> Option<Coded> {
        let Self::Chip(chip) = self else { return None };
        while chip.owed > 0 {
            let answer = chip.lease.poll_answer()?;
            chip.owed -= 1;
            match answer {
                Coded::Missing => cx.dropped(DropCause::NoVocoder, 1),
                _ => chip.worked = true,
            }
            if chip.worked {
                return Some(answer);
            }
        }
        None
    }
}

struct Chip {
    lease: Box<dyn Lease>,
    owed: usize,
    worked: bool,
}

impl Chip {
    fn submit(&mut self, frame: Coded, cx: &mut Context) {
        match self.lease.submit(frame) {
            true => self.owed += 1,
            false => cx.dropped(DropCause::NoVocoder, 1),
        }
    }
}

enum Work {
    Pass,
    Convert(Converter),
    Encode(Gain, Coder<Encoder>),
}

struct Branch {
    recipe: Recipe,
    work: Work,
    audience: Audience,
    position: Position,
}

/// What the listeners are told of a frame, apart from its speech.
#[derive(Debug, Clone, Copy)]
struct Label {
    now: Instant,
    burst: BurstId,
    ssrc: u32,
    spare: bool,
}

impl Branch {
    fn encode(&mut self, pcm: &[i16], label: Label, cx: &mut Context) {
        let Work::Encode(gain, encoder) = &mut self.work else { return };
        let pcm = gain.apply(pcm);
        match encoder {
            Coder::Software(encoder) => {
                encoder.set_mode(self.recipe.mode);
                let frame = encoder.encode(&pcm);
                self.deliver(&frame, label, cx);
            }
            Coder::Chip(chip) => chip.submit(Coded::Pcm(pcm.into()), cx),
            Coder::Unavailable => cx.dropped(DropCause::NoVocoder, 1),
        }
    }

    fn deliver(&mut self, frame: &Coded, label: Label, cx: &mut Context) {
        if !matches!(self.work, Work::Pass) {
            cx.env.meters.transcoded.increment(1);
        }
        let mut shared = payload::Shared::new(frame);
        for id in &self.audience.legs {
            let Some(leg) = cx.legs.get_mut(id) else { continue };
            let Label { now, burst, ssrc, .. } = label;
            cx.outputs.extend(leg.push(now, burst, ssrc, self.position, &mut shared));
        }
        for sink in &self.audience.radios {
            let Some(system) = cx.systems.get(&sink.lmr) else { continue };
            cx.transmit(label.now, label.burst, sink, frame.to_frame(system.codec), label.spare);
        }
        self.position.0 += TICKS_PER_FRAME;
        cx.clock.reach(self.position);
    }

    fn is_waiting(&self) -> bool {
        matches!(&self.work, Work::Encode(_, encoder) if encoder.is_waiting())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Talking,
    /// The decoder has had its last frame.
    Decoding,
    /// So have the encoders.
    Encoding,
}

pub(super) struct Transcoder {
    burst: BurstId,
    pub ssrc: u32,
    source: Recipe,
    /// Only while someone needs PCM.
    decoder: Option<Coder<Decoder>>,
    gain: Gain,
    upsampler: Upsampler,
    downsampler: Downsampler,
    pub pauses: Pauses,
    branches: Vec<Branch>,
    /// Of the next frame to come in.
    position: Position,
    phase: Phase,
    counted: Option<Counted>,
}

impl Transcoder {
    pub(super) fn new(burst: BurstId, ssrc: u32, source: Recipe, position: Position) -> Self {
        Self {
            burst,
            ssrc,
            gain: Gain::new(source.gain_db),
            source,
            decoder: None,
            upsampler: Upsampler::default(),
            downsampler: Downsampler::default(),
            pauses: Pauses::default(),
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
    pub(super) fn assign(&mut self, audiences: Vec<(Recipe, Audience)>, cx: &Context) {
        let (mut kept, mut unused): (Vec<_>, Vec<_>) = (self.branches.drain(..))
            .partition(|branch| audiences.iter().any(|(recipe, _)| *recipe == branch.recipe));
        for (recipe, audience) in audiences {
            let other_mode =
                |b: &Branch| b.recipe == Recipe { mode: b.recipe.mode, ..recipe.clone() };
            let old = (kept.iter().position(|b| b.recipe == recipe).map(|n| kept.swap_remove(n)))
                .or_else(|| unused.iter().position(other_mode).map(|n| unused.swap_remove(n)));
            let (work, position) = match old {
                Some(old) => (old.work, old.position),
                None => (self.work_for(&recipe, cx), self.position),
            };
            self.branches.push(Branch { recipe, work, audience, position });
        }
        let any = |test: fn(&Work) -> bool| self.branches.iter().any(|branch| test(&branch.work));
        let decoder =
            || self.decoder.take().unwrap_or_else(|| Coder::new(&self.source, Decoder::with, cx));
        self.decoder = any(|work| matches!(work, Work::Encode(..))).then(decoder);
        let transcodes = any(|work| !matches!(work, Work::Pass));
        self.counted = transcodes.then(|| {
            self.counted.take().unwrap_or_else(|| Counted::new(&cx.env.meters.transcoders))
        });
    }

    fn work_for(&self, recipe: &Recipe, cx: &Context) -> Work {
        if let (Coding::Mbe(from), Coding::Mbe(to)) = (self.source.coding, recipe.coding) {
            if from == to {
                return Work::Pass;
            }
            if [&self.source, recipe].iter().all(|end| end.vocoder == Vocoder::Software)
                && let Some(converter) = Converter::new(from, to)
            {
                return Work::Convert(converter);
            }
        }
        Work::Encode(Gain::new(recipe.gain_db), Coder::new(recipe, Encoder::with, cx))
    }

    /// Plays the talker's next frame.
    pub(super) fn push(&mut self, now: Instant, frame: &Coded, cx: &mut Context) {
        self.position.0 += TICKS_PER_FRAME;
        self.decode(now, frame, cx);
        // What a chip has decoded so far says nothing of this frame.
        let spare = self.pauses.is_spare() && !matches!(self.decoder, Some(Coder::Chip(_)));
        let label = Label { spare, ..self.label(now) };
        for branch in &mut self.branches {
            let frame = match &mut branch.work {
                Work::Pass => frame,
                Work::Convert(converter) => &converter.convert(frame),
                Work::Encode(..) => continue,
            };
            branch.deliver(frame, label, cx);
        }
    }

    fn decode(&mut self, now: Instant, frame: &Coded, cx: &mut Context) {
        match &mut self.decoder {
            Some(Coder::Software(decoder)) => {
                let pcm = decoder.decode(frame);
                self.spread(now, &pcm, cx);
            }
            Some(Coder::Chip(chip)) => chip.submit(frame.clone(), cx),
            Some(Coder::Unavailable) => cx.dropped(DropCause::NoVocoder, 1),
            None => self.pauses.note(match frame {
                Coded::Mbe(frame) => frame.data() == Some(frame.codec().silence()),
                _ => false,
            }),
        }
    }

    fn spread(&mut self, now: Instant, pcm: &[i16], cx: &mut Context) {
        let pcm = &*self.gain.apply(pcm);
        self.pauses.hear(pcm);
        let label = self.label(now);
        let mut resampled = None;
        for branch in self.branches.iter_mut().filter(|b| matches!(b.work, Work::Encode(..))) {
            let pcm = match branch.recipe.coding.samples() {
                samples if samples == pcm.len() => pcm,
                NARROW => resampled.get_or_insert_with(|| self.downsampler.process(pcm)),
                _ => resampled.get_or_insert_with(|| self.upsampler.process(pcm)),
            };
            branch.encode(pcm, label, cx);
        }
    }

    fn label(&self, now: Instant) -> Label {
        Label { now, burst: self.burst, ssrc: self.ssrc, spare: self.pauses.is_spare() }
    }

    /// The talker has stopped. [`Self::collect`] does the rest.
    pub(super) fn end(&mut self, now: Instant, cx: &mut Context) {
        if let (Coding::Mbe(codec), Some(_)) = (self.source.coding, &self.decoder) {
            self.decode(now, &Frame::new(codec, codec.silence()).into(), cx);
        }
        self.phase = Phase::Decoding;
    }

    /// Passes on what hardware has answered, and ends the burst for those who have had all of it.
    pub(super) fn collect(&mut self, now: Instant, cx: &mut Context) {
        while let Some(answer) = self.decoder.as_mut().and_then(|decoder| decoder.poll_answer(cx)) {
            self.spread(now, if let Coded::Pcm(pcm) = &answer { pcm } else { &[0; NARROW] }, cx);
        }
        let label = self.label(now);
        let decoded = !self.decoder.as_ref().is_some_and(Coder::is_waiting);
        if self.phase == Phase::Decoding && decoded {
            self.phase = Phase::Encoding;
            for branch in self.branches.iter_mut().filter(|_| self.pauses.has_heard()) {
                let silence = vec![0; branch.recipe.coding.samples()];
                (0..branch.recipe.coding.delay_frames())
                    .for_each(|_| branch.encode(&silence, label, cx));
            }
        }
        self.branches.retain_mut(|branch| {
            while let Work::Encode(_, encoder) = &mut branch.work
                && let Some(frame) = encoder.poll_answer(cx)
            {
                branch.deliver(&frame, label, cx);
            }
            if self.phase != Phase::Encoding || branch.is_waiting() {
                return true;
            }
            for id in &branch.audience.legs {
                cx.outputs.extend(cx.legs.get_mut(id).and_then(|leg| leg.flush(now, label.burst)));
            }
            for sink in &branch.audience.radios {
                cx.end_transmission(now, sink.channel, label.burst);
            }
            false
        });
    }

    /// Whether hardware owes answers.
    pub(super) fn is_waiting(&self) -> bool {
        self.decoder.as_ref().is_some_and(Coder::is_waiting)
            || self.branches.iter().any(Branch::is_waiting)
    }
}
