//! Whatever is refused or ignored, the operator is told who sent it and how to mend that.

use crate::{
    bench::*,
    dmr_peer::{ID, start},
};

fn assert_mend(bench: &mut Bench, from: u32, datagram: &[u8], mend: &str) {
    bench.datagram_in(0, address(from), datagram.to_vec());
    bench.wait(0);
    let notice = bench.assert_told(mend);
    assert_eq!((notice.subject.address, notice.reason.is_fault), (Some(address(from)), true));
}

#[test]
fn a_master_says_what_an_unknown_sender_is() {
    let (mut bench, id) = (Bench::master(1, "repeaters = [1]"), RepeaterId(2));
    let header = writer(101, group(9)).header();
    let hello = [&b"DMRC\0\0\0\x02"[..], &[b' '; 111]].concat();
    for (datagram, mend) in [
        (hello, "DMRGateway between"),
        (b"DTCL\0\0\0\x02".to_vec(), "TrunkingEnabled=0"),
        (header.sign(id, PASSWORD), "role = \"openbridge\""),
        (b"USRP".repeat(8), "kind = \"usrp\""),
        (b"RPTL\0".to_vec(), "cut short"),
        (Packet::Login(id).encode(), "`repeaters`"),
        (Packet::Data(id, header).encode(), "not logged in"),
        (Packet::Ping(id).encode(), "`link_timeout`"),
    ] {
        assert_mend(&mut bench, 2, &datagram, mend);
    }
    assert_mend(&mut bench, 1, &Packet::Pong(id).encode(), "`role`");
    bench.challenge(address(2), 1);
    assert_mend(&mut bench, 2, &Packet::Key(RepeaterId(1), [0; 32]).encode(), "`password`");
}

#[test]
fn a_bridge_of_a_later_version_is_told_apart_from_a_wrong_password() {
    let mut bench = start("openbridge", "127.0.0.1:1", "");
    for (tag, len) in [(b"BCKA", 20), (b"BCVE", 21), (b"DMRE", 85)] {
        assert_mend(&mut bench, 1, &[&tag[..], &vec![5; len]].concat(), "ENHANCED_OBP: False");
    }
    let header = writer(101, group(9)).header();
    assert_mend(&mut bench, 1, &header.sign(ID, "guess"), "same `password`");
    assert_mend(&mut bench, 2, &header.sign(ID, PASSWORD), "any_source_port");
    assert_mend(&mut bench, 1, &Packet::Login(ID).encode(), "`role`");
}

#[test]
fn a_transmission_that_is_ignored_has_one_notice_with_its_radio() {
    let (mut wrong_slot, mut encrypted) = (writer(101, group(9)), writer(101, group(9)));
    (wrong_slot.slot, encrypted.call.privacy) = (Slot::One, true);
    let data = vec![writer(101, group(9)).data(DataType(6), &[0x42; 12]); 5];
    for (packets, mend) in [
        (stream(wrong_slot, &ambe(0..36)), "`other_slot_talkgroups`"),
        (stream(encrypted, &ambe(0..36)), "privacy off"),
        (data, "data ignored"),
    ] {
        let mut bench = Bench::master(1, "");
        bench.play_in(0, 1, &packets);
        bench.wait(2000);
        assert_eq!(bench.notices.len(), 1);
        let subject = bench.assert_told(mend).subject;
        assert_eq!((subject.radio, subject.destination), (Some(RadioId(101)), Some(group(9))));
    }
}

#[test]
fn a_repeater_that_lacks_the_slot_of_a_call_is_named() {
    let mut bench = Bench::dmr("");
    bench.log_in(7, config(Slots::Only(Slot::One), None));
    bench.call_in(0, A, Channel::new(group(9)), &ambe(0..18));
    bench.wait(1000);
    assert_eq!(bench.assert_told("enable that slot").subject.repeater, Some(7));
}
