//! Taking new settings while calls go on.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use iwf_speech::plan::LmrId;
use iwf_telemetry::Metrics;
use lmr_adapters::Destination;
use mcptt_core::{
    flow::ReleaseReason,
    system::{System, UserChange},
};

use super::{
    Identities, Interworking, Lmr, Subscriber,
    channel::Way,
    metrics::LmrMetrics,
    settings::{Settings, StandingGroup},
};

impl Interworking {
    /// Ends what `next` has no place for. The system's flows must be delivered before
    /// [`Self::reconfigure`], while their users are still on the radio side.
    pub(crate) fn make_way_for(&mut self, now: Instant, system: &mut System, next: &Settings) {
        let identities = Identities::new(&next.systems);
        let renamed = |subscriber: Subscriber| {
            self.identities.user(subscriber) != identities.user(subscriber)
        };
        let legs = self.legs.iter().filter(|(_, leg)| leg.subscriber.is_some_and(renamed));
        for leg in legs.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.leave(now, system, leg, ReleaseReason::Operator);
        }

        let lost: BTreeSet<Way> =
            self.carrying.keys().copied().filter(|&way| !self.keeps(next, way)).collect();
        for call in self.patches.keys().copied().collect::<Vec<_>>() {
            self.vacate(now, system, call, |way| lost.contains(&way), ReleaseReason::Operator);
        }
        for id in self.lmrs.keys().copied().collect::<Vec<_>>() {
            if next.systems.iter().all(|kept| kept.id != id) {
                self.handle_adapter_failure(now, system, id);
            }
        }

        self.radios.retain(|&subscriber, radio| {
            let Some(user) = self.identities.user(subscriber) else { return false };
            if identities.subscriber(&user).is_none() {
                system.handle_user(now, &user, UserChange::Available(false));
            }
            // Its facts may be about to be withdrawn, so it tells them again when next heard.
            radio.heard = false;
            identities.user(subscriber) == Some(user)
        });
    }

    /// Whether `way` means in `next` what it means now.
    fn keeps(&self, next: &Settings, way @ (id, destination): Way) -> bool {
        let after = next.systems.iter().find(|system| system.id == id);
        let Some((before, after)) = self.lmrs.get(&id).map(|lmr| &lmr.settings).zip(after) else {
            return false;
        };
        let group = |groups: &[StandingGroup]| {
            groups
                .iter()
                .find(|group| group.talkgroups.contains(&way))
                .map(|group| group.id.clone())
        };
        let repooled = matches!(destination, Destination::Talkgroup(talkgroup)
            if before.pool.contains(&talkgroup) != after.pool.contains(&talkgroup));
        !repooled && group(&self.groups) == group(&next.groups)
    }

    pub(crate) fn reconfigure(&mut self, now: Instant, settings: Settings, metrics: &Metrics) {
        // A system whose adapter is replaced gets a new ID, and keeps its name.
        let successor = |(&id, lmr): (&LmrId, &Lmr)| {
            let next = settings.systems.iter().find(|next| next.name == lmr.settings.name);
            (id, next.map(|next| next.id))
        };
        let successors: BTreeMap<_, _> = self.lmrs.iter().map(successor).collect();
        self.note_new_triggers();
        self.move_emergencies(now, |lmr| successors.get(&lmr).copied().flatten());
        self.take_settings(settings, metrics);
        self.review_standing_groups(now);
    }

    pub(super) fn take_settings(&mut self, settings: Settings, metrics: &Metrics) {
        self.identities = Identities::new(&settings.systems);
        (self.names, self.triggers, self.groups) =
            (settings.names, settings.triggers, settings.groups);
        let mut earlier = std::mem::take(&mut self.lmrs);
        earlier.values().for_each(|lmr| metrics.hide("lmr", &lmr.settings.name, true));
        for settings in settings.systems {
            metrics.hide("lmr", &settings.name, false);
            let kept = earlier
                .remove(&settings.id)
                .map(|lmr| (lmr.link_up, lmr.private_calls_confirmed, lmr.pool, lmr.log, lmr.dtmf));
            let (link_up, private_calls_confirmed, mut pool, log, dtmf) = kept.unwrap_or_default();
            pool.resize(&settings.pool);
            let metrics = LmrMetrics::new(metrics, &settings);
            let lmr = Lmr { settings, link_up, private_calls_confirmed, pool, metrics, log, dtmf };
            self.lmrs.insert(lmr.settings.id, lmr);
        }
    }
}
