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
    Channel, ChannelId, Codec, Destination, DropCause, Priority, StreamId, Talker,
    dmr_homebrew::{
        BURST_INTERVAL, RepeaterId,
        air::{Call, LinkControl, alias_blocks},
        settings::Settings,
    },
    pacer::{Beat, Pacer},
};

/// How long speech is kept back, rather than clipped, for a slot that is about to come free.
const MAX_DEFERRAL: Duration = Duration::from_secs(2);
const DEFERRAL_STEP: Duration = Duration::from_millis(20);

pub(super) struct Transmission {
    pub pacer: Pacer,
    id: ChannelId,
    call: Call,
    alias: Vec<LinkControl>,
    relay_of: Option<StreamId>,
    /// The sites that should get it, and the network version for which that holds.
    route: BTreeSet<RepeaterId>,
    route_version: Option<u64>,
    /// The lanes that it has, unless they were taken since the last beat.
    lanes: BTreeMap<RepeaterId, Lane>,
    stage: Stage,
    /// Until when it may put off its start. `None` once it has started.
    defer_until: Option<Instant>,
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
        Self {
            pacer: Pacer::new(now, Codec::AmbePlus2, 3),
            id,
            call: Call::new(talker.radio, channel.destination),
            alias: name.map(alias_blocks).unwrap_or_default(),
            relay_of: talker.relay_of,
            route: BTreeSet::new(),
            route_version: None,
            lanes: BTreeMap::new(),
            stage: Stage::Talking,
            defer_until: Some(now + MAX_DEFERRAL),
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
        self.pacer.poll_timeout().or(self.defer_until.map(|_| now + DEFERRAL_STEP))
    }

    /// `hurry`: another transmission waits for this one to end.
    pub(super) fn advance(
        &mut self,
        channel: &Channel,
        hurry: bool,
        signals: &Signals,
        air: &mut Air<'_>,
    ) {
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
        let soon_free = |lane| {
            air.obstacle(lane, channel.priority) == Some(Obstacle::Speech(Stage::Draining))
                || signals.priority(lane) >= Some(channel.priority)
        };
        let mut lanes = self.route.iter().filter_map(|site| self.choose(*site, channel, air));
        let ready = match self.defer_until {
            Some(until) => air.now >= until || !lanes.any(soon_free),
            None => self.pacer.has_frames(),
        };
        if ready {
            self.defer_until = None;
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
                let origins = air.network.origins(air.now, stream);
                route.retain(|site| origins.is_some_and(|origins| !origins.contains(site)));
            }
            self.release(air, |site, _| !route.contains(&site));
            self.route = route;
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
            let Some(lane) = self.choose(site, channel, air) else { continue };
            let priority = channel.priority;
            if air.obstacle(lane, priority).is_none() && signals.priority(lane) <= Some(priority) {
                let mut writer = air.network.new_stream(self.call, lane.slot);
                writer.extras.clone_from(&self.alias);
                air.seize(lane, Carrier { channel: self.id, priority, stage: self.stage, writer });
                self.lanes.insert(site, lane);
            } else if !mem::replace(&mut self.busy_counted, true) {
                air.network.out.dropped(DropCause::Busy);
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
