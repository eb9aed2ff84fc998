//! BYE and CANCEL, which carry a release request or a leave request, and the 200 to a BYE.
//!
//! A release ends the call for everyone, and a leave ends one leg. From a participant, the Reason
//! field tells them apart. From a host they look alike, unless it uses our `flow` extension.

use mcptt_core::{
    GroupId,
    flow::{Flow, LeaveRequest, ReleaseReason, ReleaseRequest, ReleaseResponse},
};
use sip_ua::{Content, Quoted, Request, Response};

use super::Bodies;

/// The Reason text that makes a BYE a release for everyone (TS 24.379 17.2.3.1.1).
const USER_REQUESTED_RELEASE: &str = "User requested release";

/// `header` is the cause and the text of the Reason field, if there is to be one.
fn write_ending(mut bodies: Bodies, reason: ReleaseReason, header: Option<(u16, &str)>) -> Content {
    bodies.info.extensions.reason = Some(reason.label().to_owned());
    let content = Content::new().with_parts(bodies.into_parts());
    match header {
        Some((cause, text)) => {
            content.with_header("Reason", format!("SIP;cause={cause};text={}", Quoted(text)))
        }
        None => content,
    }
}

pub(in crate::node::iwf1) fn write_release(
    request: &ReleaseRequest,
    group: Option<&GroupId>,
) -> Content {
    let text = if request.reason == ReleaseReason::UserRequested {
        USER_REQUESTED_RELEASE
    } else {
        request.reason.label()
    };
    write_ending(Bodies::naming(request.user.as_ref(), group), request.reason, Some((200, text)))
}

pub(in crate::node::iwf1) fn write_leave(
    request: &LeaveRequest,
    group: Option<&GroupId>,
) -> Content {
    let mut bodies = Bodies::naming(None, group);
    bodies.info.extensions.flow = Some("leave".to_owned());
    // A user who simply leaves sends a plain BYE.
    let header =
        (request.reason != ReleaseReason::UserRequested).then(|| (480, request.reason.label()));
    write_ending(bodies, request.reason, header)
}

/// A BYE or CANCEL. It ends its leg even if its body cannot be read.
pub(in crate::node::iwf1) fn read_ending(
    request: &Request,
    group: Option<GroupId>,
    from_host: bool,
) -> Flow {
    let bodies = Bodies::read(request).unwrap_or_default();
    let mut texts = request.list("Reason").filter_map(|reason| sip_ua::parameter(reason, "text"));
    let for_everyone = texts.any(|text| text.eq_ignore_ascii_case(USER_REQUESTED_RELEASE));
    // A SIP stack that gives a dialog up says so by one of these causes (RFC 3326, RFC 4028 10).
    let mut causes = request.list("Reason").filter_map(|reason| sip_ua::parameter(reason, "cause"));
    let default = if causes.any(|cause| ["408", "481", "503"].contains(&&*cause)) {
        ReleaseReason::ConnectionLost
    } else if for_everyone || !from_host {
        ReleaseReason::UserRequested
    } else {
        ReleaseReason::Unspecified
    };
    // Our `reason` extension is exact. Without it, the reason is inferred as above.
    let reason = bodies
        .info
        .extensions
        .reason
        .as_deref()
        .and_then(ReleaseReason::from_label)
        .unwrap_or(default);
    // A standard host sends the same BYE to remove one user as to release the call, so it counts as
    // a release.
    if for_everyone || (from_host && bodies.info.extensions.flow.as_deref() != Some("leave")) {
        Flow::ReleaseRequest(ReleaseRequest::new(bodies.acting_user(None).ok(), group, reason))
    } else {
        Flow::LeaveRequest(LeaveRequest::new(reason))
    }
}

pub(in crate::node::iwf1) fn write_release_response(
    response: &ReleaseResponse,
    group: Option<&GroupId>,
) -> Response {
    let mut bodies = Bodies::naming(None, group);
    bodies.info.called_party_id = response.user.as_ref().map(|user| user.id.clone());
    bodies.info.called_functional_alias =
        response.user.as_ref().and_then(|user| user.functional_alias.clone());
    Response::new(200).with_parts(bodies.into_parts())
}
