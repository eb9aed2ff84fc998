//! One transmission by a radio.

use std::{
    mem,
    time::{Duration, Instant},
};

use super::reorder::Reorder;
use crate::{
    Codec, DropCause, Event, Frame, KeyDownCause, KeyUp, Priority, RadioId, StreamId,
    dmr_homebrew::{
        Slot,
        air::{Burst, Call, DataType, EmbeddedLc, LinkControl},
        packet::{BurstKind, Dmrd},
        settings::Settings,
    },
    udp::Outbox,
};

/// Without a header, only the embedded LC says whether speech is encrypted. It takes turns with
/// the talker alias, so it may take three superframes to come.
const LC_WAIT: Duration = Duration::from_millis(1100);
/// More than any stream in real time can bring in `LC_WAIT`.
const MAX_HELD_FRAMES: usize = 256;
/// Three bursts missed: reason enough to think a stream over when another wants its place.
const PAUSE: Duration = Duration::from_millis(200);

pub(super) struct Stream {
    pub id: StreamId,
    pub slot: Slot,
    call: Call,
    phase: Phase,
    started: Instant,
    last_packet: Instant,
    /// Until when to wait for a link control. `None` once there is no more need.
    lc_wait: Option<Instant>,
    /// Until when to wait for an earlier stream to turn out to be over.
    turn_wait: Option<Instant>,
    /// A later stream is waiting for that.
    challenged: bool,
    order: Reorder,
    embedded: EmbeddedLc,
    /// The place in the superframe of the voice burst that is due.
    next_burst: u8,
    /// Bursts whose EMB said "encrypted", less those that said "clear".
    privacy_votes: i32,
    duplicate_counted: bool,
    terminated: bool,
}

enum Phase {
    /// The gateway has not been told yet. Nothing is lost meanwhile.
    Held(Vec<Frame>),
    Reported,
    /// It is followed only because it occupies its slot.
    Discarded,
}

impl Stream {
    pub(super) fn new(now: Instant, id: StreamId, first: &Dmrd) -> Self {
        Self {
            id,
            slot: first.slot,
            // Networks rewrite these addresses, and not always those in the link control.
            call: Call::new(first.source, first.destination),
            phase: Phase::Held(Vec::new()),
            started: now,
            last_packet: now,
            lc_wait: Some(now + LC_WAIT),
            turn_wait: None,
            challenged: false,
            order: Reorder::new(first.sequence),
            embedded: EmbeddedLc::default(),
            next_burst: 0,
            privacy_votes: 0,
            duplicate_counted: false,
            terminated: false,
        }
    }

    pub(super) fn source(&self) -> RadioId {
        self.call.source
    }

    pub(super) fn priority(&self) -> Priority {
        if self.call.emergency { Priority::Emergency } else { Priority::Normal }
    }

    /// Whether `dmrd`, from another site, is this same transmission.
    pub(super) fn is_original_of(&self, now: Instant, dmrd: &Dmrd) -> bool {
        (self.call.source, self.call.destination) == (dmrd.source, dmrd.destination)
            && now < self.last_packet + PAUSE
            && !self.is_discarded()
    }

    pub(super) fn competes_with(&self, other: &Self) -> bool {
        self.call.destination == other.call.destination
            && !self.is_discarded()
            && !other.is_discarded()
    }

    /// Waits until `earlier` has either sent another packet or ended, so that the gateway does not
    /// refuse this stream for the sake of one that is gone.
    pub(super) fn challenge(&mut self, earlier: &mut Self) {
        earlier.challenged = true;
        if !earlier.is_discarded() {
            let decided = self.started.max(earlier.last_packet + PAUSE);
            self.turn_wait = self.turn_wait.max(Some(decided + Duration::from_millis(1)));
        }
    }

    pub(super) fn push(&mut self, now: Instant, dmrd: Dmrd, out: &mut Outbox) {
        let fresh = self.order.push(now, dmrd);
        if fresh {
            (self.last_packet, self.challenged) = (now, false);
        }
        match dmrd.kind {
            BurstKind::Voice(_) if fresh || self.is_discarded() => {}
            BurstKind::Voice(_) => {
                if !mem::replace(&mut self.duplicate_counted, true) {
                    out.dropped(DropCause::Duplicate);
                }
            }
            // Headers count whenever they come, and so does a terminator with a stale number.
            BurstKind::Data(DataType::TERMINATOR) if fresh => {}
            BurstKind::Data(data_type) => self.read_data(data_type, &dmrd.burst, out),
        }
    }

    /// Reports what is ready. Returns why the stream is over, if it is.
    pub(super) fn advance(
        &mut self,
        now: Instant,
        settings: &Settings,
        out: &mut Outbox,
    ) -> Option<KeyDownCause> {
        self.read_in_order(Some(now), out);
        if self.terminated {
            return Some(KeyDownCause::Ended);
        }
        if now >= self.silence_deadline(settings) {
            return Some(KeyDownCause::TimedOut);
        }
        self.turn_wait.take_if(|until| *until <= now);
        if self.turn_wait.is_none() && self.lc_wait.is_none_or(|until| until <= now) {
            self.report(out);
        }
        if matches!(self.phase, Phase::Reported) && now >= self.started + settings.max_transmission
        {
            self.phase = Phase::Discarded;
            out.event(Event::KeyDown(self.id, KeyDownCause::TooLong));
        }
        None
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Instant {
        let phase = match self.phase {
            Phase::Held(_) => self.turn_wait.or(self.lc_wait),
            Phase::Reported => Some(self.started + settings.max_transmission),
            Phase::Discarded => None,
        };
        let others = [phase, self.order.poll_timeout()];
        others.into_iter().flatten().fold(self.silence_deadline(settings), Instant::min)
    }

    pub(super) fn end(mut self, cause: KeyDownCause, out: &mut Outbox) {
        self.read_in_order(None, out);
        self.report(out);
        if matches!(self.phase, Phase::Reported) {
            out.event(Event::KeyDown(self.id, cause));
        }
    }

    pub(super) fn discard(&mut self, cause: DropCause, out: &mut Outbox) {
        match mem::replace(&mut self.phase, Phase::Discarded) {
            Phase::Discarded => return,
            Phase::Reported => out.event(Event::KeyDown(self.id, KeyDownCause::Encrypted)),
            Phase::Held(_) => {}
        }
        out.dropped(cause);
    }

    fn is_discarded(&self) -> bool {
        matches!(self.phase, Phase::Discarded)
    }

    fn silence_deadline(&self, settings: &Settings) -> Instant {
        self.last_packet + if self.challenged { PAUSE } else { settings.stream_timeout }
    }

    /// Tells the gateway of a stream that was held.
    fn report(&mut self, out: &mut Outbox) {
        // This bit has other uses, so it is believed only when there is nothing better.
        if self.lc_wait.take().is_some() && self.privacy_votes > 0 {
            self.discard(DropCause::Encrypted, out);
        }
        let Phase::Held(frames) = &mut self.phase else { return };
        let frames = mem::take(frames);
        self.phase = Phase::Reported;
        let key_up = KeyUp::new(Some(self.call.source), self.call.destination);
        out.event(Event::KeyUp(self.id, KeyUp { priority: self.priority(), ..key_up }));
        frames.into_iter().for_each(|frame| out.event(Event::Frame(self.id, frame)));
    }

    fn read_in_order(&mut self, now: Option<Instant>, out: &mut Outbox) {
        while let Some((missing, dmrd)) = self.order.pop(now) {
            match dmrd.kind {
                BurstKind::Voice(index) => self.read_voice(missing, index, &dmrd.burst, out),
                BurstKind::Data(data_type @ DataType::TERMINATOR) => {
                    self.read_data(data_type, &dmrd.burst, out);
                }
                BurstKind::Data(_) => {}
            }
        }
    }

    /// Reads a header or a terminator.
    fn read_data(&mut self, data_type: DataType, burst: &Burst, out: &mut Outbox) {
        let lc = (data_type != DataType::PRIVACY_HEADER).then(|| burst.lc(data_type)).flatten();
        if let Some(LinkControl::Voice(call)) = lc {
            self.learn(call, out);
        } else {
            // Its payload is of no help, but its slot type may still bear out the packet's flags.
            match data_type {
                _ if burst.slot_type() != Some(data_type) => {
                    return out.dropped(DropCause::Malformed);
                }
                DataType::PRIVACY_HEADER => self.discard(DropCause::Encrypted, out),
                _ => {}
            }
        }
        self.terminated |= data_type == DataType::TERMINATOR;
    }

    fn read_voice(&mut self, missing: u64, index: u8, burst: &Burst, out: &mut Outbox) {
        // Some of the missing packets may have been headers. The superframe tells.
        let skipped = u64::from((index + 6 - self.next_burst) % 6);
        let lost = missing.checked_sub(skipped).map_or(missing, |more| skipped + more / 6 * 6);
        self.next_burst = (index + 1) % 6;
        if self.is_discarded() {
            return;
        }
        if self.lc_wait.is_some() && index > 0 {
            self.privacy_votes += burst.emb().map_or(0, |emb| if emb.privacy { 1 } else { -1 });
        }
        match self.embedded.push(index, burst) {
            // The address guards against noise that passes the 5-bit checksum.
            Some(LinkControl::Voice(call)) if call.source == self.call.source => {
                self.learn(call, out)
            }
            Some(LinkControl::Gps(position)) => {
                out.event(Event::Located(self.call.source, position))
            }
            _ => {}
        }
        let lost = (0..lost * 3).map(|_| Frame::lost(Codec::AmbePlus2));
        let frames = lost.chain(burst.frames());
        match &mut self.phase {
            Phase::Held(held) if held.len() >= MAX_HELD_FRAMES => {
                self.discard(DropCause::Overload, out)
            }
            Phase::Held(held) => held.extend(frames),
            Phase::Reported => frames.for_each(|frame| out.event(Event::Frame(self.id, frame))),
            Phase::Discarded => {}
        }
    }

    fn learn(&mut self, call: Call, out: &mut Outbox) {
        self.lc_wait = None;
        if call.privacy {
            self.discard(DropCause::Encrypted, out);
        }
        let upgraded = call.emergency && !mem::replace(&mut self.call.emergency, true);
        if upgraded && matches!(self.phase, Phase::Reported) {
            out.event(Event::Emergency(self.id));
        }
    }
}
