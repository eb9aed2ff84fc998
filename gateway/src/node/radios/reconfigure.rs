//! Taking new settings while calls go on.
//!
//! A reload has two steps. The first ends whatever the new settings have no place for, while the old
//! identities still apply. The second takes the new settings.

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
    channel::Address,
    metrics::LmrMetrics,
    settings::{Settings, StandingGroup},
};

impl Interworking {
    /// The first step: ends the legs and frees the addresses that `next` changes or removes. The
    /// node must deliver the system's flows before [`Self::reconfigure`], while their users are
    /// still on the radio side.
    pub(crate) fn prepare_reconfiguration(
        &mut self,
        now: Instant,
        system: &mut System,
        next: &Settings,
    ) {
        let identities = Identities::new(&next.systems);
        let renamed = |subscriber: Subscriber| {
            self.identities.user(subscriber) != identities.user(subscriber)
        };
        let legs = self.legs.iter().filter(|(_, leg)| leg.subscriber.is_some_and(renamed));
        for leg in legs.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.leave(now, system, leg, ReleaseReason::Operator);
        }

        let lost: BTreeSet<Address> =
            self.call_on.keys().copied().filter(|&address| !self.keeps(next, address)).collect();
        for call in self.radio_calls.keys().copied().collect::<Vec<_>>() {
            self.withdraw_addresses(
                now,
                system,
                call,
                |address| lost.contains(&address),
                ReleaseReason::Operator,
            );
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
            // The reload may withdraw the radio's facts, so they are reported again when it is next
            // heard.
            radio.heard = false;
            identities.user(subscriber) == Some(user)
        });
    }

    /// Whether `address` means in `next` what it means now.
    fn keeps(&self, next: &Settings, address: Address) -> bool {
        let Address { lmr: id, destination } = address;
        let after = next.systems.iter().find(|system| system.id == id);
        let Some((before, after)) = self.lmrs.get(&id).map(|lmr| &lmr.settings).zip(after) else {
            return false;
        };
        let group = |groups: &[StandingGroup]| {
            groups.iter().find(|group| group.is_on(address)).map(|group| group.id.clone())
        };
        let repooled = matches!(destination, Destination::Talkgroup(talkgroup)
            if before.pool.contains(&talkgroup) != after.pool.contains(&talkgroup));
        !repooled && group(&self.config.groups) == group(&next.groups)
    }

    /// The second step: takes the new settings.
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

    /// Applies settings. An LMR system that keeps its ID keeps its state.
    pub(super) fn take_settings(&mut self, settings: Settings, metrics: &Metrics) {
        self.identities = Identities::new(&settings.systems);
        self.config.names = settings.names;
        self.config.triggers = settings.triggers;
        self.config.groups = settings.groups;
        let mut earlier = std::mem::take(&mut self.lmrs);
        // A series cannot be removed, so those of systems that are gone stay hidden.
        for lmr in earlier.values() {
            metrics.hide("lmr", &lmr.settings.name, true);
        }
        for settings in settings.systems {
            metrics.hide("lmr", &settings.name, false);
            let mut state = earlier.remove(&settings.id).map(|lmr| lmr.state).unwrap_or_default();
            state.pool.resize(&settings.pool);
            let lmr = Lmr { metrics: LmrMetrics::new(metrics, &settings), settings, state };
            self.lmrs.insert(lmr.settings.id, lmr);
        }
    }
}
