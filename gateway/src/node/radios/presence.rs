//! What radios show of themselves: that they are there, and where. The system uses it for criteria.

use std::time::{Duration, Instant};

use lmr_adapters::Position;
use mcptt_core::{
    location,
    system::{System, UserChange},
};

use super::{Interworking, Subscriber};

/// How many radios are remembered. Any further one can still be invited by name.
const MAX_RADIOS: usize = 200_000;
/// For this long, a radio's own position is better than that of the site which hears it.
const GPS_PRECEDENCE: Duration = Duration::from_secs(600);

/// What is remembered about a radio that has been heard.
#[derive(Debug, Default)]
pub(super) struct Radio {
    /// The system has been told that it is available, and on which LMR system.
    pub heard: bool,
    /// The position of the site that last heard it.
    site: Option<Position>,
    /// When it reported its own position, while that still goes before the site's.
    located_at: Option<Instant>,
    /// When it has lately started calls.
    pub calls: Vec<Instant>,
}

fn located(position: Position) -> Option<UserChange> {
    location::Position::new(position.latitude, position.longitude).map(UserChange::Located)
}

impl Interworking {
    /// The entry of a radio, which is added if there is room.
    pub(super) fn radio_mut(&mut self, subscriber: Subscriber) -> Option<&mut Radio> {
        let room = self.radios.len() < MAX_RADIOS || self.radios.contains_key(&subscriber);
        room.then(|| self.radios.entry(subscriber).or_default())
    }

    pub(super) fn handle_heard(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        site: Option<Position>,
    ) {
        let Some(user) = self.identities.user(subscriber) else { return };
        let name = self.lmrs.get(&subscriber.lmr).map(|lmr| lmr.settings.name.clone());
        let Some(radio) = self.radio_mut(subscriber) else { return };
        let moved =
            std::mem::replace(&mut radio.site, site).is_some_and(|before| Some(before) != site);
        // The radio's own position is out of date once it is old, or once another site hears it.
        radio.located_at.take_if(|at| moved || now - *at > GPS_PRECEDENCE);
        let mut changes = vec![UserChange::Heard];
        changes.extend(site.filter(|_| radio.located_at.is_none()).and_then(located));
        if !std::mem::replace(&mut radio.heard, true) {
            changes.extend(name.map(|name| UserChange::Lmr(name.to_string())));
            changes.push(UserChange::Available(true));
        }
        for change in changes {
            system.handle_user(now, &user, change);
        }
    }

    pub(super) fn handle_deregistered(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
    ) {
        if let Some(user) = self.identities.user(subscriber)
            && let Some(radio) = self.radios.get_mut(&subscriber)
        {
            radio.heard = false;
            system.handle_user(now, &user, UserChange::Available(false));
        }
    }

    pub(super) fn handle_located(
        &mut self,
        now: Instant,
        system: &mut System,
        subscriber: Subscriber,
        position: Position,
    ) {
        if let (Some(user), Some(change)) = (self.identities.user(subscriber), located(position))
            && let Some(radio) = self.radio_mut(subscriber)
        {
            radio.located_at = Some(now);
            system.handle_user(now, &user, change);
        }
    }
}
