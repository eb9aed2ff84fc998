//! One talker's speech, on its way to every site that needs it.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    time::{Duration, Instant},
};

use super::{
    listeners,
    signals::Signals,
    timeslots::{Air, Carrier, Lane, Obstacle, Stage},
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

pub(super) struct Transmission {
    pub pacer: Pacer,
    id: ChannelId,
    pub call: Call,
    alias: Vec<LinkControl>,
    relay_of: Option<StreamId>,
    /// The sites that should get it, and the network version for which that holds.
    route: BTreeSet<RepeaterId>,
    route_version: Option<u64>,
    /// When the sites that have left the route have had what was said before they did.
    farewell: Option<Instant>,
    /// The lanes that it has, unless they were taken since the last beat.
    lanes: BTreeMap<RepeaterId, Lane>,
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
            farewell: None,
            lanes: BTreeMap::new(),
            stage: Stage::Talking,
            since: now,
            defer_until: None,
            delay: None,
            busy_counted: false,
            displaced: false,
        }
    }

    pub(super) fn forget_route(&mut self) {
        self.route_version = None;
    }

    pub(super) fn is_first_displacement(&mut self) -> bool {
        !mem::replace(&mut self.displaced, true)
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_spent() && self.lanes.is_empty()
    }

    pub(super) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.pacer.poll_timeout().or(self.delay.is_none().then(|| now + DEFERRAL_STEP))
    }

    /// Its channel is closed. It loses no words for having had to wait for its turn.
    pub(super) fn close(&mut self) {
        self.pacer.close_after(self.lag());
    }

    /// How far its words are taken to be behind their talker when listeners go.
    fn lag(&self) -> Duration {
        self.delay.map_or(MAX_DEFERRAL, |delay| delay.min(MAX_DEFERRAL))
    }

    /// `hurry`: another transmission waits for this one to end.
    pub(super) fn advance(
        &mut self,
        channel: &Channel,
        hurry: bool,
        signals: &Signals,
        air: &mut Air<'_>,
    ) {
        let has_words = self.pacer.has_frames();
        let beat = self.pacer.poll_beat(air.now);
        let stage = match (self.is_spent(), self.pacer.is_ended()) {
            (true, _) => Stage::Padding,
            (false, true) => Stage::Draining,
            (false, false) => Stage::Talking,
        };
        // Between beats, a frame changes nothing. Do not visit every site for it.
        let changed = mem::replace(&mut self.stage, stage) != stage || self.route_version.is_none();
        if beat.is_none() && !changed && self.pacer.is_started() {
            return;
        }
        self.refresh(channel, air);
        match beat {
            Some(Beat::Speech(speech)) => {
                self.send(&speech, air);
                if has_words {
                    self.lanes.values().for_each(|lane| air.note_speech(*lane, channel.priority));
                }
                self.claim(channel, signals, air);
            }
            Some(Beat::Finished) => {
                self.release(air, |_, carrier| hurry || carrier.writer.is_between_superframes());
                self.send(&[], air);
            }
            Some(Beat::Starved) => self.release(air, |_, _| true),
            None if self.pacer.is_started() => {}
            None => self.start(channel, signals, air),
        }
    }

    fn is_spent(&self) -> bool {
        self.pacer.is_ended() && !self.pacer.has_frames()
    }

    /// Goes on the air for the first time, or again after running dry.
    fn start(&mut self, channel: &Channel, signals: &Signals, air: &mut Air<'_>) {
        let until = *self.defer_until.get_or_insert(air.now + MAX_DEFERRAL);
        let soon_free = |lane| {
            air.obstacle(lane, channel.priority) == Some(Obstacle::Speech(Stage::Draining))
                || air.is_playing_out(lane, channel.priority)
                || signals.priority(lane) >= Some(channel.priority)
        };
        let mut lanes = self.route.iter().filter_map(|site| self.choose(*site, channel, air));
        let ready = match self.delay {
            None => air.now >= until || !lanes.any(soon_free),
            Some(_) => self.pacer.has_frames(),
        };
        if ready {
            self.delay.get_or_insert(air.now - self.since);
            self.pacer.start(air.now + BURST_INTERVAL);
            self.claim(channel, signals, air);
        }
    }

    /// Catches up with the channel, the sites, and whoever took a lane.
    fn refresh(&mut self, channel: &Channel, air: &mut Air<'_>) {
        self.call.emergency = channel.priority == Priority::Emergency;
        self.lanes.retain(|_, lane| {
            let Some(carrier) = air.timeslots.carrier(*lane, self.id) else { return false };
            (carrier.priority, carrier.stage) = (channel.priority, self.stage);
            carrier.writer.call = self.call;
            true
        });
        if self.route_version.replace(air.network.version) != Some(air.network.version) {
            let mut route = air.network.sites_of(air.now, listeners(channel));
            if let Some(stream) = self.relay_of {
                let origins = air.network.origins(air.now, stream).cloned();
                let is_origin = |site| origins.as_ref().is_none_or(|it| it.contains(&site));
                route.retain(|site| !is_origin(*site));
                self.release(air, |site, _| is_origin(site));
            }
            if !self.route.is_subset(&route) {
                self.farewell = self.farewell.or(Some(air.now + self.lag()));
            }
            self.route = route;
        }
        if self.farewell.take_if(|due| *due <= air.now).is_some() {
            let route = self.route.clone();
            self.release(air, |site, _| !route.contains(&site));
        }
        if self.call.emergency && !self.route.is_empty() {
            air.network.note_emergency(air.now, self.call);
        }
    }

    /// Starts a stream, header first, at each site that lacks one and has room.
    fn claim(&mut self, channel: &Channel, signals: &Signals, air: &mut Air<'_>) {
        if self.is_spent() {
            return;
        }
        for &site in &self.route {
            if self.lanes.contains_key(&site) {
                continue;
            }
            let Some(lane) = self.choose(site, channel, air) else {
                air.network.out.notice(&reasons::SLOT_MISSING, site.with(self.call));
                continue;
            };
            let priority = channel.priority;
            if air.is_playing_out(lane, priority) {
                continue;
            }
            if air.obstacle(lane, priority).is_none() && signals.priority(lane) <= Some(priority) {
                let mut writer = air.network.new_stream(self.call, lane.slot);
                writer.extras.clone_from(&self.alias);
                air.seize(lane, Carrier { channel: self.id, priority, stage: self.stage, writer });
                self.lanes.insert(site, lane);
            } else if !mem::replace(&mut self.busy_counted, true) {
                air.network.out.notice(&reasons::SLOT_BUSY, site.with(self.call));
            }
        }
    }

    /// The lane to try at `site`. A private call moves over if other speech of ours has its own.
    fn choose(&self, site: RepeaterId, channel: &Channel, air: &Air<'_>) -> Option<Lane> {
        let lane = |slot| Lane::new(air.network, site, slot, Some(self.id));
        let slot = match self.call.destination {
            Destination::Talkgroup(talkgroup) => {
                return lane(air.network.settings.slot_of(talkgroup));
            }
            Destination::Everyone => return lane(air.network.settings.slot),
            Destination::Radio(radio) => air.network.slot_of(air.now, radio),
        };
        let obstacle = |lane| air.obstacle(lane, channel.priority);
        let other = lane(slot.other()).filter(|other| obstacle(*other).is_none());
        match lane(slot) {
            Some(own) if obstacle(own) == Some(Obstacle::Speech(Stage::Talking)) => {
                other.or(Some(own))
            }
            own => own.or(other),
        }
    }

    fn send(&self, speech: &[u8], air: &mut Air<'_>) {
        for lane in self.lanes.values() {
            if let Some(carrier) = air.timeslots.carrier(*lane, self.id) {
                air.network.send(air.now, lane.site, carrier.writer.voice(speech));
            }
        }
    }

    /// Sends the terminator on the lanes that `done` picks.
    fn release(&mut self, air: &mut Air<'_>, done: impl Fn(RepeaterId, &Carrier) -> bool) {
        self.lanes.retain(|site, lane| {
            let Some(carrier) = air.timeslots.carrier(*lane, self.id) else { return false };
            let done = done(*site, carrier);
            if done {
                air.terminate(*lane);
            }
            !done
        });
    }
}
