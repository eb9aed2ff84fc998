use std::net::{IpAddr, SocketAddr};

use proptest::{collection::vec, option::of, prelude::*, sample::select};

use super::{identity, seeded};
use crate::{
    McpttId,
    flow::{ParticipantStatus, Roster, User},
    location::Position,
    media::*,
    wire::*,
};

/// Readers trim, so it neither starts nor ends with white space.
fn text() -> impl Strategy<Value = Option<String>> {
    of(r#"[a<&]([<>&"' \t\r\n\u{85}\u{2028}a-zé]|]]>|<!--|&amp;){0,8}[z>;]"#)
}

fn users() -> impl Strategy<Value = Vec<McpttId>> {
    vec(identity(), 0..3)
}

prop_compose! {
    fn info()(
        (session_type, request_uri, criteria) in (prop_oneof![Just(Some("adhoc".into())), text()], text(), text()),
        (req_type, resp_type, forwarding_reason, flow, reason) in (text(), text(), text(), text(), text()),
        [calling_user_id, called_party_id, primary_mcptt_id, partner_mcptt_id] in [(); 4].map(|()| of(identity())),
        [calling_group_id, preconfigured_group_id] in [(); 2].map(|()| of(identity())),
        [functional_alias, called_functional_alias] in [(); 2].map(|()| of(identity())),
        [emergency, imminent_peril, broadcast, end_to_end_security] in any::<[Option<bool>; 4]>(),
        [alert, alert_received, alert_group, migration_auth_result] in any::<[Option<bool>; 4]>(),
        (call_instance, user_requested_priority, [group_alert, group_alert_received], originated_by, client_id)
            in (any::<Option<u64>>(), any::<Option<u32>>(), any::<[Option<bool>; 2]>(), of(identity()), text()),
        [non_acknowledged_users, required_users, joined_users, left_users, not_allowed_users]
            in [(); 5].map(|()| users()),
    ) -> McpttInfo {
        let extensions =
            Extensions { flow, reason, required_users, joined_users, left_users, not_allowed_users, call_instance };
        McpttInfo {
            session_type, request_uri, calling_user_id, called_party_id, calling_group_id, emergency,
            imminent_peril, broadcast, functional_alias, called_functional_alias,
            preconfigured_group_id, end_to_end_security, user_requested_priority, criteria,
            non_acknowledged_users, req_type, resp_type, alert, alert_received, alert_group,
            primary_mcptt_id, partner_mcptt_id, migration_auth_result, forwarding_reason, extensions,
            group_alert, group_alert_received, originated_by, client_id, request_type: None,
        }
    }
}

fn participant() -> impl Strategy<Value = (User, ParticipantStatus)> {
    use ParticipantStatus::{Invited, Joined, Left, NotAcknowledged};
    let user = (identity(), of(identity()))
        .prop_map(|(id, functional_alias)| User { id, functional_alias });
    (user, select(vec![Invited, Joined, Left, NotAcknowledged]))
}

fn presence() -> impl Strategy<Value = Presence> {
    prop_oneof![
        (identity(), vec(identity(), 0..3)).prop_map(|(id, all)| Presence::Affiliations(id, all)),
        (identity(), vec(identity(), 0..3)).prop_map(|(id, all)| Presence::Aliases(id, all)),
        (identity(), identity()).prop_map(|(group, id)| Presence::Member(group, id)),
    ]
}

fn degrees(limit: f64) -> impl Strategy<Value = f64> {
    prop_oneof![4 => -limit..=limit, 1 => select(vec![-limit, 0.0, limit])]
}

fn codec() -> impl Strategy<Value = SpeechCodec> {
    use SpeechCodec::{AmbePlus2, AmrWb, Imbe, Pcma, Pcmu};
    let amr_wb = (any::<bool>(), of(1..512_u16))
        .prop_map(|(octet_align, mode_set)| AmrWb(AmrWbParameters { octet_align, mode_set }));
    prop_oneof![amr_wb, select(vec![Pcmu, Pcma, Imbe, AmbePlus2])]
}

prop_compose! {
    fn media()(
        codecs in vec(codec(), 1..4),
        first_type in 0..125_u8,
        encrypted in any::<bool>(),
        floor in any::<Option<(bool, Option<u8>, bool, bool, Option<u32>, Option<u32>)>>(),
    ) -> MediaParameters {
        let format = |(codec, payload_type)| SpeechFormat { payload_type, codec };
        let floor = floor.map(|(queueing, priority, implicit_request, granted, ssrc, floor_ssrc)| {
            FloorParameters { queueing, priority, implicit_request, granted, ssrc, floor_ssrc }
        });
        let speech = codecs.into_iter().zip(first_type..).map(format).collect();
        MediaParameters { speech, encrypted, floor }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn mcptt_info_comes_back(info in info()) {
        prop_assert_eq!(McpttInfo::parse(info.to_xml().as_bytes()), Ok(info));
    }

    #[test]
    fn no_text_makes_a_document_malformed(text in r"[\x00-\x20\x7f-\x9f\u{fffe}\u{ffff}<]{1,4}") {
        let info = McpttInfo { criteria: Some(format!("a{text}z")), ..McpttInfo::default() };
        let read = McpttInfo::parse(info.to_xml().as_bytes()).unwrap().criteria.unwrap();
        prop_assert_eq!(read.chars().count(), text.chars().count() + 2);
    }

    #[test]
    fn a_resource_list_comes_back(entries in users(), add in users(), remove in users()) {
        let list = ResourceList { entries, add, remove };
        prop_assert_eq!(ResourceList::parse(list.to_xml().as_bytes()), Ok(list));
    }

    #[test]
    fn conference_info_comes_back(
        group in identity(),
        users in vec(participant(), 0..4),
        (version, partial) in any::<(u32, bool)>(),
    ) {
        let info = ConferenceInfo { roster: Roster::new(group, users), version, partial };
        prop_assert_eq!(ConferenceInfo::parse(info.to_xml().as_bytes()), Ok(info));
    }

    #[test]
    fn presence_comes_back(presence in presence()) {
        prop_assert_eq!(Presence::parse(presence.to_xml().as_bytes()), Ok(presence));
    }

    #[test]
    fn a_position_moves_less_than_two_metres_and_only_once(
        (north, east, emergency) in (degrees(90.0), degrees(180.0), any::<bool>()),
    ) {
        let position = Position::new(north, east).unwrap();
        let first = LocationInfo { position: Some(position), emergency }.to_xml();
        let read = LocationInfo::parse(first.as_bytes()).unwrap();
        prop_assert!(read.position.unwrap().distance_to(position) < 2.0);
        prop_assert_eq!((read.emergency, read.to_xml()), (emergency, first));
    }

    #[test]
    fn an_offer_comes_back(
        media in media(),
        ip in "127\\.0\\.0\\.[1-9]|::1|2001:db8::[1-9a-f]",
        ports in [1..=u16::MAX, 1..=u16::MAX],
        (sends, receives, session, version) in any::<(bool, bool, u64, u64)>(),
    ) {
        let [speech, floor] = ports.map(|port| SocketAddr::new(ip.parse::<IpAddr>().unwrap(), port));
        let mut offer = SessionDescription::offer(media, speech, floor);
        offer.direction = Direction { sends, receives };
        let text = offer.to_text(Origin { session, version });
        prop_assert_eq!(SessionDescription::parse(text.as_bytes()), Ok(offer));
    }
}
