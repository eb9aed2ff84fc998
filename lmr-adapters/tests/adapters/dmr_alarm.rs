//! An emergency alarm is heard, and acknowledged, whatever has the slot.

use crate::bench::*;

const RADIO: RadioId = RadioId(101);
const ALARM: Csbk = Csbk::EmergencyAlarm { from: RADIO, to: Talkgroup(9) };
const ACKNOWLEDGE: Command = Command::AcknowledgeAlarm { radio: RADIO, talkgroup: Talkgroup(9) };

fn acknowledgement_times(bench: &Bench) -> Vec<u64> {
    let wanted = Some(Csbk::Acknowledgement { from: RadioId(9), to: RADIO });
    let bursts = bench.timed_bursts(1).into_iter();
    bursts.filter(|(_, dmrd)| dmrd.burst.csbk() == wanted).map(|(time, _)| time).collect()
}

#[test]
fn each_repeat_is_reported_even_within_other_streams() {
    let mut bench = Bench::master(1, "");
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..250));
    bench.play_in(10, 1, &stream(writer(102, group(8)), &ambe(0..240)));
    bench.wait(100);
    let ids = [bench.bursts(1)[0].stream, writer(102, group(8)).stream, 7, 7];
    for (at, stream) in (0..).zip(ids) {
        bench.play_in(at * 1100, 1, &[Dmrd { stream, ..writer(101, group(9)).csbk(&ALARM) }]);
    }
    bench.wait(6000);
    let alarm = Event::EmergencyAlarm(RADIO, Talkgroup(9));
    assert_eq!(bench.events.iter().filter(|event| **event == alarm).count(), 4);
    bench.assert_heard(&[(&ambe(0..240), KeyDownCause::Ended)]);
}

#[test]
fn the_acknowledgement_goes_between_two_superframes_of_the_gateways_speech_and_again_after_it() {
    for priority in [Priority::Normal, Priority::Emergency] {
        let mut bench = Bench::master(1, "");
        bench.call_in(0, A, channel(group(9), priority, &[]), &ambe(0..100));
        bench.command_in(200, ACKNOWLEDGE);
        bench.wait(3000);
        assert_eq!(shape(&bench.bursts(1)), format!("HABCDEFc{}Tc", "ABCDEF".repeat(5)));
        assert_eq!(
            (acknowledgement_times(&bench).len(), speech(&bench.bursts(1))),
            (2, ambe(0..100))
        );
        assert_eq!(bench.events, []);
    }
}

#[test]
fn beside_a_talking_radio_it_is_sent_at_once_and_again_when_the_slot_is_free() {
    let mut bench = Bench::master(1, "");
    bench.play_in(0, 1, &stream(writer(101, group(9)), &vec![ambe(0..150); 5].concat()));
    bench.command_in(120, ACKNOWLEDGE);
    bench.wait(20_000);
    assert_eq!(acknowledgement_times(&bench), [120, 251 * 60]);
}
