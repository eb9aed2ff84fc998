//! xmllint validates our XML bodies against the schemas of 3GPP and the IETF.

use std::{collections::BTreeMap, fs, path::Path, process::Command};

use mcptt_core::{
    flow::{ParticipantStatus, Roster, User},
    wire::{ConferenceInfo, Pidf, PidfEntry, PidfKind},
};
use sip_ua::Message;

use crate::{fields, from_hex, shared_data, tshark::capture};

const SCHEMAS: [(&str, &str); 5] = [
    ("application/vnd.3gpp.mcptt-info+xml", "mcpttinfo-k00.xsd"),
    ("application/vnd.3gpp.mcptt-location-info+xml", "mcpttlocation-k00-report.xsd"),
    ("application/resource-lists+xml", "resourcelists.xsd"),
    (ConferenceInfo::CONTENT_TYPE, "conference.xsd"),
    (Pidf::CONTENT_TYPE, "pidf.xsd"),
];

/// What xmllint objects to in `body`, if anything.
fn objection(folder: &Path, media_type: &str, body: &[u8]) -> Option<String> {
    let known = SCHEMAS.iter().find(|(known, _)| *known == media_type);
    let name = known.unwrap_or_else(|| panic!("no schema for {media_type}")).1;
    // TS 24.379 9.3.1.2 puts a URI into the id of a tuple, which RFC 3863 makes an XML name.
    let schema = fs::read_to_string(shared_data(&format!("schemas/{name}"))).unwrap();
    fs::write(folder.join(name), schema.replace("\"xs:ID\"", "\"xs:anyURI\"")).unwrap();
    fs::copy(shared_data("schemas/xml.xsd"), folder.join("xml.xsd")).unwrap();
    fs::write(folder.join("body.xml"), body).unwrap();
    let mut xmllint = Command::new("xmllint");
    xmllint.args(["--nonet", "--noout", "--schema", name, "body.xml"]).current_dir(folder);
    let output = xmllint.output().unwrap();
    (!output.status.success()).then(|| String::from_utf8_lossy(&output.stderr).into_owned())
}

#[test]
#[ignore = "needs tshark, xmllint and the shared schemas"]
fn every_xml_body_of_every_demo_is_valid() {
    let mut counts = BTreeMap::new();
    for scenario in ["call", "criteria", "modify", "migration", "emergency"] {
        let (folder, capture) = capture(scenario);
        for payload in fields(&capture, "sip && xml", &["udp.payload"]).concat() {
            let parts = match Message::parse(from_hex(&payload).into()).unwrap() {
                Message::Request(request) => request.parts(),
                Message::Response(response) => response.parts(),
            };
            for part in parts.unwrap().iter().filter(|part| part.media_type().ends_with("+xml")) {
                let objection = objection(folder.path(), part.media_type(), part.body());
                assert_eq!(objection, None, "{scenario}: {}", String::from_utf8_lossy(part.body()));
                *counts.entry(part.media_type().to_owned()).or_insert(0) += 1;
            }
        }
    }
    println!("valid bodies: {counts:?}");
    assert!(SCHEMAS[..3].iter().all(|(kind, _)| counts.contains_key(*kind)), "{counts:?}");
}

#[test]
#[ignore = "needs xmllint and the shared schemas"]
fn notifications_are_valid_and_a_body_out_of_order_is_not() {
    let folder = tempfile::tempdir().unwrap();
    let objection = |kind, body: &str| objection(folder.path(), kind, body.as_bytes());
    let (ana, group) = ("sip:ana@mc.example", "sip:fire@mc.example");
    let user =
        User { id: ana.parse().unwrap(), functional_alias: "sip:chief@mc.example".parse().ok() };
    let roster = Roster::new(group.parse().unwrap(), vec![(user, ParticipantStatus::Joined)]);
    assert_eq!(
        objection(ConferenceInfo::CONTENT_TYPE, &ConferenceInfo::new(roster, 1).to_xml()),
        None
    );
    for kind in [PidfKind::Affiliation, PidfKind::FunctionalAlias] {
        let mut pidf = Pidf::new(kind, group).with_tuple(ana, vec![PidfEntry::default()]);
        pidf.p_id = Some("1".to_owned());
        assert_eq!(objection(Pidf::CONTENT_TYPE, &pidf.to_xml()), None);
    }

    let out_of_order = "<mcpttinfo xmlns='urn:3gpp:ns:mcpttInfo:1.0'><mcptt-Params>\
        <broadcast-ind>true</broadcast-ind><session-type>adhoc</session-type></mcptt-Params></mcpttinfo>";
    assert!(objection(SCHEMAS[0].0, out_of_order).unwrap().contains("session-type"));
}
