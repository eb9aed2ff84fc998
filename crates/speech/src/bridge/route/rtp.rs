//! RTP as the talker of a route.
//!
//! Listeners that can take the talker's frames as they are get each packet at once, and do their
//! own buffering. For all others, the frames go through a jitter buffer to the transcoder.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use mcptt_core::LegId;

use super::Playout;
use crate::{
    bridge::{
        coder::CoderSettings,
        context::Context,
        jitter::JitterBuffer,
        leg::Packet,
        selector::Selector,
        timeline::{Position, Timeline},
        transcoder::Transcoder,
    },
    codec::{Coded, Coding, payload},
    meters::DropCause,
    plan::Source,
};

/// A packet that is missing for this long counts as lost.
const LOSS_DELAY: Duration = Duration::from_secs(1);
/// Added to the jitter of one burst to give the delay of the next.
const JITTER_MARGIN: Duration = Duration::from_millis(10);
/// A talker whose next packet is this late is taken to have paused.
const LATENESS: Duration = Duration::from_millis(40);

#[derive(Default)]
pub(super) struct RtpSource {
    /// The legs on which the talker's packets come.
    legs: BTreeSet<LegId>,
    selector: Selector,
    timeline: Timeline,
    /// The codec that the talker sends.
    coding: Option<Coding>,
    /// Bit `n` is set once the talker has used AMR-WB mode `n`.
    modes: u16,
    /// The listening legs that take that codec in all of those modes.
    relayed: Vec<LegId>,
    /// The other listening legs.
    transcoded: Vec<LegId>,
    /// The buffer of the burst that is being played, and the leg on which that started.
    buffer: Option<(JitterBuffer, LegId)>,
    count_losses_at: Option<Instant>,
    /// When relayed frames stop waiting for those that would fill a listener's packet.
    flush_at: Option<Instant>,
}

impl RtpSource {
    pub(super) fn after(selector: Selector) -> Self {
        Self { selector, ..Self::default() }
    }

    pub(super) fn takes_from(&self, leg: LegId) -> bool {
        self.legs.contains(&leg)
    }

    pub(super) fn only_buffers(&self) -> bool {
        self.buffer.is_some() && self.relayed.is_empty()
    }

    /// Follows the legs of the source, and plays the packets that they received just before the
    /// plan named them.
    pub(super) fn update(&mut self, now: Instant, playout: &mut Playout, cx: &mut Context) {
        let granted = matches!(playout.spec.source, Source::Leg(_));
        self.legs = match &playout.spec.source {
            Source::Leg(leg) => [*leg].into(),
            Source::Copies { legs, .. } => legs.iter().copied().collect(),
            Source::Radio(_) | Source::FailureTone | Source::AlertTone => BTreeSet::new(),
        };
        let mut chosen = Vec::new();
        self.selector.retain(|leg| self.legs.contains(&leg), &mut chosen);
        for packet in &chosen {
            self.accept(now, packet, playout, cx);
        }

        let mut early = Vec::new();
        for id in &self.legs {
            let Some(leg) = cx.legs.get_mut(id) else { continue };
            let (packets, dropped) = leg.unrouted.claim(now, granted);
            early.extend(packets);
            cx.dropped(DropCause::NoFloor, dropped);
        }
        early.sort_by_key(|packet| packet.arrival);
        // Early packets may include the end of the previous talker. Only one SSRC is played: the
        // one that floor control announced, or else the latest.
        let talker = early.last().map(|packet| packet.ssrc);
        let announced = early.iter().map(|p| p.ssrc).find(|&ssrc| Some(ssrc) == playout.spec.ssrc);
        for packet in early {
            match Some(packet.ssrc) == announced.or(talker) {
                true => self.handle_packet(now, packet, playout, cx),
                false => cx.dropped(DropCause::NoFloor, 1),
            }
        }
    }

    /// Sorts the listening legs into those that are relayed to and those that are transcoded for.
    pub(super) fn assign(&mut self, playout: &mut Playout, cx: &Context) {
        let can_relay_to = |id: &LegId| {
            let leg = cx.legs.get(id);
            leg.is_some_and(|leg| {
                Some(leg.coding()) == self.coding && self.modes & !leg.modes() == 0
            })
        };
        (self.relayed, self.transcoded) =
            playout.clear_legs(cx).into_iter().partition(can_relay_to);
        playout.assign(&self.transcoded, cx);
    }

    pub(super) fn handle_packet(
        &mut self,
        now: Instant,
        packet: Packet,
        playout: &mut Playout,
        cx: &mut Context,
    ) {
        // Radios hear each other directly, so the host's copy of a radio's speech would be an echo.
        if matches!(playout.spec.source, Source::Copies { echo, .. } if echo == Some(packet.ssrc)) {
            return;
        }
        let mut chosen = Vec::new();
        if !self.selector.offer(packet, &mut chosen) {
            cx.dropped(DropCause::Duplicate, 1);
        }
        for packet in &chosen {
            self.accept(now, packet, playout, cx);
        }
    }

    /// Relays and buffers a packet that the selector has chosen.
    fn accept(&mut self, now: Instant, packet: &Packet, playout: &mut Playout, cx: &mut Context) {
        let Some(codec) = packet.codec else { return forward_encrypted(packet, playout, cx) };
        let Some(frames) = payload::unpack(codec, &packet.bytes) else {
            return cx.dropped(DropCause::Malformed, 1);
        };
        let coding = Coding::from(codec);
        if self.coding != Some(coding) {
            tracing::debug!(
                leg = %packet.leg,
                codec = coding.name(),
                "the talker's codec is known"
            );
            self.finish(now, playout, cx);
            (self.coding, self.modes) = (Some(coding), 0);
            self.assign(playout, cx);
        }
        // A mode that the talker has not used before may be one that a listener does not take.
        let modes = frames.iter().filter_map(Coded::mode).fold(self.modes, |set, n| set | 1 << n);
        if std::mem::replace(&mut self.modes, modes) != modes {
            self.assign(playout, cx);
        }

        let place = self.timeline.place(packet, codec, frames.iter().map(Coded::ticks).sum(), cx);
        if self.timeline.has_missing() {
            self.count_losses_at.get_or_insert(now + LOSS_DELAY);
        }
        let ssrc = playout.spec.ssrc.unwrap_or(packet.ssrc);
        for id in &self.relayed {
            let Some(leg) = cx.legs.get_mut(id) else { continue };
            if leg.relay(ssrc, packet, &frames, place, &mut cx.outputs) {
                self.flush_at =
                    Some(now + coding.frame_duration() * frames.len() as u32 + LATENESS);
            }
        }

        // Comfort noise is no reason to key a transmitter.
        let is_needed = !self.transcoded.is_empty() || !playout.spec.radios.is_empty();
        if self.buffer.is_none() && is_needed && frames.iter().any(Coded::is_speech) {
            let transcoder =
                Transcoder::new(cx.new_burst(), ssrc, CoderSettings::plain(coding), place.position);
            playout.transcoder = Some(transcoder);
            playout.assign(&self.transcoded, cx);
            self.buffer = Some((new_buffer(now, coding, packet, place.position, cx), packet.leg));
        }
        if let Some(transcoder) = &mut playout.transcoder {
            transcoder.ssrc = ssrc;
        }
        if let Some((buffer, _)) = &mut self.buffer
            && let Err(cause) = buffer.insert(packet.arrival, place.position, frames)
        {
            cx.dropped(cause, 1);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let due = self.buffer.as_ref().map(|(buffer, _)| buffer.due());
        [due, self.count_losses_at, self.flush_at].into_iter().flatten().min()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, playout: &mut Playout, cx: &mut Context) {
        if self.count_losses_at.take_if(|due| *due <= now).is_some() {
            cx.env.meters.lost.increment(self.timeline.take_missing());
        }
        if self.flush_at.is_some_and(|due| due <= now) {
            self.flush_relayed(now, cx);
        }
        let Some((buffer, _)) = self.buffer.as_mut().filter(|(b, _)| b.due() <= now) else {
            return;
        };
        if buffer.is_over() {
            return self.finish(now, playout, cx);
        }
        let (frame, behind) = (buffer.pop(), buffer.is_behind());
        buffer.wait(playout.play(now, buffer.due(), frame, behind, cx));
    }

    fn flush_relayed(&mut self, now: Instant, cx: &mut Context) {
        self.flush_at = None;
        for id in &self.relayed {
            let Some(leg) = cx.legs.get_mut(id) else { continue };
            leg.flush_relayed(now, &mut cx.outputs);
        }
    }

    /// Plays all that is buffered at once, and ends the burst. Radios still get it in real time.
    fn finish(&mut self, now: Instant, playout: &mut Playout, cx: &mut Context) {
        let Some((mut buffer, leg)) = self.buffer.take() else { return };
        while !buffer.is_empty() {
            let frame = buffer.pop();
            buffer.wait(playout.play(now, now, frame, false, cx));
        }
        playout.finish(now, cx);
        tracing::debug!(%leg, jitter = ?buffer.jitter(), "the jitter buffer is played out");
        cx.env.meters.jitter.record(buffer.jitter());
        if let Some(leg) = cx.legs.get_mut(&leg) {
            // The next burst starts with the delay that this one needed. It falls by half at most,
            // since one calm burst proves little.
            leg.needed_delay = (buffer.jitter() + JITTER_MARGIN).max(leg.needed_delay / 2);
        }
    }

    /// Ends the source without losing what it holds.
    pub(super) fn retire(
        mut self,
        now: Instant,
        playout: &mut Playout,
        cx: &mut Context,
    ) -> Selector {
        let mut chosen = Vec::new();
        self.selector.flush(&mut chosen);
        for packet in &chosen {
            self.accept(now, packet, playout, cx);
        }
        self.flush_relayed(now, cx);
        self.finish(now, playout, cx);
        cx.env.meters.lost.increment(self.timeline.take_missing());
        self.selector
    }
}

fn new_buffer(
    now: Instant,
    coding: Coding,
    first: &Packet,
    position: Position,
    cx: &Context,
) -> JitterBuffer {
    let needed = cx.legs.get(&first.leg).map_or(Duration::ZERO, |leg| leg.needed_delay);
    let due = now.max(first.arrival + needed.max(cx.env.settings.jitter_delay));
    let capacity = cx.env.settings.buffer_capacity(coding.frame_duration());
    JitterBuffer::new(coding, position, first.arrival, due, capacity)
}

/// Without the key, SRTP can only be passed on whole to the legs that have it.
fn forward_encrypted(packet: &Packet, playout: &Playout, cx: &mut Context) {
    let mut lacks_key = !playout.spec.radios.is_empty();
    for leg in playout.spec.legs.iter().filter_map(|id| cx.legs.get(id)) {
        match leg.is_encrypted() {
            true => cx.outputs.extend(leg.forward(packet.bytes.clone())),
            false => lacks_key = true,
        }
    }
    cx.dropped(DropCause::Encrypted, lacks_key.into());
}
