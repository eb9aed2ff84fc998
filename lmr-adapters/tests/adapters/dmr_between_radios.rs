//! Call alerts, radio checks and call requests: answered here, or carried to another repeater.

use crate::bench::*;

const CALLER: RadioId = RadioId(101);
const CALLED: RadioId = RadioId(202);

/// Each request, how it is reported, and its answer.
fn exchanges() -> [(Csbk, Event, Csbk); 3] {
    let (from, to) = (CALLER, CALLED);
    let query = |query| Event::Query { from, to, query };
    [
        (
            Csbk::CallAlert { from, to },
            Event::Alert { from, to },
            Csbk::Acknowledgement { from: to, to: from },
        ),
        (
            Csbk::RadioCheck { from, to },
            query(Query::RadioCheck),
            Csbk::RadioCheckAnswer { from: to, to: from },
        ),
        (
            Csbk::CallRequest { from, to },
            query(Query::PrivateCall),
            Csbk::CallAnswer { from: to, to: from },
        ),
    ]
}

/// `csbk` with something in its third byte that the gateway does not read.
fn with_vendor_byte(csbk: Csbk) -> [u8; 12] {
    let mut block = csbk.encode();
    block[2] = 0x1F;
    let crc = crc::Crc::<u16>::new(&crc::CRC_16_GSM).checksum(&block[..10]) ^ 0xA5A5;
    block[10..].copy_from_slice(&crc.to_be_bytes());
    block
}

fn send(bench: &mut Bench, site: u32, csbk: Csbk) {
    let (from, to) = csbk.addresses();
    bench.play_in(0, site, &[writer(from.0, to).data(DataType::CSBK, &with_vendor_byte(csbk))]);
    bench.wait(0);
}

fn blocks(bench: &Bench, site: u32) -> Vec<[u8; 12]> {
    bench.bursts(site).iter().map(|dmrd| dmrd.burst.payload()).collect()
}

#[test]
fn the_gateway_answers_each_request_in_kind_and_at_once() {
    for (request, event, answer) in exchanges() {
        let mut bench = Bench::master(2, "");
        send(&mut bench, 1, request);
        assert_eq!(bench.events, [Event::Heard { radio: CALLER, site: None }, event]);
        bench.command(Command::Acknowledge { radio: CALLER, dialled: CALLED });
        assert_eq!([1, 2].map(|site| blocks(&bench, site)), [vec![answer.encode()], vec![]]);
    }
}

#[test]
fn a_request_and_its_answer_cross_bit_for_bit_and_return_to_no_site() {
    let refusal = Csbk::Refusal { from: CALLED, to: CALLER };
    let reversed = Csbk::Acknowledgement { from: CALLER, to: CALLED };
    let [alert, check, call] = exchanges().map(|(request, _, answer)| (request, answer));
    for (request, answer) in [alert, check, call, (call.0, refusal), (alert.0, reversed)] {
        let mut bench = Bench::master(3, "alert_preambles = 1");
        send(&mut bench, 1, request);
        bench.command(Command::Forward { to: CALLED, from: CALLER });
        bench.wait(200);
        let train = vec![request.preamble(1).encode(), with_vendor_byte(request)];
        assert_eq!([1, 2, 3].map(|site| blocks(&bench, site)), [vec![], train.clone(), train]);

        bench.clear();
        send(&mut bench, 2, answer);
        bench.wait(200);
        assert_eq!(
            [1, 2, 3].map(|site| blocks(&bench, site)),
            [vec![with_vendor_byte(answer)], vec![], vec![]]
        );
        // It must not pass for the acknowledgement of an alert that the gateway has sent.
        assert_eq!(bench.events, [Event::Heard { radio: CALLED, site: None }]);
    }
}

#[test]
fn nothing_is_sent_for_two_radios_at_one_repeater() {
    let [(request, _, answer), ..] = exchanges();
    let mut bench = Bench::master(2, "");
    bench.place(CALLED.0, 1);
    send(&mut bench, 1, request);
    bench.command(Command::Forward { to: CALLED, from: CALLER });
    send(&mut bench, 1, answer);
    bench.wait(1000);
    assert_eq!((bench.sent.len(), bench.drops()), (0, vec![]));
}

#[test]
fn an_answer_crosses_only_if_its_request_has() {
    let [(request, _, answer), ..] = exchanges();
    let mut bench = Bench::master(2, "");
    send(&mut bench, 1, request);
    send(&mut bench, 2, answer);
    bench.wait(1000);
    assert_eq!((bench.sent.len(), bench.drops()), (0, vec![DropCause::NotServed]));
}
