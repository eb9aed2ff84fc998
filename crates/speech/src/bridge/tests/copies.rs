//! The same speech on several legs from one host.

use super::*;

fn copies(legs: &[u64], burst: u64, echo: Option<u32>) -> [plan::Route; 1] {
    let legs = legs.iter().copied().map(LegId).collect();
    [route(Source::Copies { legs, burst, echo }, &[], &[ANALOG])]
}

/// Each leg gets its copy a millisecond after the one before. Leg 1 gets only the `first` few.
fn host(packets: &[Rtp], first: usize, own_timestamps: bool) -> Script {
    let script = Script::new((1..=10).map(|id| leg(id, PCMU))).plan(0, []);
    (1..=10).fold(script, |script, id| {
        let copy = |packet: &Rtp| Rtp {
            at: packet.at + id,
            sequence: packet.sequence.wrapping_add(1_000 * id as u16),
            timestamp: packet
                .timestamp
                .wrapping_add(u32::from(own_timestamps) * 1_000_003 * id as u32),
            ..packet.clone()
        };
        let sent = if id == 1 { &packets[..first] } else { packets };
        script.rtp(id, &Vec::from_iter(sent.iter().map(copy)))
    })
}

const ALL: [u64; 10] = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10];

#[test]
fn ten_copies_are_played_once_by_one_transcoder() {
    for own_timestamps in [false, true] {
        let outcome =
            host(&count(0..50, 0), 50, own_timestamps).plan(0, copies(&ALL, 1, None)).run();
        assert_eq!(numbers(&outcome.transmission(ANALOG).frames), Vec::from_iter(0..50));
        assert_eq!((outcome.transcoders, outcome.dropped("duplicate")), (1.0, 0));
    }
}

#[test]
fn another_leg_takes_over_with_no_gap_whether_or_not_the_plan_says_so() {
    for (own_timestamps, noticed) in
        [(false, 502), (false, 515), (false, 900), (true, 502), (true, 515), (true, 900)]
    {
        let script = host(&count(0..50, 0), 25, own_timestamps).plan(0, copies(&ALL, 1, None));
        let heard = script.plan(noticed, copies(&ALL[1..], 1, None)).run().transmission(ANALOG);
        assert_eq!(
            numbers(&heard.frames[..50]),
            Vec::from_iter(0..50),
            "{own_timestamps} {noticed}"
        );
        assert!(heard.is_even());
    }
}

#[test]
fn a_late_floor_taken_and_an_early_floor_idle_clip_nothing() {
    let outcome =
        host(&count(0..50, 0), 50, false).plan(250, copies(&ALL, 1, None)).plan(930, []).run();
    assert_eq!(numbers(&outcome.transmission(ANALOG).frames), Vec::from_iter(0..50));
}

#[test]
fn a_new_burst_repeats_nothing_of_the_old() {
    for own_timestamps in [false, true] {
        let script = host(&count(0..50, 0), 50, own_timestamps).plan(0, copies(&ALL, 1, None));
        let heard = script.plan(505, copies(&ALL, 2, None)).run().transmissions(ANALOG);
        assert_eq!(
            Vec::from_iter(heard.iter().flat_map(|t| numbers(&t.frames))),
            Vec::from_iter(0..50)
        );
    }
}

#[test]
fn the_echo_of_a_local_radio_is_not_played() {
    let next: Vec<_> =
        count(20..40, 400).into_iter().map(|packet| Rtp { ssrc: 8, ..packet }).collect();
    let outcome = host(&[count(0..20, 0), next].concat(), 40, false)
        .plan(200, copies(&ALL, 1, Some(7)))
        .run();
    assert_eq!(numbers(&outcome.transmission(ANALOG).frames), Vec::from_iter(20..40));
}
