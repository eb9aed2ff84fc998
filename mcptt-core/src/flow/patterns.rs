//! Patterns for kinds of flow, so that a `match` can name all that it does not expect without a
//! wildcard. A new flow fails to compile until it is handled, or is added to one of these.

/// The flows that only a host sends, on a leg that is open.
macro_rules! from_host {
    () => {
        Flow::RequestReturn(_)
            | Flow::Notify(_)
            | Flow::ModifyResponse(_)
            | Flow::PreconfiguredGroupUpdate(_)
            | Flow::CallTypeUpdate(_)
            | Flow::CriteriaUpdate(_)
            | Flow::SubscribeResponse(_)
            | Flow::Roster(_)
    };
}

/// The flows that open a leg.
macro_rules! opening {
    () => {
        Flow::CallRequest(_) | Flow::Invitation(_) | Flow::Subscribe(_)
    };
}

/// The responses to a release or leave request, for which nobody waits.
macro_rules! closing_response {
    () => {
        Flow::ReleaseResponse(_) | Flow::LeaveResponse(_)
    };
}

pub(crate) use {closing_response, from_host, opening};
