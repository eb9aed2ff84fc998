//! What receiving and transmitting share: the sites, and what is known of radios and streams.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    RepeaterId, Slot, air::Call, link::Link, packet::Dmrd, settings::Settings, writer::StreamWriter,
};
use crate::{
    Destination, Event, RadioId, StreamId,
    common::{tables::Recent, udp::Outbox},
};

/// Radios whose whereabouts are kept. One that is forgotten is called on every site.
const MAX_RADIOS: usize = 200_000;
pub(super) const MAX_REMEMBERED_STREAMS: usize = 16_384;
/// How late one of our streams may come back and still be known.
const ECHO_MEMORY: Duration = Duration::from_secs(30);
/// How long an emergency under addresses that we have used may be the echo of ours.
const EMERGENCY_ECHO_MEMORY: Duration = Duration::from_secs(5);
/// How long after a stream's end its relay may start.
const RELAY_MEMORY: Duration = Duration::from_secs(600);

pub(super) struct Network {
    pub settings: Settings,
    pub link: Link,
    pub out: Outbox,
    /// Goes up whenever a route may have changed.
    pub version: u64,
    rng: StdRng,
    last_heard: Recent<RadioId, (RepeaterId, Slot)>,
    /// With their source, since a bridge may go on to use one of our stream IDs for a radio.
    own_streams: Recent<(u32, RadioId)>,
    own_emergencies: Recent<(RadioId, Destination)>,
    /// The sites that heard a stream themselves.
    origins: Recent<StreamId, BTreeSet<RepeaterId>>,
}

impl Network {
    pub(super) fn new(now: Instant, settings: Settings, seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        Self {
            link: Link::new(now, &settings, StdRng::from_rng(&mut rng)),
            out: Outbox::default(),
            version: 0,
            rng,
            last_heard: Recent::new(settings.last_heard, MAX_RADIOS),
            own_streams: Recent::new(ECHO_MEMORY, MAX_REMEMBERED_STREAMS),
            own_emergencies: Recent::new(EMERGENCY_ECHO_MEMORY, MAX_REMEMBERED_STREAMS),
            origins: Recent::new(settings.max_transmission + RELAY_MEMORY, MAX_REMEMBERED_STREAMS),
            settings,
        }
    }

    pub(super) fn new_stream(&mut self, call: Call, slot: Slot) -> StreamWriter {
        StreamWriter::new(call, slot, self.settings.colour_code, self.rng.random())
    }

    pub(super) fn send(&mut self, now: Instant, to: RepeaterId, dmrd: Dmrd) {
        self.own_streams.insert(now, (dmrd.stream, dmrd.source), ());
        self.link.send(to, dmrd, &mut self.out);
    }

    pub(super) fn is_own(&self, now: Instant, dmrd: &Dmrd) -> bool {
        self.own_streams.get(now, &(dmrd.stream, dmrd.source)).is_some()
    }

    /// Notes that we are sending `call` as an emergency.
    pub(super) fn note_emergency(&mut self, now: Instant, call: Call) {
        self.own_emergencies.insert(now, (call.source, call.destination), ());
    }

    pub(super) fn has_sent_emergency(
        &self,
        now: Instant,
        addresses: (RadioId, Destination),
    ) -> bool {
        self.own_emergencies.get(now, &addresses).is_some()
    }

    pub(super) fn hear(&mut self, now: Instant, radio: RadioId, site: RepeaterId, slot: Slot) {
        if self.last_heard.insert(now, radio, (site, slot)) != Some((site, slot)) {
            self.version += 1;
        }
        let site = self.link.sites.get(site).and_then(|site| site.position);
        self.out.event(Event::Heard { radio, site });
    }

    /// Where `radio` was last heard, if that site is still there.
    fn find(&self, now: Instant, radio: RadioId) -> Option<(RepeaterId, Slot)> {
        let place = self.last_heard.get(now, &radio).copied();
        place.filter(|(site, _)| self.link.sites.get(*site).is_some())
    }

    /// The sites that reach all of `radios`: every site, if any of them could be anywhere.
    pub(super) fn sites_of(&self, now: Instant, radios: &[RadioId]) -> BTreeSet<RepeaterId> {
        let known: Option<BTreeSet<_>> =
            radios.iter().map(|radio| Some(self.find(now, *radio)?.0)).collect();
        known.filter(|sites| !sites.is_empty()).unwrap_or_else(|| self.link.sites.ids().collect())
    }

    pub(super) fn slot_of(&self, now: Instant, radio: RadioId) -> Slot {
        self.find(now, radio).map_or(self.settings.slot, |(_, slot)| slot)
    }

    pub(super) fn add_origin(&mut self, now: Instant, stream: StreamId, site: RepeaterId) {
        let mut sites = self.origins.remove(now, &stream).unwrap_or_default();
        if sites.insert(site) && sites.len() > 1 {
            self.version += 1;
        }
        self.origins.insert(now, stream, sites);
    }

    pub(super) fn origins(&self, now: Instant, stream: StreamId) -> Option<&BTreeSet<RepeaterId>> {
        self.origins.get(now, &stream)
    }
}
