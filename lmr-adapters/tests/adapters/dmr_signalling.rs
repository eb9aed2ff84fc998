//! Call alerts, alarms and their acknowledgements.

use crate::bench::*;

const RADIO: RadioId = RadioId(101);
const ALERT: Csbk = Csbk::CallAlert { from: DISPATCHER, to: RADIO };

fn alert(bench: &mut Bench, radio: u32) {
    bench.command(Command::Alert { to: RadioId(radio), from: DISPATCHER });
}

fn blocks(bench: &Bench, site: u32) -> Vec<Csbk> {
    let bursts = bench.bursts(site).into_iter();
    bursts
        .filter(|dmrd| dmrd.kind == BurstKind::Data(DataType::CSBK))
        .map(|dmrd| dmrd.burst.csbk().unwrap())
        .collect()
}

fn signal(bench: &mut Bench, site: u32, csbk: Csbk) {
    let mut writer = writer(RADIO.0, csbk.addresses().1);
    writer.stream = bench.time as u32;
    bench.play_in(0, site, &[writer.csbk(&csbk.preamble(1)), writer.csbk(&csbk)]);
    bench.wait(100);
}

#[test]
fn an_alert_follows_its_preambles_wherever_the_radio_may_be() {
    let mut bench = Bench::master(2, "alert_preambles = 2");
    alert(&mut bench, 101);
    alert(&mut bench, 101);
    bench.wait(1000);
    assert_eq!(
        [blocks(&bench, 1), blocks(&bench, 2)],
        [[ALERT.preamble(2), ALERT.preamble(1), ALERT]; 2]
    );
    assert_eq!(
        bench.timed_bursts(1).iter().map(|(time, _)| *time).collect::<Vec<_>>(),
        [0, 60, 120]
    );
    bench.place(101, 2);
    alert(&mut bench, 101);
    bench.wait(1000);
    assert_eq!([1, 2].map(|site| blocks(&bench, site).len()), [0, 3]);
}

#[test]
fn an_acknowledgement_counts_in_either_order_but_only_after_an_alert() {
    for (from, to) in [(RADIO, DISPATCHER), (DISPATCHER, RADIO)] {
        let mut bench = Bench::master(1, "");
        signal(&mut bench, 1, Csbk::Acknowledgement { from, to });
        assert_eq!(bench.take_events(), [Event::Dropped(DropCause::NotServed)]);
        alert(&mut bench, 101);
        bench.wait(700);
        signal(&mut bench, 1, Csbk::Acknowledgement { from, to });
        assert_eq!(
            bench.events,
            [Event::Heard { radio: RADIO, site: None }, Event::AlertAcknowledged(RADIO)]
        );
    }
}

#[test]
fn a_radios_alert_and_alarm_are_reported_once_and_answered_there() {
    let (dialled, talkgroup) = (RadioId(9), Talkgroup(9));
    for (csbk, event, answer) in [
        (
            Csbk::CallAlert { from: RADIO, to: dialled },
            Event::Alert { from: RADIO, to: dialled },
            Command::Acknowledge { radio: RADIO, dialled },
        ),
        (
            Csbk::EmergencyAlarm { from: RADIO, to: talkgroup },
            Event::EmergencyAlarm(RADIO, talkgroup),
            Command::AcknowledgeAlarm { radio: RADIO, talkgroup },
        ),
    ] {
        let mut bench = Bench::master(2, "");
        signal(&mut bench, 2, csbk);
        signal(&mut bench, 1, csbk);
        let heard = Event::Heard { radio: RADIO, site: None };
        assert_eq!(
            bench.take_events(),
            [heard.clone(), event.clone(), Event::Dropped(DropCause::Duplicate)]
        );
        signal(&mut bench, 2, csbk);
        assert_eq!(bench.events, [heard, event], "the radio's own retry");
        bench.command(answer);
        let answer = Csbk::Acknowledgement { from: dialled, to: RADIO };
        assert_eq!([blocks(&bench, 1), blocks(&bench, 2)], [vec![], vec![answer]]);
    }
}

#[test]
fn speech_waits_unclipped_for_alerts_that_are_under_way() {
    let mut bench = Bench::master(1, "alert_preambles = 3");
    for radio in 101..=102 {
        alert(&mut bench, radio);
    }
    bench.call_in(100, A, Channel::new(group(9)), &ambe(0..18));
    bench.wait(3000);
    assert_eq!(
        (shape(&bench.bursts(1)).as_str(), speech(&bench.bursts(1))),
        ("ccccccccHABCDEFT", ambe(0..18))
    );
}

#[test]
fn an_alert_waits_for_speech_but_not_for_ever() {
    for (seconds, alerts, drops) in [(1, 11, vec![]), (12, 0, vec![DropCause::Busy])] {
        let mut bench = Bench::master(1, "");
        let frames = vec![ambe(0..50); seconds].concat();
        bench.call_in(0, A, Channel::new(group(9)), &frames);
        bench.wait(100);
        alert(&mut bench, 101);
        bench.wait(15_000);
        assert_eq!((speech(&bench.bursts(1)), blocks(&bench, 1).len()), (frames, alerts));
        assert_eq!(bench.drops(), drops);
    }
}

#[test]
fn the_alert_of_an_emergency_call_displaces_normal_speech() {
    let mut bench = Bench::master(1, "alert_preambles = 2");
    bench.call_in(0, A, Channel::new(group(8)), &ambe(0..100));
    bench.wait(130);
    bench.command(Command::Open(B, channel(group(9), Priority::Emergency, &[101])));
    alert(&mut bench, 101);
    bench.wait(3000);
    assert!(shape(&bench.bursts(1)).starts_with("HABTcccHABC"));
    assert_eq!(bench.events[0], Event::Displaced(A));
}
