//! Each flow that is written as SIP is read as the same flow.

use std::{fmt::Debug, str::FromStr};

use mcptt_core::{
    flow::*,
    media::MediaParameters,
    system::{Entity, Party},
};
use proptest::{collection::vec, option::of, prelude::*, sample::select};
use sip_ua::{Method, Request};

use super::{details::Signalled, *};
use crate::node::seeded;

const CRITERIA: &str = r#"[a-c][=|,<>&"' a-c]{0,8}z"#;

fn identity<T: FromStr<Err: Debug> + Debug>() -> impl Strategy<Value = T> {
    "sip:[-_.!~*'()%&=+$,;?/a-cA0-9]{1,6}@[a-c]{1,3}(:5060)?".prop_map(|uri| uri.parse().unwrap())
}

fn users() -> impl Strategy<Value = Vec<McpttId>> {
    vec(identity(), 0..3)
}

fn user() -> impl Strategy<Value = User> {
    (identity(), of(identity())).prop_map(|(id, functional_alias)| User { id, functional_alias })
}

/// One that its coding has already rounded.
fn position() -> impl Strategy<Value = Position> {
    (-90.0..90.0_f64, -180.0..180.0_f64).prop_map(|(north, east)| {
        let mut report = LocationInfo::default();
        report.position = Position::new(north, east);
        LocationInfo::parse(report.to_xml().as_bytes()).unwrap().position.unwrap()
    })
}

fn call_type() -> impl Strategy<Value = CallType> {
    use CallType::{Broadcast, Emergency, ImminentPeril, Normal};
    select(vec![Normal, Broadcast, ImminentPeril, Emergency])
}

fn options() -> impl Strategy<Value = CallOptions> {
    (call_type(), of(position()), any::<Option<u32>>(), any::<bool>()).prop_map(|values| {
        let mut options = CallOptions::default();
        (options.call_type, options.location, options.requested_priority, options.also_broadcast) =
            values;
        options.also_broadcast &= options.call_type.urgency() > mcptt_core::Urgency::Normal;
        options
    })
}

fn invitees() -> impl Strategy<Value = Participants> {
    prop_oneof![users().prop_map(Participants::List), CRITERIA.prop_map(Participants::Criteria)]
}

fn carried(bodies: Bodies) -> Bodies {
    Bodies::read(&Content::new().with_parts(bodies.into_parts())).unwrap()
}

fn request(method: Method, content: Content) -> Request {
    Request::new(method, "sip:iwf@a".parse().unwrap()).with_content(content)
}

fn invite(bodies: Bodies, from: Party) -> Result<Flow, Refusal> {
    let fields = Content::new()
        .with_header("Contact", "<sip:a>;isfocus")
        .with_header("Accept-Contact", format!("*;{MCPTT_TAG};{ICSI_TAG}"));
    let invite = request(Method::Invite, fields);
    call::read_invite(&invite, &carried(bodies), &from, MediaParameters::default(), 1)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_call_request(
        (caller, required, options, individual) in (user(), users(), options(), any::<bool>()),
        participants in prop_oneof![
            invitees(),
            identity().prop_map(Participants::Group),
            identity().prop_map(Participants::Prearranged),
            identity().prop_map(Participants::Private),
        ],
    ) {
        let mut sent = AdHocGroupCallRequest::new(caller, participants, MediaParameters::default());
        (sent.required, sent.options, sent.individual) = (required, options, individual);
        let from = Party::User(sent.caller.id.clone());
        prop_assert_eq!(invite(call::write_request(&sent, false), from), Ok(Flow::CallRequest(sent)));
    }

    #[test]
    fn an_invitation(
        (caller, group) in (user(), identity()),
        elements in (of(identity()), of(identity()), of(CRITERIA), options()),
        session_type in select(vec![SessionType::AdHoc, SessionType::Prearranged]),
    ) {
        let mut sent = IwfAdHocGroupCallRequest::new(caller, group, MediaParameters::default());
        (sent.invitee, sent.preconfigured_group, sent.criteria, sent.options) = elements;
        sent.session_type = session_type;
        let from = Party::Peer("a".parse().unwrap());
        prop_assert_eq!(invite(call::write_invitation(&sent), from), Ok(Flow::Invitation(sent)));
    }

    #[test]
    fn a_response(
        (caller, group) in (user(), of(identity())),
        elements in (of(identity()), of(identity()), any::<bool>()),
    ) {
        let mut sent = AdHocGroupCallResponse::new(caller.clone(), group, Ok(MediaParameters::default()));
        (sent.responder_alias, sent.preconfigured_group, sent.required_missing) = elements;
        let bodies = carried(call::write_response(&sent, sent.group.as_ref(), None));
        let read = call::read_response(&call::success(&sent, "a"), bodies, caller, None, Default::default());
        prop_assert_eq!(read, sent);
    }

    #[test]
    fn a_refusal(status in 500..700_u16, code in of(100..1000_u16), text in r#"[a-c"\\,;<> ]{0,12}"#) {
        let sent = Refusal::Remote { status, warning: Some(Warning { code, text: text.into() }) };
        prop_assert_eq!(read_refusal(&write_refusal(&sent, "a", Bodies::default())), sent);
    }

    #[test]
    fn a_modification(
        (user, before) in (user(), call_type()),
        sent in prop_oneof![
            (users(), users()).prop_map(|(add, remove)| Modification::Participants { add, remove }),
            CRITERIA.prop_map(Modification::Criteria),
            select(vec![CallType::Normal, CallType::ImminentPeril, CallType::Emergency])
                .prop_map(Modification::CallType),
        ],
    ) {
        let signalled = Signalled { call_type: before, ..Signalled::default() };
        let bodies = carried(in_dialog::write_modification(&user, None, &sent, &signalled));
        prop_assert_eq!(bodies.acting_user(None), Ok(user));
        prop_assert_eq!(in_dialog::read_modification(&bodies, &signalled, None), Ok(Some(sent)));
    }

    #[test]
    fn a_notification(
        (user, [group, keys]) in (user(), [(); 2].map(|()| identity::<GroupId>())),
        lists in (vec(identity(), 1..3), users(), users()),
        [caller, old, new] in [(); 3].map(|()| identity()),
    ) {
        let mut notify = AdHocGroupCallNotify::new(group.clone());
        (notify.joined, notify.left, notify.not_acknowledged) = lists;
        let update = PreconfiguredGroupUpdate::new(user.clone(), group.clone(), keys);
        let redirection = RedirectionNotify::new(caller, old, new);
        for sent in [Flow::Notify(notify), Flow::PreconfiguredGroupUpdate(update), Flow::Redirection(redirection), Flow::CriteriaUpdate(CriteriaUpdate::new(group.clone(), "role=fire".into()))] {
            let bodies = carried(in_dialog::write_info(&sent).unwrap());
            prop_assert_eq!(in_dialog::read_info(bodies, &user, group.clone()), Some(sent));
        }
    }

    #[test]
    fn an_ending(
        (user, group) in (of(user()), of(identity())),
        reason in select(vec![ReleaseReason::UserRequested, ReleaseReason::HangTime, ReleaseReason::Removed]),
    ) {
        let (release, leave) = (ReleaseRequest::new(user, group.clone(), reason), LeaveRequest::new(reason));
        let read = |content| release::read_ending(&request(Method::Bye, content), group.clone(), true);
        prop_assert_eq!(read(release::write_release(&release, group.as_ref())), Flow::ReleaseRequest(release));
        prop_assert_eq!(read(release::write_leave(&leave, group.as_ref())), Flow::LeaveRequest(leave));
    }

    #[test]
    fn a_message(
        (user, other, group) in (user(), identity::<McpttId>(), identity::<GroupId>()),
        (users, criteria, flag, position) in (users(), CRITERIA, any::<bool>(), position()),
        (groups, aliases, invitees) in (vec(identity(), 0..3), vec(identity(), 0..3), invitees()),
    ) {
        let (id, list) = (user.id.clone(), Userlist::new(group.clone(), users));
        let mut alert = Alert::new(user, flag);
        (alert.group, alert.participants, alert.location) = (Some(group.clone()), Some(invitees), Some(position));
        alert.client_id = Some(criteria.clone());
        let mut passed_on = alert.clone();
        passed_on.target = Some(other.clone());
        let mut group_alert = Alert::new(alert.originator.clone(), flag);
        (group_alert.group, group_alert.prearranged) = (Some(group.clone()), true);
        (group_alert.client_id, group_alert.originated_by) = (Some(criteria.clone()), Some(other.clone()).filter(|_| !flag));
        let mut receipt = AlertReceipt::new(other.clone(), group.clone(), flag);
        (receipt.prearranged, receipt.client_id) = (true, Some(criteria.clone()));
        let mut state = InProgress::new(alert.originator.clone(), group.clone(), mcptt_core::Urgency::Emergency, flag);
        state.target = Some(other.clone());
        let of_peers = [
            Message::Alert(group_alert),
            Message::AlertReceipt(receipt),
            Message::InProgress(state),
            Message::Visit { primary_id: id.clone(), partner_id: other.clone() },
            Message::GetUserlist(GetUserlist::new(group.clone(), criteria.clone())),
            Message::UserlistResponse(list.clone(), criteria),
            Message::AddUsers(list.clone()),
            Message::RemoveUsers(list),
            Message::ReleaseNotification(group.clone()),
            Message::Alert(passed_on),
            Message::AlertReceipt(AlertReceipt::new(other.clone(), group.clone(), flag)),
            Message::Migration { primary_id: id.clone(), partner_id: other.clone(), arrived: flag },
        ];
        let of_clients =
            [Message::Alert(alert), Message::Affiliations(groups), Message::Aliases(aliases), Message::Location(position)];
        let all = of_peers.map(|sent| (sent, None)).into_iter().chain(of_clients.map(|sent| (sent, Some(&id))));
        for (sent, sender) in all {
            let (method, content) = message::write(&sent, &id, |_| "urn:uuid:1".to_owned()).unwrap();
            let bodies = Bodies::read(&content).unwrap();
            let read = match method {
                Method::Publish => presence::read_publish(&bodies, true, sender).map(Some),
                _ => message::read_message(&bodies, sender),
            };
            prop_assert_eq!(read, Ok(Some(sent)));
        }
    }

    #[test]
    fn a_request_to_an_owner_and_its_notification(
        (user, other, wanted) in (identity::<McpttId>(), identity::<McpttId>(), any::<bool>()),
        entity in prop_oneof![identity().prop_map(Entity::Group), identity().prop_map(Entity::Alias)],
    ) {
        let bodies = carried(presence::write_request(&user, &entity, "urn:uuid:1"));
        prop_assert_eq!(presence::read_publish(&bodies, wanted, None), Ok(entity.request(&user, wanted)));
        let clients = if wanted { vec!["urn:uuid:1".to_owned()] } else { Vec::new() };
        let listing = Pidf::parse(presence::write_listing(&user, &entity, &clients).to_xml().as_bytes()).unwrap();
        prop_assert_eq!(presence::lists(&listing, &user), wanted);
        prop_assert_eq!(presence::lists(&listing, &other), wanted && other == user);
    }

    #[test]
    fn a_session_identity(group in identity::<GroupId>()) {
        let identity = session_identity(&"sip:127.0.0.1:5060".parse().unwrap(), &group);
        prop_assert_eq!(group_of_session(&identity.as_str().parse().unwrap()), Some(group));
    }
}
