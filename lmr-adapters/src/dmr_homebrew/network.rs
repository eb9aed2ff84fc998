//! What receiving and transmitting share: the sites, where each radio was last heard, and which
//! streams are the gateway's own.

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
use tracing::debug;

/// The most radios whose site is remembered. A radio that is forgotten is called on every site.
const MAX_RADIOS: usize = 200_000;
/// The size limit of each table that remembers streams.
pub(super) const MAX_REMEMBERED_STREAMS: usize = 16_384;
/// How late one of our streams may come back and still be recognised as an echo.
const ECHO_MEMORY: Duration = Duration::from_secs(30);
/// For this long after we have sent an emergency, one with the same addresses is taken for its
/// echo.
const EMERGENCY_ECHO_MEMORY: Duration = Duration::from_secs(5);
/// How long after a stream's end its relay may start.
const RELAY_MEMORY: Duration = Duration::from_secs(600);

/// The state that the receiver and the transmitter both use, with the queue of their outputs.
pub(super) struct Network {
    pub settings: Settings,
    pub link: Link,
    pub out: Outbox,
    /// Goes up whenever a route may have changed. A transmission works out its sites again only
    /// then.
    pub version: u64,
    rng: StdRng,
    /// The site and timeslot on which each radio last transmitted.
    last_heard: Recent<RadioId, (RepeaterId, Slot)>,
    /// The stream ID and source of each stream that we have sent. The source is part of the key,
    /// because a bridge may go on to use one of our stream IDs for a radio.
    own_streams: Recent<(u32, RadioId)>,
    /// The addresses of the emergencies that we have sent lately.
    own_emergencies: Recent<(RadioId, Destination)>,
    /// For each received stream, the sites that heard the radio. Its relay must not go to them.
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

    /// Begins an outgoing stream under a random stream ID.
    pub(super) fn new_stream(&mut self, call: Call, slot: Slot) -> StreamWriter {
        StreamWriter::new(call, slot, self.settings.colour_code, self.rng.random())
    }

    /// Sends a burst, and remembers its stream so that an echo is recognised.
    pub(super) fn send(&mut self, now: Instant, to: RepeaterId, dmrd: Dmrd) {
        self.own_streams.insert(now, (dmrd.stream, dmrd.source), ());
        self.link.send(to, dmrd, &mut self.out);
    }

    /// Whether a received burst has the stream ID and the source of one of our streams.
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

    /// Notes where `radio` is, and tells the gateway that it was heard.
    pub(super) fn note_heard(
        &mut self,
        now: Instant,
        radio: RadioId,
        site: RepeaterId,
        slot: Slot,
    ) {
        if self.last_heard.insert(now, radio, (site, slot)) != Some((site, slot)) {
            debug!(%radio, repeater = site.0, ?slot, "radio heard at a new place");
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

    /// The sites that together reach all of `radios`. That is every site if the list is empty, or
    /// if the place of any radio in it is not known.
    pub(super) fn sites_of(&self, now: Instant, radios: &[RadioId]) -> BTreeSet<RepeaterId> {
        let known: Option<BTreeSet<_>> =
            radios.iter().map(|radio| Some(self.find(now, *radio)?.0)).collect();
        known.filter(|sites| !sites.is_empty()).unwrap_or_else(|| self.link.sites.ids().collect())
    }

    /// The timeslot on which `radio` was last heard, or else the configured one.
    pub(super) fn slot_of(&self, now: Instant, radio: RadioId) -> Slot {
        self.find(now, radio).map_or(self.settings.slot, |(_, slot)| slot)
    }

    /// Notes that `site` hears the radio of `stream`.
    pub(super) fn add_origin(&mut self, now: Instant, stream: StreamId, site: RepeaterId) {
        let mut sites = self.origins.remove(now, &stream).unwrap_or_default();
        // A relay may be running to that site already, and has to drop it from its route.
        if sites.insert(site) && sites.len() > 1 {
            self.version += 1;
        }
        self.origins.insert(now, stream, sites);
    }

    pub(super) fn origins(&self, now: Instant, stream: StreamId) -> Option<&BTreeSet<RepeaterId>> {
        self.origins.get(now, &stream)
    }
}
