//! RTCP reports and keep-alives. Packets are laid out and read by the figures of RFC 3550 6.4.

use super::*;

const RTCP_PORT: u64 = 50;
const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

fn reporting(id: u64) -> RtpLeg {
    RtpLeg { rtcp: Rtcp::At(party(RTCP_PORT)), floor: Some(party(60)), ..leg(id, PCMU) }
}

fn packet(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// With one block, about `ssrc`.
pub(super) fn receiver_report(ssrc: u32, lost: i32, last_report: u32, delay: u32) -> Vec<u8> {
    packet(&[0x81C9_0007, 99, ssrc, lost as u32 & 0xFF_FFFF, 0, 0, last_report, delay])
}

fn word(packet: &[u8], index: usize) -> u32 {
    u32::from_be_bytes(packet.as_chunks().0[index])
}

impl Script {
    fn rtcp(mut self, at: u64, leg: u64, from: u64, bytes: Vec<u8>) -> Self {
        self.inputs.push((at, Input::Rtcp(LegId(leg), party(from), bytes)));
        self
    }

    fn run_until(mut self, end: u64) -> Outcome {
        self.end = end;
        self.run()
    }
}

impl Outcome {
    /// When each report or keep-alive left this port of the leg, where to, and what it was.
    fn controls(&self, id: u64, kind: PortKind) -> Vec<(u64, SocketAddr, &Bytes)> {
        let controls = self.outputs.iter().filter_map(|(at, output)| match output {
            Output::Control { leg, port, to, packet } if (leg.0, *port) == (id, kind) => {
                Some((*at, *to, packet))
            }
            _ => None,
        });
        controls.collect()
    }
}

/// Leg 1 talks to leg 2 for four seconds.
fn call() -> Script {
    let script = Script::new([reporting(1), reporting(2)]);
    script.plan(0, [route(from_leg(1), &[2], &[])]).rtp(1, &count(0..200, 0))
}

#[test]
fn an_idle_leg_is_sent_a_report_about_every_five_seconds_even_on_hold() {
    let muxed = RtpLeg { rtcp: Rtcp::Muxed, remote: None, ..leg(2, PCMU) };
    let outcome = Script::new([reporting(1), muxed]).plan(0, []).run_until(100_000);
    for (id, port, party) in
        [(1, PortKind::Rtcp, party(RTCP_PORT)), (2, PortKind::Speech, party(2))]
    {
        let reports = outcome.controls(id, port);
        assert!(reports[0].0 <= 3750 && (17..=24).contains(&reports.len()), "{}", reports.len());
        assert!(reports.array_windows().all(|[a, b]| (2500..=7501).contains(&(b.0 - a.0))));
        for (_, to, report) in reports {
            // An empty receiver report, and a CNAME of 24 characters for the same SSRC.
            assert_eq!((to, word(report, 0), word(report, 2)), (party, 0x80C9_0001, 0x81CA_0008));
            assert_eq!((word(report, 1), &report[16..18]), (word(report, 3), &[1, 24][..]));
        }
    }
    assert!(outcome.controls(1, PortKind::Speech).is_empty());
    assert!(outcome.controls(1, PortKind::Floor).is_empty());
}

#[test]
fn keep_alives_go_where_no_report_does() {
    for (keep_alive, rtcp) in [(true, Rtcp::At(party(RTCP_PORT))), (false, Rtcp::Off)] {
        let mut script = Script::new([RtpLeg { rtcp, ..reporting(1) }]).plan(0, []);
        script.settings.keep_alive = keep_alive;
        let outcome = script.run_until(100_000);
        let [speech, floor] = [PortKind::Speech, PortKind::Floor].map(|it| outcome.controls(1, it));
        assert!(speech.len() >= 6 && speech.array_windows().all(|[a, b]| b.0 - a.0 <= 15_001));
        assert!(speech.iter().all(|(_, to, rtp)| (*to, rtp.len(), rtp[1]) == (party(1), 12, 20)));
        assert_eq!(floor.len(), if keep_alive { speech.len() } else { 0 });
        assert!(floor.iter().all(|(_, to, rtcp)| (*to, rtcp[1]) == (party(60), RECEIVER_REPORT)));
        assert_eq!(outcome.controls(1, PortKind::Rtcp).is_empty(), rtcp == Rtcp::Off);
    }
}

#[test]
fn a_listener_is_told_what_it_was_sent() {
    let outcome = call().run_until(40_000);
    let (heard, reports) = (outcome.packets(2), outcome.controls(2, PortKind::Rtcp));
    for &(at, _, report) in reports.iter().filter(|(.., report)| report[1] == SENDER_REPORT) {
        let sent = heard.iter().filter(|packet| packet.at <= at).count() as u32;
        assert_eq!([1, 5, 6].map(|n| word(report, n)), [7, sent, 160 * sent]);
        assert_eq!(u64::from(word(report, 2)), 2_208_988_800 + at / 1000);
        assert!(word(report, 4).wrapping_sub(heard[0].timestamp).abs_diff(8 * at as u32) <= 1);
    }
    let after: Vec<_> = reports.iter().filter(|it| it.0 > 4000).map(|it| it.2[1]).collect();
    assert_eq!(after[..3], [SENDER_REPORT, SENDER_REPORT, RECEIVER_REPORT]);
}

#[test]
fn a_talker_is_told_what_was_lost_and_how_unevenly_the_rest_came() {
    let mut said = count(0..50, 0);
    for packet in said.iter_mut().skip(1).step_by(2) {
        packet.at += 10;
    }
    said.drain(10..15);
    let sender_report = packet(&[0x80C8_0006, 7, 0x1111_2222, 0x3333_4444, 0, 0, 0]);
    let script = Script::new([reporting(1)]).plan(0, []).rtp(1, &said);
    let outcome = script.rtcp(500, 1, RTCP_PORT, sender_report).run_until(20_000);
    let reports = outcome.controls(1, PortKind::Rtcp);
    let (at, _, report) = reports[0];
    // 5 of 50 are 25 in 256, and the sequence numbers have wrapped once.
    assert_eq!([2, 3, 4, 6].map(|n| word(report, n)), [7, 25 << 24 | 5, 65_536 + 29, 0x2222_3333]);
    assert!((70..=80).contains(&word(report, 5)), "nearly 10 ms, not {}", word(report, 5));
    assert!(u64::from(word(report, 7)).abs_diff((at - 500) * 65_536 / 1000) <= 1);
    assert_eq!(word(reports[1].2, 0), 0x80C9_0001, "nothing more was heard");
}

#[test]
fn what_a_listener_reports_goes_into_the_metrics() {
    let first = call().run_until(5000);
    let (sent_at, _, sender_report) = first.controls(2, PortKind::Rtcp)[0];
    let ntp = word(sender_report, 2) << 16 | word(sender_report, 3) >> 16;
    let outcome = call()
        .rtcp(sent_at + 1080, 2, RTCP_PORT, receiver_report(7, 3, ntp, 65_536))
        .rtcp(6000, 2, RTCP_PORT, receiver_report(7, -2, 0, 0))
        .rtcp(6100, 2, RTCP_PORT, receiver_report(7, 5, ntp, 1 << 30))
        // About another stream, from a stranger, and cut short.
        .rtcp(6200, 2, RTCP_PORT, receiver_report(8, 50, ntp, 0))
        .rtcp(6300, 2, 9, receiver_report(7, 50, ntp, 0))
        .rtcp(6400, 2, RTCP_PORT, receiver_report(7, 50, ntp, 0)[..28].to_vec())
        .run();
    assert_eq!(outcome.metric("iwf_rtcp_packets_lost_total"), 5.0);
    assert_eq!(outcome.metric("iwf_rtcp_round_trip_seconds_count"), 1.0);
    assert!((outcome.metric("iwf_rtcp_round_trip_seconds_sum") - 0.08).abs() < 0.001);
    assert_eq!(outcome.metric("iwf_rtcp_packets_total{direction=\"received\"}"), 4.0);
    assert_eq!(outcome.metric("iwf_rtcp_dropped_total"), 2.0);
}

#[test]
fn the_numbers_of_another_talker_are_not_counted_as_lost() {
    let other: Vec<_> = count(0..30, 5000).into_iter().map(|it| Rtp { ssrc: 8, ..it }).collect();
    let script = call().rtp(1, &other).rtp(1, &count(0..10, 7000));
    let lost = |reported| {
        let script = Script { inputs: script.inputs.clone(), ..Script::new(script.legs.clone()) };
        let outcome = script.rtcp(8000, 2, RTCP_PORT, receiver_report(7, reported, 0, 0)).run();
        outcome.metric("iwf_rtcp_packets_lost_total")
    };
    assert_eq!([30, 32, 1_000_000].map(lost), [0.0, 2.0, 210.0]);
}
