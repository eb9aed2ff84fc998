//! Wireshark reads the demo's captures.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    process::Command,
};

use iwf_tests::binary;
use tempfile::TempDir;

use crate::{fields, fields_of, output};

pub(crate) fn capture(scenario: &str) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    output(Command::new(binary()).args(["demo", scenario]).current_dir(&folder));
    let capture = folder.path().join("iwf-demo/demo.pcap");
    let mut tshark = Command::new("tshark");
    if scenario == "emergency" {
        // A call that a radio starts has the packing that Wireshark does not expect by itself.
        tshark.args(["-o", "amr.encoding.version:RFC 3267 BW-efficient"]);
    }
    let faults = fields_of(
        tshark,
        &capture,
        "_ws.malformed || _ws.expert.severity >= warning",
        &["frame.number", "_ws.expert.message"],
    );
    assert_eq!(faults, Vec::<Vec<String>>::new(), "{scenario}");
    (folder, capture)
}

#[test]
#[ignore = "needs tshark"]
fn sip_sdp_rtp_and_floor_control_are_decoded_with_nothing_malformed() {
    let (_folder, capture) = capture("call");
    let values =
        |field| fields(&capture, field, &[field]).concat().into_iter().collect::<BTreeSet<_>>();
    let includes = |field, expected: &[&str]| {
        let found = values(field);
        assert!(expected.iter().all(|value| found.contains(*value)), "{field}: {found:?}");
    };
    includes("sip.Method", &["REGISTER", "INVITE", "ACK", "INFO", "BYE"]);
    includes("sdp.media.proto", &["RTP/AVP,udp"]);
    includes("rtcp.app.name", &["MCPT"]);
    includes("rtcp.app.subtype", &["0", "1", "2", "4", "5"]);
    includes(
        "rtcp.mcptt.granted_partys_id",
        &[
            "sip:ana@mc.example",
            "sip:3100101@lmr.example",
            "sip:p25-7@lmr.example",
            "sip:marine-16@lmr.example",
        ],
    );
    includes("rtcp.app_data.mcptt.duration", &["30"]);
    assert!(fields(&capture, "rtp.p_type == 96", &["rtp.seq"]).len() > 2000);
    assert!(!fields(&capture, "xml", &["frame.number"]).is_empty());
    check_rtcp(&capture);
}

/// Each report has a CNAME, and a sender report counts the packets that Wireshark has seen.
fn check_rtcp(capture: &Path) {
    let reports = fields(
        capture,
        "rtcp && !rtcp.app.name",
        &["rtcp.pt", "rtcp.length_check", "rtcp.sdes.type"],
    );
    let kinds: BTreeSet<_> = reports.iter().map(|report| report.join(" ")).collect();
    assert_eq!(Vec::from_iter(kinds), ["200,202 1 1,0", "201,202 1 1,0"]);

    let speech = fields(capture, "rtp", &["frame.number", "udp.srcport", "rtp.ssrc"]);
    let names = ["frame.number", "udp.srcport", "rtcp.senderssrc", "rtcp.sender.packetcount"];
    let sender_reports = fields(capture, "rtcp.pt == 200", &names);
    let number = |text: &String| text.parse::<usize>().unwrap();
    for report in &sender_reports {
        let is_counted =
            |rtp: &&Vec<String>| rtp[1..] == report[1..3] && number(&rtp[0]) < number(&report[0]);
        assert_eq!(speech.iter().filter(is_counted).count(), number(&report[3]), "{report:?}");
    }
    let blocks = fields(capture, "rtcp.ssrc.cum_nr", &["rtcp.ssrc.cum_nr"]).concat();
    assert!(
        !blocks.is_empty() && blocks.iter().flat_map(|it| it.split(',')).all(|lost| lost == "0")
    );
}

#[test]
#[ignore = "needs tshark"]
fn the_other_scenarios_have_nothing_malformed() {
    for scenario in ["criteria", "modify", "migration", "emergency"] {
        let (_folder, capture) = capture(scenario);
        assert!(
            fields(&capture, "sip.Method == MESSAGE && xml", &["frame.number"]).len() >= 2,
            "{scenario}"
        );
    }
}
