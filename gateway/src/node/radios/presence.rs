//! What radios show of themselves, as facts for the criteria.

use std::time::{Duration, Instant};

use lmr_adapters::Position;
use mcptt_core::{
    location,
    system::{System, UserChange},
};

use super::{Interworking, Subscriber};

/// Radios that are remembered. Any further one still takes part in calls by list.
const MAX_RADIOS: usize = 200_000;
/// For this long, a radio's own position is better than that of the site which hears it.
const GPS_PRECEDENCE: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub(super) struct Radio {
    pub heard: bool,
    site: Option<Position>,
    located_at: Option<Instant>,
    /// When it has lately started calls.
    pub calls: Vec<Instant>,
}

fn located(position: Position) -> Option<UserChange> {
    location::Position::new(position.latitude, position.longitude).map(UserChange::Located)
}

impl Interworking {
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
        radio.located_at.take_if(|at| moved || now - *at > GPS_PRECEDENCE);
        let mut changes = vec![UserChange::Heard];
        changes.extend(site.filter(|_| radio.located_at.is_none()).and_then(located));
        if !std::mem::replace(&mut radio.heard, true) {
            changes.extend(name.map(|name| UserChange::Lmr(name.to_string())));
            changes.push(UserChange::Available(true));
        }
        changes.into_iter().for_each(|change| system.handle_user(now, &user, change));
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
