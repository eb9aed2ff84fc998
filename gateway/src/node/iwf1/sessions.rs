//! The MCPTT session identities of the calls that peers host (TS 24.379 4.5). A rejoin and a
//! subscription to a call's participants are addressed to them, and not to the host's PSI.

use std::collections::BTreeMap;

use mcptt_core::{GroupId, flow::Refusal, system::Party};
use sip_ua::{Content, Method, Request, Target, Uri};

use super::{Iwf1, addressing::Function, leg::Subject};

/// A user who has left is not told when the call ends, so the oldest give way to the newest.
const MAX_SESSIONS: usize = 2048;

#[derive(Debug, Default)]
pub(super) struct SessionIdentities {
    /// Each with its place in `by_age`.
    by_group: BTreeMap<GroupId, (Uri, u64)>,
    by_age: BTreeMap<u64, GroupId>,
}

impl SessionIdentities {
    /// `message` is the host's invitation, or its 200 to a request, on the leg of `subject`.
    pub(super) fn note(&mut self, subject: &Subject, message: &Content) {
        let focus = message.address("Contact").filter(|it| it.parameter("isfocus").is_some());
        let (Some(group), Some(focus), true) = (subject.wire_group(), focus, subject.towards_host)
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
    /// A request for a controlling function. It is for the running call of `group` if that is known.
    pub(super) fn request_to_host(
        &self,
        host: &Party,
        group: Option<&GroupId>,
        method: Method,
    ) -> Result<(Request, Target), Refusal> {
        let (request, target) = self.request_for(host, Function::Controlling, method)?;
        Ok(match group.and_then(|group| self.session_identities.by_group.get(group)) {
            Some((identity, _)) => {
                let fields: &Content = &request;
                (Request::new(method, identity.clone()).with_content(fields.clone()), target)
            }
            None => (request, target),
        })
    }
}
