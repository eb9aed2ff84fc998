//! One transmission by a radio, from its first packet to its key-down.
//!
//! A stream is in one of three [`Phase`]s. It starts as *held*, and buffers its frames until two
//! things are known: that the speech is not encrypted, and whether an earlier stream in its way is
//! over. With a header and a free timeslot, both are known at once. It is then *reported*, with
//! [`Event::KeyUp`] and its frames. At any time it can be *discarded*, after which no more of it
//! reaches the gateway unless it turns out to be an emergency.

mod decode;

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, Instant},
};

use tracing::{debug, trace};

use super::{
    MAX_SILENCE, StreamKey,
    history::{Candidate, History},
    reorder::Reorder,
};
use crate::{
    Event, Frame, KeyDownCause, KeyUp, Priority, StreamId,
    common::{notice::Reason, udp::Outbox},
    dmr_homebrew::{
        BURST_INTERVAL,
        air::{Call, DataType, EmbeddedLc},
        packet::{BurstKind, Dmrd},
        reasons,
        settings::Settings,
    },
};

/// How long a stream without a header is held. Only its embedded LC then says whether the speech is
/// encrypted. That takes turns with the talker alias, so it may take three superframes to come.
const LC_WAIT: Duration = Duration::from_millis(1100);
/// By how many packets jitter may put a stream ahead of the clock.
const MAX_LEAD: u32 = 8;

/// One transmission, as one site reports it.
///
/// For each packet, the receiver calls [`Self::next_transmission`], [`Self::push`],
/// [`Self::read_in_order`] and [`Self::advance`], in that order. At [`Self::poll_timeout`] it calls
/// the last two. When `advance` returns a cause, it calls [`Self::end`], which gives a reported
/// stream its one key-down.
pub(super) struct Stream {
    pub id: StreamId,
    pub provenance: Provenance,
    /// Its addresses and service options. `privacy` is set only by a link control or a privacy
    /// header, never by the less reliable EMB bit.
    call: Call,
    /// The gateway knows that it is an emergency.
    pub emergency_reported: bool,
    phase: Phase,
    /// The time from which `max_transmission` is counted.
    started: Instant,
    last_packet: Instant,
    /// Until when to wait for a link control. `None` once there is no more need.
    lc_wait: Option<Instant>,
    /// Until when to wait for an earlier stream in its way to time out.
    contention_wait: Option<Instant>,
    /// That earlier stream is from the same radio.
    follows_same_radio: bool,
    /// A later stream is waiting for this one to end, so this one times out sooner.
    has_contender: bool,
    order: Reorder,
    history: History,
    /// The packets that have come out of sequence since the last one that was in sequence.
    out_of_sequence: Candidate,
    /// A voice burst has come.
    pub has_speech: bool,
    embedded: EmbeddedLc,
    /// The call in the last embedded LC that passed its checksum.
    last_embedded: Option<Call>,
    /// The place in the superframe of the voice burst that is due.
    next_burst: u8,
    /// The number of bursts whose EMB said "encrypted", minus those that said "clear".
    privacy_votes: i32,
    duplicate_counted: bool,
    /// Its terminator has been read.
    terminated: bool,
}

/// Whose speech a stream is taken to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Provenance {
    /// A radio's, for which this stream is the original.
    Radio,
    /// The same as that of this other stream, which another site reported first.
    CopyOf(StreamKey),
    /// The gateway's own, coming back.
    Echo,
}

enum Phase {
    /// The gateway has not been told yet. The frames are buffered, so that nothing is clipped.
    Held(Vec<Frame>),
    /// The gateway has had the key-up, and gets each frame as it is decoded.
    Reported,
    /// The gateway gets nothing. The stream is still decoded, because it occupies its timeslot and
    /// may turn into an emergency. Its latest frames are kept for that case.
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
            contention_wait: None,
            follows_same_radio: false,
            has_contender: false,
            order: Reorder::new(first.sequence),
            history: History::new(first.sequence),
            out_of_sequence: Candidate::default(),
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

    /// Whether its packets are still coming.
    pub(super) fn is_live(&self, now: Instant) -> bool {
        now < self.last_packet + MAX_SILENCE
    }

    /// Whether both streams would ask for the same floor.
    pub(super) fn competes_with(&self, other: &Self) -> bool {
        self.call.destination == other.call.destination
            && !self.is_discarded()
            && !other.is_discarded()
    }

    /// Holds this stream until `earlier` would have timed out if it had stopped. Otherwise the
    /// gateway would deny this radio the floor because of a transmission whose terminator was lost.
    pub(super) fn wait_for_end_of(&mut self, earlier: &mut Self) {
        earlier.has_contender = true;
        if !earlier.is_discarded() {
            let decided = self.started.max(earlier.last_packet + MAX_SILENCE);
            // The extra millisecond puts the earlier stream's key-down before this one's key-up.
            self.contention_wait =
                self.contention_wait.max(Some(decided + Duration::from_millis(1)));
            self.follows_same_radio |= earlier.call.source == self.call.source;
            debug!(stream = self.id.0, earlier = earlier.id.0, "stream held behind an earlier one");
        }
    }

    /// Returns the packets of the radio's next transmission, if `dmrd` shows that it has begun one
    /// under the same stream ID. The terminator of this one was then lost.
    pub(super) fn next_transmission(&mut self, now: Instant, dmrd: Dmrd) -> Option<Vec<Dmrd>> {
        let is_header = dmrd.kind == BurstKind::Data(DataType::VOICE_HEADER);
        if !self.has_speech || !(is_header || matches!(dmrd.kind, BurstKind::Voice(_))) {
            return None;
        }
        if !is_header && self.is_in_sequence(now, &dmrd) {
            self.out_of_sequence.take();
            return None;
        }
        self.out_of_sequence.push(now, dmrd);
        // A header with speech after it, or a packet that this stream never had, is something new.
        // It is believed only once this stream has paused, since a radio cannot send two at once.
        let is_new =
            self.out_of_sequence.header_time().is_some() || !self.history.is_copy_or_late(&dmrd);
        (is_new && !self.is_live(now)).then(|| self.out_of_sequence.take())
    }

    /// Whether the packet's sequence number is still to come, and is no further ahead than the time
    /// since the last packet allows.
    fn is_in_sequence(&self, now: Instant, dmrd: &Dmrd) -> bool {
        self.order.lead(dmrd).is_some_and(|lead| {
            self.last_packet + BURST_INTERVAL * lead <= now + BURST_INTERVAL * MAX_LEAD
        })
    }

    /// Queues a packet for decoding, or drops it as a copy.
    pub(super) fn push(&mut self, now: Instant, dmrd: Dmrd, out: &mut Outbox) {
        let is_terminator = dmrd.kind == BurstKind::Data(DataType::TERMINATOR);
        // Before the first voice burst, the sequence numbers are not checked against the clock.
        let belongs = !self.has_speech || is_terminator || self.is_in_sequence(now, &dmrd);
        let fresh = belongs && self.order.push(now, dmrd);
        if fresh {
            (self.last_packet, self.has_contender) = (now, false);
            self.has_speech |= matches!(dmrd.kind, BurstKind::Voice(_));
            self.history.record(&dmrd);
        }
        match dmrd.kind {
            BurstKind::Voice(_) if fresh || self.is_discarded() => {}
            BurstKind::Voice(_) => {
                trace!(stream = self.id.0, sequence = dmrd.sequence, "copy or late burst dropped");
                if !mem::replace(&mut self.duplicate_counted, true) {
                    out.notice(&reasons::COPY, self.call);
                }
            }
            // A terminator in sequence is read in its turn, after the speech before it. Headers are
            // read at once, whenever they come, and so is a terminator with a stale number.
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
            debug!(stream = self.id.0, "transmission became an emergency");
            out.event(Event::Emergency(self.id));
        }
    }

    /// Whether it is a discarded emergency of which the gateway knows nothing.
    pub(super) fn is_unreported_emergency(&self) -> bool {
        self.call.emergency && !self.emergency_reported && self.is_discarded()
    }

    /// Reports a discarded stream after all, as the transmission `id`, with the frames that were
    /// kept. An encrypted one is reported without speech, so that the gateway still learns of its
    /// emergency.
    pub(super) fn report_after_all(&mut self, now: Instant, id: StreamId, out: &mut Outbox) {
        let Phase::Discarded(kept) = &mut self.phase else { return };
        let frames = if self.call.privacy { Vec::new() } else { mem::take(kept).into() };
        (self.id, self.provenance, self.phase) = (id, Provenance::Radio, Phase::Held(frames));
        (self.started, self.lc_wait) = (now, None);
        self.report(out);
        if self.call.privacy {
            self.cut_off(KeyDownCause::Encrypted, out);
        }
    }

    /// Reports a held stream that has nothing more to wait for, and cuts off one that has gone on
    /// too long. Returns why the stream is over, if it is.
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
        // An emergency pre-empts another radio's floor, so it need not wait for that radio's stream
        // to end. It does wait for an earlier stream of its own radio.
        let urgent = self.call.emergency && !self.follows_same_radio;
        self.contention_wait.take_if(|until| urgent || *until <= now);
        if self.contention_wait.is_none() && self.lc_wait.is_none_or(|until| until <= now) {
            self.report(out);
        }
        if matches!(self.phase, Phase::Reported) && now >= self.started + settings.max_transmission
        {
            // The stream stays, discarded, so that a stuck transmitter does not key up again at
            // once.
            self.cut_off(KeyDownCause::TooLong, out);
        }
        None
    }

    pub(super) fn poll_timeout(&self, settings: &Settings) -> Instant {
        let phase = match self.phase {
            Phase::Held(_) => self.contention_wait.or(self.lc_wait),
            Phase::Reported => Some(self.started + settings.max_transmission),
            Phase::Discarded(_) => None,
        };
        let others = [phase, self.order.poll_timeout()];
        others.into_iter().flatten().fold(self.silence_deadline(settings), Instant::min)
    }

    /// Passes on what is still buffered, and then the key-down. A stream that was still held gets
    /// its key-up first, so that a short transmission is not lost.
    pub(super) fn end(mut self, cause: KeyDownCause, out: &mut Outbox) -> History {
        self.read_in_order(None, out);
        self.report(out);
        self.cut_off(cause, out);
        self.history
    }

    /// Passes nothing more on, and logs `reason`.
    pub(super) fn discard(&mut self, reason: &'static Reason, out: &mut Outbox) {
        if !self.is_discarded() {
            debug!(stream = self.id.0, why = reason.what, "stream discarded");
            // Only encryption discards a stream that has been reported, so no other cause is needed.
            self.cut_off(KeyDownCause::Encrypted, out);
            out.notice(reason, self.call);
        }
    }

    /// Enters the discarded phase. A stream that has been reported gets its key-down, with `cause`.
    fn cut_off(&mut self, cause: KeyDownCause, out: &mut Outbox) {
        if let Phase::Reported = mem::replace(&mut self.phase, Phase::Discarded(VecDeque::new())) {
            debug!(stream = self.id.0, ?cause, "key-down reported");
            out.event(Event::KeyDown(self.id, cause));
        }
    }

    fn is_discarded(&self) -> bool {
        matches!(self.phase, Phase::Discarded(_))
    }

    fn silence_deadline(&self, settings: &Settings) -> Instant {
        self.last_packet + if self.has_contender { MAX_SILENCE } else { settings.stream_timeout }
    }

    /// Emits the key-up and the buffered frames of a held stream. It does nothing in other phases.
    fn report(&mut self, out: &mut Outbox) {
        // If no link control has come, the privacy bits of the EMB decide by majority. That bit has
        // other uses too, so it counts only when there is nothing better.
        if self.lc_wait.take().is_some() && self.privacy_votes > 0 {
            self.discard(&reasons::ENCRYPTED, out);
        }
        let Phase::Held(frames) = &mut self.phase else { return };
        let frames = mem::take(frames);
        (self.phase, self.emergency_reported) = (Phase::Reported, self.call.emergency);
        debug!(
            stream = self.id.0,
            radio = %self.call.source,
            destination = %self.call.destination,
            emergency = self.call.emergency,
            held_frames = frames.len(),
            "key-up reported"
        );
        let key_up = KeyUp::new(Some(self.call.source), self.call.destination);
        out.event(Event::KeyUp(self.id, KeyUp { priority: self.priority(), ..key_up }));
        for frame in frames {
            out.event(Event::Frame(self.id, frame));
        }
    }
}
