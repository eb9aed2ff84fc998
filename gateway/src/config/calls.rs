//! `[calls]`, `[floor]`, `[rights]`, `[location]` and `[criteria]`.

use std::time::Duration;

use iwf_toml::{Keys, ms, secs};
use mcptt_core::{
    criteria::Criteria,
    floor,
    location::Position,
    system::{Policy, Profile, Settings},
    wire::LocationConfiguration,
};

use super::table::Table;
use crate::node::iwf1;

const DAY: Duration = secs(86_400);
const WEEK: Duration = secs(7 * 86_400);
/// A peer that restarts forgets our affiliations and criteria, and does not tell us. They are
/// repeated this often by default, so that it has them again within 30 s.
const REFRESH: Duration = Duration::from_secs(20);

/// The default time between a client's location reports. It is shortened to half of `max_age`, so
/// that a position is renewed before it goes stale.
const REPORT_INTERVAL: Duration = Duration::from_secs(60);
/// The default distance in metres after which a client reports sooner.
const REPORT_DISTANCE: u32 = 200;

pub(super) fn read(root: &Table<'_>, system: &mut Settings, iwf1: &mut iwf1::Settings) {
    let calls = root.table("calls");
    read_policy(&calls, &mut system.policy);
    calls.set_duration("hang_time", ms(100)..=DAY, &mut system.floor.t4);
    read_floor(&root.table("floor"), &mut system.floor);
    read_rights(&root.table("rights"), &mut system.default_profile);

    let location = root.table("location");
    location.set_duration("max_age", secs(1)..=WEEK, &mut system.location.max_age);
    location.set_within("hysteresis_percent", 0..=100, &mut system.location.hysteresis_percent);
    iwf1.clients.location_reports = read_reports(&location, system.location.max_age);
    read_predefined(&root.table("criteria"), system);
}

fn read_reports(table: &Table<'_>, max_age: Duration) -> Option<LocationConfiguration> {
    if table.is_off("report_interval") {
        table.forbid("report_distance", "with report_interval = false");
        return None;
    }
    let mut reports = LocationConfiguration::new(REPORT_INTERVAL.min(max_age / 2));
    table.set_duration("report_interval", secs(1)..=DAY, &mut reports.interval);
    if reports.interval >= max_age {
        table.warning(
            "report_interval",
            "is not under max_age, so positions go stale between reports",
        );
    }
    let metres = table.within("report_distance", 0..=100_000).unwrap_or(REPORT_DISTANCE);
    reports.distance = (metres > 0).then_some(metres);
    Some(reports)
}

fn read_predefined(table: &Table<'_>, system: &mut Settings) {
    let named: Vec<(_, Criteria)> =
        table.accept_all().into_iter().filter_map(|name| Some((name, table.get(name)?))).collect();
    system.predefined_criteria =
        named.iter().map(|(name, criteria)| (name.to_lowercase(), criteria.clone())).collect();
    // One may refer to another, so they are checked only when all are known.
    for (name, criteria) in named {
        check_criteria(table, name, &criteria, system);
    }
}

/// Reports criteria whose pre-defined names cannot be resolved.
pub(super) fn check_criteria(table: &Table<'_>, key: &str, criteria: &Criteria, system: &Settings) {
    // Any position will do in place of the caller's, which is known only in a call.
    if let Err(error) = criteria.resolve(&system.predefined_criteria, Position::new(0.0, 0.0)) {
        table.error(key, error);
    }
}

fn read_policy(table: &Table<'_>, policy: &mut Policy) {
    table.set_within("max_participants", 1..=10_000, &mut policy.max_participants);
    table.set_duration("answer_timeout", ms(100)..=secs(170), &mut policy.answer_timeout);
    table.set_duration("max_duration", secs(1)..=WEEK, &mut policy.max_duration);
    table.set_duration(
        "max_emergency_duration",
        secs(1)..=WEEK,
        &mut policy.max_emergency_duration,
    );
    table.set_duration("userlist_timeout", ms(100)..=secs(30), &mut policy.userlist_timeout);
    table.set_duration("migration_timeout", ms(100)..=DAY, &mut policy.migration_timeout);
    table.set_duration("migration_retry", ms(100)..=DAY, &mut policy.migration_retry);
    (policy.affiliation_refresh, policy.criteria_refresh) = (REFRESH, REFRESH);
    table.set_duration("affiliation_refresh", ms(100)..=DAY, &mut policy.affiliation_refresh);
    // Standing groups have a shorter default, but follow the key if it is set.
    if table.has("affiliation_refresh") {
        policy.proxy_affiliation_refresh = policy.affiliation_refresh;
    }
    policy.confirms_alerts = true;
    table.set_duration("criteria_refresh", ms(100)..=DAY, &mut policy.criteria_refresh);
    table.set("abandon_without_required", &mut policy.abandon_without_required);
    table.set("notify_of_lmr_users", &mut policy.notify_of_lmr_users);

    let release = table.table("release_on");
    release.set("hang_time", &mut policy.release_on_hang_time);
    release.set("last_participant", &mut policy.release_on_last_participant);
    release.set("second_last_participant", &mut policy.release_on_second_last_participant);
    release.set("initiator_leaving", &mut policy.release_on_initiator_leaving);
    release.set("fewer_participants_than", &mut policy.min_participants);
}

/// Reads the timers and counters of TS 24.380 clause 11.
fn read_floor(table: &Table<'_>, floor: &mut floor::Settings) {
    for (key, timer) in [
        ("t1", &mut floor.t1),
        ("t2", &mut floor.t2),
        ("t3", &mut floor.t3),
        ("t7", &mut floor.t7),
        ("t8", &mut floor.t8),
        ("t20", &mut floor.t20),
        ("t100", &mut floor.t100),
        ("t101", &mut floor.t101),
        ("t103", &mut floor.t103),
        ("t132", &mut floor.t132),
    ] {
        // Speech is reported every 200 ms, so a shorter T1 or T103 would expire in mid-word.
        table.set_duration(key, ms(300)..=secs(3600), timer);
    }
    table.set_within("c7", 1..=100, &mut floor.c7);
    table.set_within("c20", 1..=100, &mut floor.c20);
    table.set_within("attempts", 1..=100, &mut floor.attempts);
    table.set_within("queue_length", 0..=250, &mut floor.queue_length);
    table.set("pre_emptive_priority", &mut floor.pre_emptive_priority);
}

/// Reads `[rights]`, or the `rights` of one user over a copy of the default profile.
pub(super) fn read_rights(table: &Table<'_>, profile: &mut Profile) {
    table.set("initiate", &mut profile.may_initiate);
    table.set("participate", &mut profile.may_participate);
    table.set("emergency", &mut profile.may_declare_emergency);
    table.set("release", &mut profile.may_release);
    table.set("modify", &mut profile.may_modify);
    table.set("subscribe", &mut profile.may_subscribe);
    table.set("migrate", &mut profile.may_migrate);
    table.set("share_location", &mut profile.shares_location);
    table.set("floor_priority", &mut profile.floor_priority);
    table.set("call_priority", &mut profile.call_priority);
}
