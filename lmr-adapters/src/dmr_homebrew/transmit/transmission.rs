//! One talker's speech, on its way to every site that needs it.
//!
//! A transmission has one pacer, and a stream of its own to each site. Sites join and leave while
//! it runs: one whose timeslot is busy gets a header when that comes free (late entry), and one
//! that loses its timeslot to a higher priority is tried again after each burst.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::{Duration, Instant},
};

use tracing::debug;

use super::{
    listeners,
    signals::Signals,
    timeslots::{Obstacle, OutboundStream, SendContext, Stage, Timeslot},
};
use crate::{
    Channel, ChannelId, Codec, Destination, Priority, StreamId, Talker,
    common::pacer::{Beat, Pacer},
    dmr_homebrew::{
        BURST_INTERVAL, RepeaterId,
        air::{Call, LinkControl, alias_blocks, without_accents},
        reasons,
        settings::Settings,
    },
};

/// How long speech is kept back, rather than clipped, for a slot that is about to come free.
const MAX_DEFERRAL: Duration = Duration::from_secs(2);
const DEFERRAL_STEP: Duration = Duration::from_millis(20);

/// The speech between one `Command::Start` and its end.
///
/// The transmitter pushes frames into `pacer`, and calls [`Self::advance`] after each command and
/// at [`Self::poll_timeout`], until [`Self::is_over`].
pub(super) struct Transmission {
    pub pacer: Pacer,
    id: ChannelId,
    pub call: Call,
    alias: Vec<LinkControl>,
    relay_of: Option<StreamId>,
    /// The sites that should get it, and the network version for which that holds.
    route: BTreeSet<RepeaterId>,
    route_version: Option<u64>,
    /// When to end the streams to sites that have left the route. Until then they still get what
    /// was said before they left.
    release_at: Option<Instant>,
    /// Its timeslot at each site. One may have been taken by a higher priority since the last
    /// burst.
    held_slots: BTreeMap<RepeaterId, Timeslot>,
    stage: Stage,
    /// When its talker began.
    since: Instant,
    /// Until when it may put off its start, once its turn on the channel has come.
    defer_until: Option<Instant>,
    /// How long after its talker it went on the air, once it has.
    delay: Option<Duration>,
    busy_counted: bool,
    displaced: bool,
}

impl Transmission {
    pub(super) fn new(
        now: Instant,
        id: ChannelId,
        channel: &Channel,
        talker: &Talker,
        settings: &Settings,
    ) -> Self {
        let name = talker.name.as_deref().filter(|_| settings.talker_alias);
        let alias = name.map(|name| match settings.talker_alias_accents {
            true => alias_blocks(name),
            false => alias_blocks(&without_accents(name)),
        });
        Self {
            pacer: Pacer::new(now, Codec::AmbePlus2, 3),
            id,
            call: Call::new(talker.radio, channel.destination),
            alias: alias.unwrap_or_default(),
            relay_of: talker.relay_of,
            route: BTreeSet::new(),
            route_version: None,
            release_at: None,
            held_slots: BTreeMap::new(),
            stage: Stage::Talking,
            since: now,
            defer_until: None,
            delay: None,
            busy_counted: false,
            displaced: false,
        }
    }

    /// The channel has changed, so the sites have to be worked out again.
    pub(super) fn forget_route(&mut self) {
        self.route_version = None;
    }

    /// True only at the first call, so that the gateway is told once however many sites are lost.
    pub(super) fn is_first_displacement(&mut self) -> bool {
        !mem::replace(&mut self.displaced, true)
    }

    pub(super) fn is_over(&self) -> bool {
        self.has_sent_all() && self.held_slots.is_empty()
    }

    pub(super) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.pacer.poll_timeout().or(self.delay.is_none().then(|| now + DEFERRAL_STEP))
    }

    /// Ends it soon, because its channel is closed. The frames that it is behind for having waited
    /// for a timeslot are still sent.
    pub(super) fn close(&mut self) {
        self.pacer.close_after(self.lag());
    }

    /// How far it runs behind its talker. Until it is on the air, the longest deferral is assumed.
    fn lag(&self) -> Duration {
        self.delay.map_or(MAX_DEFERRAL, |delay| delay.min(MAX_DEFERRAL))
    }

    /// Sends the burst that is due, and takes or frees timeslots. `next_is_waiting` says that
    /// another transmission on the channel waits for this one to end.
    pub(super) fn advance(
        &mut self,
        channel: &Channel,
        next_is_waiting: bool,
        signals: &Signals,
        cx: &mut SendContext<'_>,
    ) {
        let has_words = self.pacer.has_frames();
        let beat = self.pacer.poll_beat(cx.now);
        let stage = match (self.has_sent_all(), self.pacer.is_ended()) {
            (true, _) => Stage::Padding,
            (false, true) => Stage::Draining,
            (false, false) => Stage::Talking,
        };
        // A frame that comes between two bursts changes nothing, so the sites are not visited for
        // it.
        let changed = mem::replace(&mut self.stage, stage) != stage || self.route_version.is_none();
        if beat.is_none() && !changed && self.pacer.is_started() {
            return;
        }
        self.refresh(channel, cx);
        match beat {
            Some(Beat::Speech(speech)) => {
                self.send(&speech, cx);
                if has_words {
                    for timeslot in self.held_slots.values() {
                        cx.note_speech(*timeslot, channel.priority);
                    }
                }
                // New sites get their header after this burst, so that their first voice burst
                // follows it by 60 ms.
                self.claim(channel, signals, cx);
            }
            Some(Beat::Finished) => {
                // Silence completes the last superframe, unless the next talker is waiting.
                self.release(cx, |_, outbound| {
                    next_is_waiting || outbound.writer.is_between_superframes()
                });
                self.send(&[], cx);
            }
            Some(Beat::Starved) => {
                debug!(channel = self.id.0, "no frames are coming: timeslots released");
                self.release(cx, |_, _| true);
            }
            None if self.pacer.is_started() => {}
            None => self.start(channel, signals, cx),
        }
    }

    /// Whether the talker has ended and every frame has left.
    fn has_sent_all(&self) -> bool {
        self.pacer.is_ended() && !self.pacer.has_frames()
    }

    /// Goes on the air for the first time, or again after its frames had stopped coming.
    fn start(&mut self, channel: &Channel, signals: &Signals, cx: &mut SendContext<'_>) {
        let until = *self.defer_until.get_or_insert(cx.now + MAX_DEFERRAL);
        // The first start is put off while any of its timeslots is about to come free. A short
        // delay at all sites is better than a clipped first word at one.
        let soon_free = |timeslot| {
            cx.obstacle(timeslot, channel.priority) == Some(Obstacle::Speech(Stage::Draining))
                || cx.is_playing_out(timeslot, channel.priority)
                || signals.priority(timeslot) >= Some(channel.priority)
        };
        let mut wanted = self.route.iter().filter_map(|site| self.choose(*site, channel, cx));
        let ready = match self.delay {
            None => cx.now >= until || !wanted.any(soon_free),
            Some(_) => self.pacer.has_frames(),
        };
        if ready {
            debug!(
                channel = self.id.0,
                sites = self.route.len(),
                after = ?(cx.now - self.since),
                "transmission goes on the air"
            );
            self.delay.get_or_insert(cx.now - self.since);
            self.pacer.start(cx.now + BURST_INTERVAL);
            self.claim(channel, signals, cx);
        }
    }

    /// Takes in what has changed: the channel's priority, timeslots that were lost, and the route.
    fn refresh(&mut self, channel: &Channel, cx: &mut SendContext<'_>) {
        self.call.emergency = channel.priority == Priority::Emergency;
        self.held_slots.retain(|_, timeslot| {
            let Some(outbound) = cx.timeslots.outbound(*timeslot, self.id) else { return false };
            (outbound.priority, outbound.stage) = (channel.priority, self.stage);
            outbound.writer.call = self.call;
            true
        });
        if self.route_version.replace(cx.network.version) != Some(cx.network.version) {
            let mut route = cx.network.sites_of(cx.now, listeners(channel));
            // A radio's speech never returns to a site that hears it. If those sites are forgotten,
            // it goes nowhere.
            if let Some(stream) = self.relay_of {
                let origins = cx.network.origins(cx.now, stream).cloned();
                let is_origin = |site| origins.as_ref().is_none_or(|it| it.contains(&site));
                route.retain(|site| !is_origin(*site));
                self.release(cx, |site, _| is_origin(site));
            }
            if !self.route.is_subset(&route) {
                self.release_at = self.release_at.or(Some(cx.now + self.lag()));
            }
            if self.route != route {
                debug!(channel = self.id.0, sites = ?route, "route changed");
            }
            self.route = route;
        }
        if self.release_at.take_if(|due| *due <= cx.now).is_some() {
            let route = self.route.clone();
            self.release(cx, |site, _| !route.contains(&site));
        }
        if self.call.emergency && !self.route.is_empty() {
            cx.network.note_emergency(cx.now, self.call);
        }
    }

    /// Starts a stream, header first, at each site that lacks one and has room.
    fn claim(&mut self, channel: &Channel, signals: &Signals, cx: &mut SendContext<'_>) {
        if self.has_sent_all() {
            return;
        }
        for &site in &self.route {
            if self.held_slots.contains_key(&site) {
                continue;
            }
            let Some(timeslot) = self.choose(site, channel, cx) else {
                cx.network.out.notice(&reasons::SLOT_MISSING, site.with(self.call));
                continue;
            };
            let priority = channel.priority;
            // The repeater is about to be free, so this is not counted as a busy timeslot.
            if cx.is_playing_out(timeslot, priority) {
                continue;
            }
            if cx.obstacle(timeslot, priority).is_none()
                && signals.priority(timeslot) <= Some(priority)
            {
                let mut writer = cx.network.new_stream(self.call, timeslot.slot);
                writer.extras.clone_from(&self.alias);
                cx.seize(
                    timeslot,
                    OutboundStream { channel: self.id, priority, stage: self.stage, writer },
                );
                self.held_slots.insert(site, timeslot);
            } else if !mem::replace(&mut self.busy_counted, true) {
                cx.network.out.notice(&reasons::SLOT_BUSY, site.with(self.call));
            }
        }
    }

    /// The timeslot to try at `site`. A talkgroup has a fixed one. A private call uses that on
    /// which its radio was heard, or the other if speech of ours is running there.
    fn choose(
        &self,
        site: RepeaterId,
        channel: &Channel,
        cx: &SendContext<'_>,
    ) -> Option<Timeslot> {
        let timeslot = |slot| Timeslot::new(cx.network, site, slot, Some(self.id));
        let slot = match self.call.destination {
            Destination::Talkgroup(talkgroup) => {
                return timeslot(cx.network.settings.slot_of(talkgroup));
            }
            Destination::Everyone => return timeslot(cx.network.settings.slot),
            Destination::Radio(radio) => cx.network.slot_of(cx.now, radio),
        };
        let obstacle = |timeslot| cx.obstacle(timeslot, channel.priority);
        let other = timeslot(slot.other()).filter(|other| obstacle(*other).is_none());
        match timeslot(slot) {
            Some(own) if obstacle(own) == Some(Obstacle::Speech(Stage::Talking)) => {
                other.or(Some(own))
            }
            own => own.or(other),
        }
    }

    /// Sends one voice burst to each site. Silence fills what `speech` lacks.
    fn send(&self, speech: &[u8], cx: &mut SendContext<'_>) {
        for timeslot in self.held_slots.values() {
            if let Some(outbound) = cx.timeslots.outbound(*timeslot, self.id) {
                cx.network.send(cx.now, timeslot.site, outbound.writer.voice(speech));
            }
        }
    }

    /// Sends the terminator on the timeslots that `done` picks.
    fn release(
        &mut self,
        cx: &mut SendContext<'_>,
        done: impl Fn(RepeaterId, &OutboundStream) -> bool,
    ) {
        self.held_slots.retain(|site, timeslot| {
            let Some(outbound) = cx.timeslots.outbound(*timeslot, self.id) else { return false };
            let done = done(*site, outbound);
            if done {
                cx.terminate(*timeslot);
            }
            !done
        });
    }
}
