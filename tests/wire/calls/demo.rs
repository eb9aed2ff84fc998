//! `iwf demo`, from an empty folder.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use iwf_tests::{
    sim::speech::{ALIKE, likeness},
    *,
};

fn run(scenario: &[&str]) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let started = Instant::now();
    let output =
        Command::new(binary()).arg("demo").args(scenario).current_dir(&folder).output().unwrap();
    let ladder = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{ladder}{}", String::from_utf8_lossy(&output.stderr));
    assert!(started.elapsed() < Duration::from_secs(30));
    (folder, ladder)
}

#[track_caller]
fn assert_in_order(ladder: &str, steps: &[&str]) {
    steps.iter().fold(ladder, |rest, step| {
        rest.split_once(step).unwrap_or_else(|| panic!("no {step:?} in its place:\n{ladder}")).1
    });
}

#[test]
fn the_call_leaves_a_recording_for_each_side() {
    let (folder, ladder) = run(&[]);
    assert_in_order(
        &ladder,
        &[
            "INVITE sip:3100101@",
            "Floor Granted",
            "speech (DMR)",
            "Floor Taken by 3100101",
            "Floor Taken by p25-7",
            "BYE",
        ],
    );
    for (side, first) in [
        ("ana", Clip::Engine),
        ("dmr", Clip::Dispatcher),
        ("p25", Clip::Dispatcher),
        ("analog", Clip::Dispatcher),
    ] {
        let file =
            hound::WavReader::open(folder.path().join(format!("iwf-demo/heard-by-{side}.wav")))
                .unwrap();
        let start: Vec<i16> = file.into_samples().take(20_000).map(Result::unwrap).collect();
        assert!(likeness(&narrow(first), &start) >= ALIKE, "{side}");
    }
}

#[test]
fn criteria() {
    assert_in_order(
        &run(&["criteria"]).1,
        &[
            "get-userlist-request",
            "add-participants-request",
            "no_longer_eligible",
            "release-notification",
        ],
    );
}

#[test]
fn modify() {
    assert_in_order(
        &run(&["modify"]).1,
        &["INVITE modify", "INVITE modify [role=fire]", "preconfigured-group-update", "(removed)"],
    );
}

#[test]
fn migration() {
    assert_in_order(
        &run(&["migration"]).1,
        &["(migration)", "INVITE sip:ben@b.example", "302", "INVITE sip:cem@c.example"],
    );
}

#[test]
fn emergency() {
    assert_in_order(
        &run(&["emergency"]).1,
        &["emergency alert", "EMERGENCY", "Floor Taken by 3100101", "alert cancelled"],
    );
}
