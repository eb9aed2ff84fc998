//! The seeds that every test run plays, and the long run on demand.

use std::{
    ops::Range,
    panic::{self, AssertUnwindSafe},
    sync::atomic::{AtomicU64, Ordering},
    thread,
};

use super::{
    invariants::Invariant,
    planted::Fault,
    trace::{Tally, Trace},
    world::World,
};

/// `FIRST..END` for a long run, or one seed to replay with its trace.
const SEEDS_VARIABLE: &str = "IWF_SIM_SEEDS";
const FIXED_SEEDS: Range<u64> = 0..32;

/// What must really happen, at least once in this many seeds. The rarest need a long run.
const COVERAGE: [(&str, u64); 28] = [
    ("calls by list answered", 8),
    ("calls by criteria answered", 16),
    ("group calls answered", 32),
    ("emergency calls answered", 32),
    ("calls entered again", 64),
    ("calls refused", 16),
    ("calls by radios answered", 4),
    ("radio alarms", 32),
    ("modifications made", 8),
    ("migrations", 2),
    ("migrants redirected", 64),
    ("releases", 2),
    ("floor grants to clients", 1),
    ("floor grants to radios", 1),
    ("floor grants revoked", 64),
    ("radio bursts played", 2),
    ("speech heard by clients", 1),
    ("speech heard by radios", 1),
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
];

/// Plays seeds on every core. Gives what happened in them, and each failure.
fn play(seeds: Range<u64>) -> (Tally, Vec<String>) {
    let next = AtomicU64::new(seeds.start);
    let work = || {
        let (mut tally, mut failures) = (Tally::default(), Vec::new());
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in numbers.take_while(|seed| seeds.contains(seed)) {
            let mut world = World::new(seed, None, None, Trace::Off);
            let failure = match panic::catch_unwind(AssertUnwindSafe(|| world.play_at_random())) {
                Ok(outcome) => outcome.err().map(|violation| violation.to_string()),
                Err(_) => Some("a panic".to_owned()),
            };
            failures.extend(failure.map(|what| format!("{SEEDS_VARIABLE}={seed}: {what}")));
            tally.add(&world.tally);
        }
        (tally, failures)
    };
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
        let (mut tally, mut failures) = (Tally::default(), Vec::new());
        for (counted, failed) in workers.into_iter().map(|worker| worker.join().unwrap()) {
            tally.add(&counted);
            failures.extend(failed);
        }
        (tally, failures)
    })
}

/// Prints every packet, command and plan of a run, with the nodes' own log between them.
fn replay(seed: u64) {
    let log = tracing_subscriber::fmt().without_time().with_ansi(false).with_target(false);
    let _log = tracing::subscriber::set_default(log.with_test_writer().finish());
    if let Err(violation) = World::new(seed, None, None, Trace::Print).play_at_random() {
        panic!("{violation}");
    }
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
    let (tally, failures) = play(seeds.clone());
    let played = seeds.count() as u64;
    println!("{} of {played} seeds pass", played - failures.len() as u64);
    tally.0.iter().for_each(|(what, count)| println!("{count:>10} {what}"));
    assert!(failures.is_empty(), "replay each by its seed:\n{}", failures.join("\n"));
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
        first.iter().zip(second).for_each(|(first, second)| assert_eq!(first, second));
        assert_eq!(first.len(), second.len());
    }
    assert_ne!(runs[0].0[1..], runs[1].0[1..]);
}

/// Some seed must break `invariant` with the fault, and pass without it.
fn assert_caught(fault: Fault, invariant: Invariant) {
    let outcome = |seed, fault| World::new(seed, None, fault, Trace::Off).play_at_random();
    let seed = (0..200)
        .find(|&seed| outcome(seed, Some(fault)).is_err_and(|it| it.invariant == invariant));
    assert_eq!(outcome(seed.expect("a seed that catches it"), None), Ok(()));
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
