//! `[calls]`, `[floor]`, `[rights]`, `[location]` and `[criteria]`.

use std::time::Duration;

use mcptt_core::{
    criteria::Criteria,
    floor,
    location::Position,
    system::{Policy, Profile, Settings},
    wire::LocationConfiguration,
};

use super::table::Table;
use crate::node::iwf1;

const SECOND: u64 = 1000;
const DAY: u64 = 86_400 * SECOND;
/// What a peer has lost without a trace is repeated this often, so it is mended within 30 s.
const REFRESH: Duration = Duration::from_secs(20);

/// Between a client's location reports, unless its position would be stale by then.
const REPORT_INTERVAL: Duration = Duration::from_secs(60);
/// In metres.
const REPORT_DISTANCE: u32 = 200;

pub(super) fn read(root: &Table<'_>, system: &mut Settings, iwf1: &mut iwf1::Settings) {
    let calls = root.table("calls");
    read_policy(&calls, &mut system.policy);
    calls.set_duration("hang_time", 100..=DAY, &mut system.floor.t4);
    read_floor(&root.table("floor"), &mut system.floor);
    read_rights(&root.table("rights"), &mut system.default_profile);

    let location = root.table("location");
    location.set_duration("max_age", SECOND..=7 * DAY, &mut system.location.max_age);
    location.set_within("hysteresis_percent", 0..=100, &mut system.location.hysteresis_percent);
    iwf1.location_reports = read_reports(&location, system.location.max_age);
    read_predefined(&root.table("criteria"), system);
}

fn read_reports(table: &Table<'_>, max_age: Duration) -> Option<LocationConfiguration> {
    if table.peek("report_interval") == Some(false.into()) {
        table.get::<bool>("report_interval");
        table.forbid("report_distance", "with report_interval = false");
        return None;
    }
    let mut reports = LocationConfiguration::new(REPORT_INTERVAL.min(max_age / 2));
    table.set_duration("report_interval", SECOND..=DAY, &mut reports.interval);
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
        table.keys().into_iter().filter_map(|name| Some((name, table.get(name)?))).collect();
    system.predefined_criteria =
        named.iter().map(|(name, criteria)| (name.to_lowercase(), criteria.clone())).collect();
    for (name, criteria) in named {
        check_criteria(table, name, &criteria, system);
    }
}

pub(super) fn check_criteria(table: &Table<'_>, key: &str, criteria: &Criteria, system: &Settings) {
    if let Err(error) = criteria.resolve(&system.predefined_criteria, Position::new(0.0, 0.0)) {
        table.error(key, error);
    }
}

fn read_policy(table: &Table<'_>, policy: &mut Policy) {
    table.set_within("max_participants", 1..=10_000, &mut policy.max_participants);
    table.set_duration("answer_timeout", 100..=170 * SECOND, &mut policy.answer_timeout);
    table.set_duration("max_duration", SECOND..=7 * DAY, &mut policy.max_duration);
    table.set_duration(
        "max_emergency_duration",
        SECOND..=7 * DAY,
        &mut policy.max_emergency_duration,
    );
    table.set_duration("userlist_timeout", 100..=30 * SECOND, &mut policy.userlist_timeout);
    table.set_duration("migration_timeout", 100..=DAY, &mut policy.migration_timeout);
    table.set_duration("migration_retry", 100..=DAY, &mut policy.migration_retry);
    (policy.affiliation_refresh, policy.criteria_refresh) = (REFRESH, REFRESH);
    table.set_duration("affiliation_refresh", 100..=DAY, &mut policy.affiliation_refresh);
    if table.has("affiliation_refresh") {
        policy.proxy_affiliation_refresh = policy.affiliation_refresh;
    }
    policy.confirms_alerts = true;
    table.set_duration("criteria_refresh", 100..=DAY, &mut policy.criteria_refresh);
    table.set("abandon_without_required", &mut policy.abandon_without_required);
    table.set("notify_of_lmr_users", &mut policy.notify_of_lmr_users);

    let release = table.table("release_on");
    release.set("hang_time", &mut policy.release_on_hang_time);
    release.set("last_participant", &mut policy.release_on_last_participant);
    release.set("second_last_participant", &mut policy.release_on_second_last_participant);
    release.set("initiator_leaving", &mut policy.release_on_initiator_leaving);
    release.set("fewer_participants_than", &mut policy.min_participants);
}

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
        table.set_duration(key, 300..=3600 * SECOND, timer);
    }
    table.set_within("c7", 1..=100, &mut floor.c7);
    table.set_within("c20", 1..=100, &mut floor.c20);
    table.set_within("attempts", 1..=100, &mut floor.attempts);
    table.set_within("queue_length", 0..=250, &mut floor.queue_length);
    table.set("pre_emptive_priority", &mut floor.pre_emptive_priority);
}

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
