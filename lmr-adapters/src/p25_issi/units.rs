//! Unit registration, and where each radio is to be called.

use std::time::{Duration, Instant};

use sip_ua::{Binding, Hop, Incoming};
use tracing::debug;

use super::{
    call::{LegId, Party},
    names::{MAX_UNIT, UnitId},
    parameters::{self, Flag},
    reasons::{self, Refusal},
    registration::granted,
    rfss::Rfss,
    rtp_session::Role,
    settings::{Home, PeerId},
};
use crate::{Event, RadioId, common::tables::Recent};

/// How long a radio's RFSS is remembered. It is longer than any registration, because an RFSS may
/// go on serving a unit without refreshing that.
const LOCATION_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
const MAX_LOCATIONS: usize = 200_000;

#[derive(Debug, Clone, Copy)]
struct Location {
    unit: UnitId,
    peer: PeerId,
    /// When its registration at the gateway ends or has ended. None if that RFSS has never treated
    /// the gateway as the unit's home.
    registered_until: Option<Instant>,
}

/// The RFSS at which each radio has last registered, or else was last heard.
#[derive(Debug)]
pub(super) struct Locations(Recent<RadioId, Location>);

impl Default for Locations {
    fn default() -> Self {
        Self(Recent::new(LOCATION_LIFETIME, MAX_LOCATIONS))
    }
}

impl Locations {
    /// A radio's speech has come from `peer`. That may be only the home of its group, so this does
    /// not replace what a registration has said.
    pub(super) fn note_heard(&mut self, now: Instant, unit: UnitId, peer: PeerId) {
        let registered = self.0.get(now, &unit.radio).filter(|it| it.registered_until.is_some());
        let location =
            registered.copied().unwrap_or(Location { unit, peer, registered_until: None });
        self.0.insert(now, unit.radio, location);
    }

    /// `peer` has routed a call of `unit` to the gateway as its home, with or without a registration.
    pub(super) fn note_served(&mut self, now: Instant, unit: UnitId, peer: PeerId) {
        if self.registration(now, unit.radio).is_none_or(|(serving, _)| serving != peer) {
            self.register(now, unit, peer, now);
        }
    }

    fn register(&mut self, now: Instant, unit: UnitId, peer: PeerId, until: Instant) {
        self.0.insert(now, unit.radio, Location { unit, peer, registered_until: Some(until) });
    }

    /// The RFSS at which it is registered, and for how much longer.
    fn registration(&self, now: Instant, radio: RadioId) -> Option<(PeerId, Duration)> {
        let location = self.0.get(now, &radio)?;
        let until = location.registered_until.filter(|until| *until > now)?;
        Some((location.peer, until - now))
    }
}

impl Rfss {
    /// Takes the REGISTER of an RFSS that serves a unit which is homed at the gateway.
    pub(super) fn register_unit(
        &mut self,
        now: Instant,
        peer: PeerId,
        unit: UnitId,
        register: &Incoming,
        binding: &Binding,
    ) -> Result<(), Refusal> {
        let settings = &self.shared.settings;
        let is_ours = unit.system == settings.name.system
            && (1..=MAX_UNIT).contains(&unit.radio.0)
            && settings.home_of_unit(unit.radio).is_none_or(|home| home == Home::Gateway);
        let serving = self.shared.locations.registration(now, unit.radio).map(|(peer, _)| peer);
        match binding {
            Binding::Remove { .. } => {
                // An RFSS that the unit has left cannot undo its registration at the next one.
                if is_ours && serving == Some(peer) {
                    self.shared.locations.register(now, unit, peer, now);
                    let id = LegId { party: Party::Unit(unit.radio), peer };
                    self.report_hang_up(id);
                    self.drop_leg(now, id, "the unit has deregistered");
                    self.shared.event(Event::Deregistered(unit.radio));
                }
                let response = granted(unit.contact(self.shared.settings.name), Duration::ZERO);
                self.sip.respond(now, register.id, response);
                return Ok(());
            }
            _ if !is_ours => return Err(reasons::UNKNOWN_UNIT),
            Binding::Add { expires, .. } => {
                // The unit has roamed, unless the new RFSS says that it has not heard the unit
                // itself.
                if let Some(earlier) = serving.filter(|earlier| *earlier != peer) {
                    if Flag::Presence.of(&register.request) == Some(false) {
                        return Err(reasons::PRESENCE_REQUIRED);
                    }
                    self.announce_roamed(now, unit, earlier);
                }
                debug!(unit = %unit.radio, rfss = %self.shared.settings.peers[peer].name, "REGISTER");
                self.shared.locations.register(now, unit, peer, now + *expires);
                self.shared.confirm_unit_calls();
                self.shared.event(Event::Heard { radio: unit.radio, site: None });
            }
            Binding::Query { .. } => {}
        }
        let settings = &self.shared.settings;
        let (serving, lifetime) =
            self.shared.locations.registration(now, unit.radio).unwrap_or((peer, Duration::ZERO));
        let response = granted(unit.contact(settings.peers[serving].name), lifetime);
        let profile = parameters::unit_profile(settings.unit_calls);
        self.sip.respond(now, register.id, response.with_parts([profile]));
        Ok(())
    }

    /// Tells an RFSS that `unit` has left it. If the unit was in a call, the next speech calls it
    /// at its new RFSS.
    fn announce_roamed(&mut self, now: Instant, unit: UnitId, earlier: PeerId) {
        let rfss = &self.shared.settings.peers[earlier];
        let roamed = unit.register(rfss.name, rfss.name).with_header("Expires", 0);
        self.sip.request(now, roamed, Hop::udp(rfss.address));
        let id = LegId { party: Party::Unit(unit.radio), peer: earlier };
        self.drop_leg(now, id, "the unit has roamed");
    }

    /// How to call a radio: its full ID, the RFSS to invite, and the gateway's role towards that
    /// RFSS. None if that RFSS is down.
    pub(super) fn locate(&self, now: Instant, radio: RadioId) -> Option<(UnitId, PeerId, Role)> {
        let settings = &self.shared.settings;
        let known = self.shared.locations.0.get(now, &radio);
        let is_up = |peer: &PeerId| self.peers[*peer].heard.is_some();
        let fallback =
            known.map(|it| it.peer).filter(is_up).or_else(|| (0..self.peers.len()).find(is_up))?;
        // `unit_homes` decides first, then a registration here. Otherwise the RFSS at which the
        // radio was last heard, or the first that is up, is tried.
        let (home, peer) = match (settings.home_of_unit(radio), known) {
            (Some(home @ Home::Peer(peer)), _) => (home, peer),
            (_, Some(&Location { peer, registered_until: Some(_), .. })) => (Home::Gateway, peer),
            (home, _) => (home.unwrap_or(Home::Peer(fallback)), fallback),
        };
        let (system, role) = match home {
            Home::Gateway => (settings.name.system, Role::CalledHomeToCalledServing),
            Home::Peer(_) => (settings.peers[peer].name.system, Role::CallingHomeToCalledHome),
        };
        let unit = known.map_or(UnitId { system, radio }, |it| it.unit);
        is_up(&peer).then_some((unit, peer, role))
    }
}
