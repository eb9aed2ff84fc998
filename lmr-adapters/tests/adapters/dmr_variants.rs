//! Masters, repeaters and bridges differ. What is unambiguous is accepted.

use hmac::{Hmac, Mac};

use crate::{
    bench::*,
    dmr_peer::{ID, start},
};

/// Gives the datagrams with which the gateway answers `bytes`.
fn feed(bench: &mut Bench, bytes: &[u8]) -> Vec<Vec<u8>> {
    bench.sent.clear();
    bench.datagram_in(0, address(1), bytes.to_vec());
    bench.wait(0);
    bench.sent.iter().map(|sent| sent.2.clone()).collect()
}

/// Takes a peer as far as its configuration, which it gives.
fn configure(bench: &mut Bench, ack: &[u8]) -> Vec<u8> {
    feed(bench, b"RPTACKsalt");
    feed(bench, ack).remove(0)
}

#[test]
fn a_master_need_not_name_the_peer_in_its_answers() {
    for ack in [&b"RPTACK"[..], b"RPTACK\0\0\0\0", b"RPTACK\0\x04\xBA\xF1\0\0"] {
        let mut bench = start("peer", "127.0.0.1:1", "");
        configure(&mut bench, ack);
        feed(&mut bench, ack);
        for _ in 0..10 {
            bench.wait(5000);
            feed(&mut bench, b"MSTPONG");
        }
        assert_eq!(bench.take_events(), [Event::LinkUp]);
        feed(&mut bench, b"MSTNAK");
        assert_eq!(bench.events, [Event::LinkDown]);
    }
}

#[test]
fn a_peer_reports_its_frequencies_and_a_refusal_names_them() {
    for (keys, reported) in [
        ("rx_frequency = 431400000\ntx_frequency = 439000000", "431400000439000000"),
        ("tx_frequency = 70200000", "070200000070200000"),
        ("", "000000000000000000"),
    ] {
        let mut bench = start("peer", "127.0.0.1:1", keys);
        let config = configure(&mut bench, b"RPTACK");
        assert_eq!((config.len(), &config[16..34]), (302, reported.as_bytes()));
        feed(&mut bench, &Packet::Nak(ID).encode());
        bench.assert_told("`rx_frequency`");
    }
}

#[test]
fn options_that_are_never_acknowledged_do_not_keep_the_link_down() {
    let waiting = || {
        let mut bench = start("peer", "127.0.0.1:1", "options = 'TS2=9'");
        configure(&mut bench, b"RPTACK");
        let options = feed(&mut bench, b"RPTACK").remove(0);
        bench.wait(2000);
        let again: Vec<_> = bench.sent[1..].iter().map(|sent| &sent.2).collect();
        assert_eq!(again, [&options, &Packet::Ping(ID).encode()]);
        bench
    };
    let mut ignoring = waiting();
    ignoring.ask(address(1), &Packet::Pong(ID));
    assert_eq!(ignoring.events, [Event::LinkUp]);
    ignoring.assert_told("does not acknowledge `options`");

    let mut lossy = waiting();
    lossy.ask(address(1), &Packet::Ack(ID.0));
    lossy.ask(address(1), &Packet::Pong(ID));
    assert_eq!((&lossy.events[..], lossy.notices.len()), (&[Event::LinkUp][..], 0));

    let mut gone = waiting();
    gone.wait(2000);
    assert_eq!(gone.events, []);
    gone.assert_told("does not answer");
}

#[test]
fn a_repeater_that_pings_every_ten_seconds_may_lose_four_pings() {
    let (mut bench, id) = (Bench::master(1, ""), RepeaterId(1));
    bench.wait(50_500);
    assert_eq!(bench.ask(address(1), &Packet::Ping(id)), Some(Packet::Pong(id)));
    bench.wait(60_000);
    assert_eq!(bench.events, [Event::LinkDown]);
}

#[test]
fn a_configuration_may_be_short_or_long_and_a_burst_may_have_a_trailer() {
    for (config_len, burst_len) in [(98, 53), (262, 54), (310, 71)] {
        let (mut bench, id) = (Bench::dmr(""), RepeaterId(1));
        let key = Packet::Key(id, login_hash(bench.challenge(address(1), 1), PASSWORD));
        bench.ask(address(1), &key);
        let mut config = Packet::Config(id, config(Slots::Both, None)).encode();
        config.resize(config_len, b' ');
        assert_eq!(feed(&mut bench, &config), [Packet::Ack(1).encode()]);
        for dmrd in stream(writer(101, group(9)), &ambe(0..18)) {
            let mut burst = Packet::Data(id, dmrd).encode();
            burst.resize(burst_len, 7);
            feed(&mut bench, &burst);
        }
        bench.assert_heard(&[(&ambe(0..18), KeyDownCause::Ended)]);
    }
}

#[test]
fn a_bridge_may_sign_the_signal_quality_too_and_send_from_another_port() {
    let mut bench = start("openbridge", "127.0.0.1:2", "any_source_port = true");
    for dmrd in stream(writer(101, group(9)), &ambe(0..18)) {
        let mut burst = Packet::Data(ID, dmrd).encode();
        let mac = Hmac::<sha1::Sha1>::new_from_slice(PASSWORD.as_bytes()).unwrap();
        burst.extend(mac.chain_update(&burst).finalize().into_bytes());
        bench.datagram_in(0, ([127, 0, 0, 9], 2).into(), burst.clone());
        feed(&mut bench, &burst);
    }
    bench.assert_heard(&[(&ambe(0..18), KeyDownCause::Ended)]);
    bench.assert_told("not from the host of `remote`");
}

#[test]
fn an_alias_has_no_byte_above_ascii_unless_accents_are_asked_for() {
    for (keys, name, shown) in [
        ("", "Zoë Groß", "Zoe Gross"),
        ("", "Łukasz Józef", "Łukasz Jozef"),
        ("", "Север", "Север"),
        ("talker_alias_accents = true", "Zoë Groß", "Zoë Groß"),
    ] {
        let (mut bench, mut talker) = (Bench::master(1, keys), Talker::new(DISPATCHER));
        talker.name = Some(name.into());
        bench.command(Command::Open(A, Channel::new(group(9))));
        bench.say_in(0, A, talker, &ambe(0..150));
        bench.wait(4000);
        let (mut embedded, mut blocks) = (EmbeddedLc::default(), [None; 4]);
        for dmrd in bench.bursts(1) {
            if let BurstKind::Voice(index) = dmrd.kind
                && let Some(LinkControl::Alias(at, text)) = embedded.push(index, &dmrd.burst)
            {
                blocks[usize::from(at)] = Some(text);
            }
        }
        assert_eq!(dmr_homebrew::air::alias_text(&blocks).as_deref(), Some(shown));
    }
}
