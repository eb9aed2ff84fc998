//! One transmission by a radio.

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, Instant},
};

use super::{
    Key, PAUSE,
    history::{History, Run},
    reorder::Reorder,
};
use crate::{
    Codec, Event, Frame, KeyDownCause, KeyUp, Priority, StreamId,
    common::{notice::Reason, udp::Outbox},
    dmr_homebrew::{
        BURST_INTERVAL,
        air::{Burst, Call, DataType, EmbeddedLc, LinkControl},
        packet::{BurstKind, Dmrd},
        reasons,
        settings::Settings,
    },
};

/// Without a header, only the embedded LC says whether speech is encrypted. It takes turns with
/// the talker alias, so it may take three superframes to come.
const LC_WAIT: Duration = Duration::from_millis(1100);
/// More than any stream in real time can bring in `LC_WAIT`.
const MAX_HELD_FRAMES: usize = 256;
/// The three superframes that an embedded LC may take to show an emergency.
const MAX_KEPT_FRAMES: usize = 54;
/// By how many packets jitter may put a stream ahead of the clock.
const MAX_LEAD: u32 = 8;

pub(super) struct Stream {
    pub id: StreamId,
    pub provenance: Provenance,
    /// Its `privacy` is set only by a link control or a privacy header, which leave no doubt.
    call: Call,
    /// The gateway knows that it is an emergency.
    pub emergency_reported: bool,
    phase: Phase,
    started: Instant,
    last_packet: Instant,
    /// Until when to wait for a link control. `None` once there is no more need.
    lc_wait: Option<Instant>,
    /// Until when to wait for an earlier stream to turn out to be over.
    turn_wait: Option<Instant>,
    /// That earlier stream is the same radio's.
    follows_itself: bool,
    /// A later stream is waiting for that.
    challenged: bool,
    order: Reorder,
    history: History,
    /// What has come out of sequence since the last packet that was in sequence.
    strays: Run,
    pub has_speech: bool,
    embedded: EmbeddedLc,
    last_embedded: Option<Call>,
    /// The place in the superframe of the voice burst that is due.
    next_burst: u8,
    /// Bursts whose EMB said "encrypted", less those that said "clear".
    privacy_votes: i32,
    duplicate_counted: bool,
    terminated: bool,
}

/// Whose speech a stream is taken to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Provenance {
    Radio,
    /// That of a stream which another site reported first.
    CopyOf(Key),
    /// The gateway's own, coming back.
    Echo,
}

enum Phase {
    /// The gateway has not been told yet. Nothing is lost meanwhile.
    Held(Vec<Frame>),
    Reported,
    /// It is followed because it occupies its slot, and because it may turn into an emergency.
    /// Its latest frames are kept for that.
    Discarded(VecDeque<Frame>),
}

impl Stream {
    pub(super) fn new(now: Instant, id: StreamId, first: &Dmrd) -> Self {
        Self {
            id,
            provenance: Provenance::Radio,
            // Networks rewrite these addresses, and not always those in the link control.
            call: Call::new(first.source, first.destination),
            emergency_reported: false,
            phase: Phase::Held(Vec::new()),
            started: now,
            last_packet: now,
            lc_wait: Some(now + LC_WAIT),
            turn_wait: None,
            follows_itself: false,
            challenged: false,
            order: Reorder::new(first.sequence),
            history: History::new(first.sequence),
            strays: Run::default(),
            has_speech: false,
            embedded: EmbeddedLc::default(),
            last_embedded: None,
            next_burst: 0,
            privacy_votes: 0,
            duplicate_counted: false,
            terminated: false,
        }
    }

    pub(super) fn priority(&self) -> Priority {
        if self.call.emergency { Priority::Emergency } else { Priority::Normal }
    }

    /// Whether `dmrd`, from another site, is this same transmission.
    pub(super) fn is_original_of(&self, now: Instant, dmrd: &Dmrd) -> bool {
        (self.call.source, self.call.destination) == (dmrd.source, dmrd.destination)
            && self.is_live(now)
            && !self.is_discarded()
    }

    pub(super) fn is_live(&self, now: Instant) -> bool {
        now < self.last_packet + PAUSE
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
            self.follows_itself |= earlier.call.source == self.call.source;
        }
    }

    /// Returns the packets of the radio's next transmission, if `dmrd` shows that it has begun one
    /// under the same stream ID. The terminator of this one was then lost.
    pub(super) fn successor(&mut self, now: Instant, dmrd: Dmrd) -> Option<Vec<Dmrd>> {
        let is_header = dmrd.kind == BurstKind::Data(DataType::VOICE_HEADER);
        if !self.has_speech || !(is_header || matches!(dmrd.kind, BurstKind::Voice(_))) {
            return None;
        }
        if !is_header && self.is_in_sequence(now, &dmrd) {
            self.strays.take();
            return None;
        }
        self.strays.push(now, dmrd);
        let is_new = self.strays.header_time().is_some() || !self.history.explains(&dmrd);
        (is_new && !self.is_live(now)).then(|| self.strays.take())
    }

    /// Whether its number is still to come, and no further ahead than the time that has passed.
    fn is_in_sequence(&self, now: Instant, dmrd: &Dmrd) -> bool {
        self.order.lead(dmrd).is_some_and(|lead| {
            self.last_packet + BURST_INTERVAL * lead <= now + BURST_INTERVAL * MAX_LEAD
        })
    }

    pub(super) fn push(&mut self, now: Instant, dmrd: Dmrd, out: &mut Outbox) {
        let is_terminator = dmrd.kind == BurstKind::Data(DataType::TERMINATOR);
        let belongs = !self.has_speech || is_terminator || self.is_in_sequence(now, &dmrd);
        let fresh = belongs && self.order.push(now, dmrd);
        if fresh {
            (self.last_packet, self.challenged) = (now, false);
            self.has_speech |= matches!(dmrd.kind, BurstKind::Voice(_));
            self.history.record(&dmrd);
        }
        match dmrd.kind {
            BurstKind::Voice(_) if fresh || self.is_discarded() => {}
            BurstKind::Voice(_) => {
                if !mem::replace(&mut self.duplicate_counted, true) {
                    out.notice(&reasons::COPY, self.call);
                }
            }
            // Headers count whenever they come, and so does a terminator with a stale number.
            BurstKind::Data(DataType::TERMINATOR) if fresh => {}
            BurstKind::Data(data_type) => self.read_data(data_type, &dmrd.burst, out),
        }
    }

    /// Marks it as an emergency, and says so if the gateway is listening to it.
    pub(super) fn declare_emergency(&mut self, out: &mut Outbox) {
        self.call.emergency = true;
        if matches!(self.phase, Phase::Reported)
            && !mem::replace(&mut self.emergency_reported, true)
        {
            // However long the radio has talked, its emergency gets a whole `max_transmission`.
            self.started = self.last_packet;
            out.event(Event::Emergency(self.id));
        }
    }

    pub(super) fn is_unheard_emergency(&self) -> bool {
        self.call.emergency && !self.emergency_reported && self.is_discarded()
    }

    /// Reports a discarded stream after all, as the transmission `id`. Of an encrypted one, the
    /// gateway learns only that it is an emergency.
    pub(super) fn take_up(&mut self, now: Instant, id: StreamId, out: &mut Outbox) {
        let Phase::Discarded(kept) = &mut self.phase else { return };
        let frames = if self.call.privacy { Vec::new() } else { mem::take(kept).into() };
        (self.id, self.provenance, self.phase) = (id, Provenance::Radio, Phase::Held(frames));
        (self.started, self.lc_wait) = (now, None);
        self.report(out);
        if self.call.privacy {
            self.cut_off(KeyDownCause::Encrypted, out);
        }
    }

    /// Reports what is ready. Returns why the stream is over, if it is.
    pub(super) fn advance(
        &mut self,
        now: Instant,
        settings: &Settings,
        out: &mut Outbox,
    ) -> Option<KeyDownCause> {
        if self.terminated {
            return Some(KeyDownCause::Ended);
        }
        if now >= self.silence_deadline(settings) {
            return Some(KeyDownCause::TimedOut);
        }
        // An emergency takes the floor from another radio, so it need not wait to see that one end.
        let urgent = self.call.emergency && !self.follows_itself;
        self.turn_wait.take_if(|until| urgent || *until <= now);
        if self.turn_wait.is_none() && self.lc_wait.is_none_or(|until| until <= now) {
            self.report(out);
        }
        if matches!(self.phase, Phase::Reported) && now >= self.started + settings.max_transmission
        {
            self.cut_off(KeyDownCause::TooLong, out);
        }
        None
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Instant {
        let phase = match self.phase {
            Phase::Held(_) => self.turn_wait.or(self.lc_wait),
            Phase::Reported => Some(self.started + settings.max_transmission),
            Phase::Discarded(_) => None,
        };
        let others = [phase, self.order.poll_timeout()];
        others.into_iter().flatten().fold(self.silence_deadline(settings), Instant::min)
    }

    pub(super) fn end(mut self, cause: KeyDownCause, out: &mut Outbox) -> History {
        self.read_in_order(None, out);
        self.report(out);
        self.cut_off(cause, out);
        self.history
    }

    pub(super) fn discard(&mut self, reason: &'static Reason, out: &mut Outbox) {
        if !self.is_discarded() {
            self.cut_off(KeyDownCause::Encrypted, out);
            out.notice(reason, self.call);
        }
    }

    /// Passes nothing more on. The gateway is told `cause` if it knows the stream.
    fn cut_off(&mut self, cause: KeyDownCause, out: &mut Outbox) {
        if let Phase::Reported = mem::replace(&mut self.phase, Phase::Discarded(VecDeque::new())) {
            out.event(Event::KeyDown(self.id, cause));
        }
    }

    fn is_discarded(&self) -> bool {
        matches!(self.phase, Phase::Discarded(_))
    }

    fn silence_deadline(&self, settings: &Settings) -> Instant {
        self.last_packet + if self.challenged { PAUSE } else { settings.stream_timeout }
    }

    /// Tells the gateway of a stream that was held.
    fn report(&mut self, out: &mut Outbox) {
        // This bit has other uses, so it is believed only when there is nothing better.
        if self.lc_wait.take().is_some() && self.privacy_votes > 0 {
            self.discard(&reasons::ENCRYPTED, out);
        }
        let Phase::Held(frames) = &mut self.phase else { return };
        let frames = mem::take(frames);
        (self.phase, self.emergency_reported) = (Phase::Reported, self.call.emergency);
        let key_up = KeyUp::new(Some(self.call.source), self.call.destination);
        out.event(Event::KeyUp(self.id, KeyUp { priority: self.priority(), ..key_up }));
        for frame in frames {
            out.event(Event::Frame(self.id, frame));
        }
    }

    /// Reads the packets whose turn has come. With no `now`, it waits for none that are missing.
    pub(super) fn read_in_order(&mut self, now: Option<Instant>, out: &mut Outbox) {
        while let Some((missing, dmrd)) = self.order.pop(now) {
            self.history.miss(missing, dmrd.sequence);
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
                    return out.notice(&reasons::DAMAGED, self.call);
                }
                DataType::PRIVACY_HEADER => {
                    self.call.privacy = true;
                    self.discard(&reasons::ENCRYPTED, out);
                }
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
        if self.lc_wait.is_some() && index > 0 {
            self.privacy_votes += burst.emb().map_or(0, |emb| if emb.privacy { 1 } else { -1 });
        }
        match self.embedded.push(index, burst) {
            Some(LinkControl::Voice(call)) => {
                // Noise can pass the 5-bit checksum, but it has neither address and never repeats.
                let repeated = self.last_embedded.replace(call) == Some(call);
                if repeated
                    || call.source == self.call.source
                    || call.destination == self.call.destination
                {
                    self.learn(call, out);
                }
            }
            Some(LinkControl::Gps(position)) if !self.is_discarded() => {
                out.event(Event::Located(self.call.source, position))
            }
            _ => {}
        }
        let lost = (0..lost * 3).map(|_| Frame::lost(Codec::AmbePlus2));
        let frames = lost.chain(burst.frames());
        match &mut self.phase {
            Phase::Held(held) if held.len() >= MAX_HELD_FRAMES => {
                self.discard(&reasons::TOO_MANY_STREAMS, out)
            }
            Phase::Held(held) => held.extend(frames),
            Phase::Reported => frames.for_each(|frame| out.event(Event::Frame(self.id, frame))),
            Phase::Discarded(kept) => {
                kept.extend(frames);
                kept.drain(..kept.len().saturating_sub(MAX_KEPT_FRAMES));
            }
        }
    }

    fn learn(&mut self, call: Call, out: &mut Outbox) {
        self.lc_wait = None;
        if call.emergency {
            self.declare_emergency(out);
        }
        if call.privacy {
            self.call.privacy = true;
            self.discard(&reasons::ENCRYPTED, out);
        }
    }
}
