//! The seeds that every test run plays, and the long run on demand.

use std::{
    collections::BTreeMap,
    ops::Range,
    panic::{self, AssertUnwindSafe},
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    thread,
    time::Instant,
};

use super::{
    invariants::{Invariant, Violation},
    planted::Fault,
    trace::{Tally, Trace},
    world::World,
};

/// With the value `safety`, the liveness invariants fail no test. The runs are the same.
const INVARIANTS_VARIABLE: &str = "IWF_SIM_INVARIANTS";
/// `FIRST..END` for a long run, or one seed to replay with its trace.
const SEEDS_VARIABLE: &str = "IWF_SIM_SEEDS";
const FIXED_SEEDS: Range<u64> = 0..32;
/// A long run says how far it is after every so many seeds.
const PROGRESS_INTERVAL: u64 = 1000;

/// What must really happen, at least once in this many seeds. The rarest need a long run.
const COVERAGE: &[(&str, u64)] = &[
    ("calls by list answered", 8),
    ("calls by criteria answered", 16),
    ("calls by place answered", 16),
    ("private calls answered by clients", 32),
    ("private calls answered by radios", 32),
    ("private calls by radios", 16),
    ("group calls answered", 32),
    ("emergency calls answered", 32),
    ("calls entered again", 64),
    ("calls refused", 16),
    ("calls by radios answered", 4),
    ("calls left or declined", 2),
    ("radio alarms", 4),
    ("alarms acknowledged", 8),
    ("emergencies in mid-speech", 16),
    ("positions of clients", 4),
    ("positions of radios", 4),
    ("reloads", 2),
    ("adapters replaced by a reload", 32),
    ("modifications made", 8),
    ("migrations", 2),
    ("migrants redirected", 64),
    ("releases", 2),
    ("floor grants to clients", 1),
    ("floor grants to radios", 1),
    ("floor grants revoked", 64),
    ("radio bursts played", 2),
    ("speech heard by clients", 1),
    ("transmissions heard at sites", 1),
    ("radio datagrams lost", 1),
    ("radio link outages", 16),
    ("adapter failures", 32),
    ("talkgroups leased", 1),
    ("packets lost", 1),
    ("packets duplicated", 1),
    ("partitions", 8),
    ("node restarts", 16),
    ("client restarts", 32),
    ("SIP requests answered", 1),
    ("participants agreed on", 4),
    ("clients and radios agreed on", 2),
    ("matches agreed on", 2),
    ("members expected", 2),
    ("radios probed", 1),
    ("patched talkgroups probed", 1),
    ("lone key-ups listened for", 8),
];

/// Keeps the violations of those invariants that the environment asks for.
pub(super) fn selected(mut violations: Vec<Violation>) -> Vec<Violation> {
    match std::env::var(INVARIANTS_VARIABLE).as_deref() {
        Ok("safety") => violations.retain(|violation| !violation.invariant.is_liveness()),
        Ok(other) => panic!("{INVARIANTS_VARIABLE} is {other:?}, and can only be \"safety\""),
        Err(_) => {}
    }
    violations
}

#[derive(Default)]
struct Results {
    played: u64,
    failed: Vec<u64>,
    /// How many seeds broke each invariant.
    broken: BTreeMap<Invariant, u64>,
    tally: Tally,
}

/// Plays seeds on every core, and prints each failure as it happens.
fn play(seeds: &Range<u64>) -> Results {
    let (next, results) = (AtomicU64::new(seeds.start), Mutex::new(Results::default()));
    let started = Instant::now();
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in numbers.take_while(|seed| seeds.contains(seed)) {
            let mut world = World::new(seed, None, None, Trace::Off);
            let outcome = panic::catch_unwind(AssertUnwindSafe(|| world.play_at_random()));
            let (outcome, mut results) = (outcome.map(selected), results.lock().unwrap());
            if !outcome.as_ref().is_ok_and(Vec::is_empty) {
                results.failed.push(seed);
            }
            if outcome.is_err() {
                println!("{SEEDS_VARIABLE}={seed}: a panic");
            }
            for violation in outcome.unwrap_or_default() {
                println!("{SEEDS_VARIABLE}={seed}: {violation}");
                *results.broken.entry(violation.invariant).or_default() += 1;
            }
            results.tally.add(&world.tally);
            results.played += 1;
            if results.played % PROGRESS_INTERVAL == 0 {
                let (played, failed) = (results.played, results.failed.len());
                println!("{played} seeds in {} s, {failed} failed", started.elapsed().as_secs());
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    results.into_inner().unwrap()
}

/// Prints every packet, command and plan of a run, with the nodes' own log between them.
fn replay(seed: u64) {
    let log = tracing_subscriber::fmt().without_time().with_ansi(false).with_target(false);
    let _log = tracing::subscriber::set_default(log.with_test_writer().finish());
    let violations = selected(World::new(seed, None, None, Trace::Print).play_at_random());
    let lines: Vec<_> = violations.iter().map(ToString::to_string).collect();
    assert!(violations.is_empty(), "{}", lines.join("\n"));
}

#[test]
fn seeds_keep_every_invariant() {
    let number = |text: &str| text.parse().expect("a seed, or FIRST..END");
    let seeds = match std::env::var(SEEDS_VARIABLE) {
        Ok(text) => match text.split_once("..") {
            Some((first, end)) => number(first)..number(end),
            None => return replay(number(&text)),
        },
        Err(_) => FIXED_SEEDS,
    };
    let Results { played, mut failed, broken, tally } = play(&seeds);
    for (what, count) in &tally.0 {
        println!("{count:>10} {what}");
    }
    for (invariant, count) in broken {
        println!("{count:>10} seeds break {invariant:?}");
    }
    println!("{} of {played} seeds pass", played - failed.len() as u64);
    failed.sort_unstable();
    failed.truncate(20);
    assert!(failed.is_empty(), "replay each by its seed; the first are {failed:?}");
    for (what, seeds) in COVERAGE {
        assert!(tally.of(what) >= played / seeds, "too few {what}: {}", tally.of(what));
    }
}

#[test]
fn a_seed_gives_the_same_run_byte_for_byte() {
    let run = |seed| {
        let mut world = World::new(seed, None, None, Trace::Keep(Vec::new()));
        _ = world.play_at_random();
        let Trace::Keep(lines) = world.trace else { unreachable!() };
        lines
    };
    let runs = [1, 2, 3].map(|seed| (run(seed), run(seed)));
    for (first, second) in &runs {
        assert!(first.len() > 200);
        for (first, second) in first.iter().zip(second) {
            assert_eq!(first, second);
        }
        assert_eq!(first.len(), second.len());
    }
    assert_ne!(runs[0].0[1..], runs[1].0[1..]);
}

/// Some seed must break `invariant` with the fault, and keep it and be safe without.
fn assert_caught(fault: Fault, invariant: Invariant) {
    let broken = |seed, fault| -> Vec<_> {
        let violations = World::new(seed, None, fault, Trace::Off).play_at_random();
        violations.iter().map(|violation| violation.invariant).collect()
    };
    let is_caught = |seed| {
        broken(seed, Some(fault)).contains(&invariant)
            && broken(seed, None).iter().all(|other| other.is_liveness() && *other != invariant)
    };
    assert!((0..200).any(is_caught), "no seed catches it");
}

#[test]
fn a_second_floor_holder_is_caught() {
    assert_caught(Fault::EveryoneIsGranted, Invariant::OneFloorHolder);
}

#[test]
fn speech_to_another_call_is_caught() {
    assert_caught(Fault::CallsAreMixed, Invariant::OnlyMembersHear);
}

#[test]
fn a_talkgroup_that_is_leased_twice_is_caught() {
    assert_caught(Fault::ChannelsStayOpen, Invariant::OneCallOnATalkgroup);
}

#[test]
fn an_unanswered_request_is_caught() {
    assert_caught(Fault::ByeIsNotAnswered, Invariant::EveryRequestAnswered);
}

#[test]
fn a_partner_that_disagrees_is_caught() {
    assert_caught(Fault::PartnersMissUpgrades, Invariant::Agreement);
}

#[test]
fn a_leaked_port_is_caught() {
    assert_caught(Fault::PortsAreKept, Invariant::AllGone);
}

#[test]
fn a_member_who_is_left_out_is_caught() {
    assert_caught(Fault::CrewsAreNotInvited, Invariant::Membership);
}

#[test]
fn an_invitation_to_someone_who_left_is_caught() {
    assert_caught(Fault::LeavingLooksLikeMigration, Invariant::LeftAlone);
}

#[test]
fn a_radio_that_hears_nothing_is_caught() {
    assert_caught(Fault::CopiesAreNotPlayed, Invariant::RadiosReached);
}

#[test]
fn a_key_up_that_stays_on_its_site_is_caught() {
    assert_caught(Fault::RadiosAreNotRelayed, Invariant::KeyUpHeard);
}

#[test]
fn an_acknowledged_alarm_that_reached_nobody_is_caught() {
    assert_caught(Fault::AlarmsGoNowhere, Invariant::AlarmReachedSomeone);
}

#[test]
fn an_unacknowledged_alarm_is_caught() {
    assert_caught(Fault::AlarmsAreNotAcknowledged, Invariant::AlarmAcknowledged);
}
