//! The MCPTT session identities of the calls that peers host (TS 24.379 4.5). A rejoin and a
//! subscription to a call's participants are addressed to them, and not to the host's PSI.

use std::collections::BTreeMap;

use mcptt_core::{GroupId, flow::Refusal, system::Party};
use sip_ua::{Content, Method, Request, Target, Uri};

use super::{Iwf1, codec::details::CallDetails, psi::Function};

/// The most identities that are kept. A node whose users have all left is not told when a call
/// ends, so entries cannot be removed then. The oldest are dropped instead.
const MAX_SESSIONS: usize = 2048;

#[derive(Debug, Default)]
pub(super) struct SessionIdentities {
    /// Each identity, with its key in `by_age`.
    by_group: BTreeMap<GroupId, (Uri, u64)>,
    by_age: BTreeMap<u64, GroupId>,
}

impl SessionIdentities {
    /// Keeps the Contact of `message` if that is the host's invitation, or the host's 200 to our
    /// request.
    pub(super) fn note(&mut self, details: &CallDetails, message: &Content) {
        let focus = message.address("Contact").filter(|it| it.parameter("isfocus").is_some());
        let (Some(group), Some(focus), true) = (details.wire_group(), focus, details.towards_host)
        else {
            return;
        };
        let age = self.by_age.last_key_value().map_or(0, |(age, _)| age + 1);
        self.forget(group);
        self.by_age.insert(age, group.clone());
        self.by_group.insert(group.clone(), (focus.uri().clone(), age));
        if self.by_group.len() > MAX_SESSIONS
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.by_group.remove(&oldest);
        }
    }

    pub(super) fn forget(&mut self, group: &GroupId) {
        if let Some((_, age)) = self.by_group.remove(group) {
            self.by_age.remove(&age);
        }
    }

    pub(super) fn has(&self, group: &GroupId) -> bool {
        self.by_group.contains_key(group)
    }
}

impl Iwf1 {
    /// A request for the controlling function of `host`. It is addressed to the session identity of
    /// `group` if that is known, and otherwise to the PSI.
    pub(super) fn request_to_host(
        &self,
        host: &Party,
        group: Option<&GroupId>,
        method: Method,
    ) -> Result<(Request, Target), Refusal> {
        let (request, target) = self.request_for(host, Function::Controlling, method)?;
        Ok(match group.and_then(|group| self.session_identities.by_group.get(group)) {
            Some((identity, _)) => {
                // Only the Request-URI changes. The request still goes to the peer's configured
                // address.
                let fields: &Content = &request;
                (Request::new(method, identity.clone()).with_content(fields.clone()), target)
            }
            None => (request, target),
        })
    }
}
