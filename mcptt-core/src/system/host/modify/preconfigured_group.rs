//! The choice of the pre-configured group whose configuration and keys an ad hoc call borrows.
//!
//! It must admit every member, so it is chosen again whenever the members change.

use crate::{
    GroupId, McpttId,
    flow::SessionType,
    system::{context::Context, host::HostedCall},
};

impl HostedCall {
    /// Picks the first pre-configured group that admits everyone after a change, and gives it if
    /// it is a new one. If none admits them all, the call keeps the one that it has.
    pub(in crate::system::host) fn redetermine_preconfigured_group<'a>(
        &mut self,
        cx: &Context,
        added: impl IntoIterator<Item = &'a McpttId>,
        removed: &[McpttId],
    ) -> Option<GroupId> {
        let fitting = self.fitting_preconfigured_group(cx, added, removed);
        let chosen = fitting.filter(|chosen| self.preconfigured_group.as_ref() != Some(chosen))?;
        tracing::debug!(call = %self.id, preconfigured_group = %chosen, "pre-configured group chosen");
        self.preconfigured_group = Some(chosen.clone());
        Some(chosen)
    }

    pub(in crate::system::host) fn fitting_preconfigured_group<'a>(
        &self,
        cx: &Context,
        added: impl IntoIterator<Item = &'a McpttId>,
        removed: &[McpttId],
    ) -> Option<GroupId> {
        if self.session_type() != SessionType::AdHoc || cx.settings.preconfigured_groups.is_empty()
        {
            return None;
        }
        let mut users: Vec<_> = added.into_iter().collect();
        users.extend(
            self.present().map(|member| &member.user.id).filter(|user| !removed.contains(user)),
        );
        let fitting = cx
            .settings
            .preconfigured_groups
            .iter()
            .find(|group| users.iter().all(|user| group.admits(user)));
        fitting.map(|group| group.id.clone())
    }

    /// An encrypted call has the keys of its pre-configured group. Takes out of `add` those who share
    /// no such group with the members and with those before them in the list.
    pub(super) fn take_those_without_keys(
        &self,
        cx: &Context,
        add: &mut Vec<McpttId>,
        remove: &[McpttId],
    ) -> Vec<McpttId> {
        if !self.request.sdp_offer.encrypted || self.preconfigured_group.is_none() {
            return Vec::new();
        }
        let staying = || self.present().map(|it| &it.user.id).filter(|user| !remove.contains(user));
        let groups = cx.settings.preconfigured_groups.iter();
        let mut groups: Vec<_> =
            groups.filter(|group| staying().all(|it| group.admits(it))).collect();
        let has_no_keys = |user: &mut McpttId| {
            let is_admitted = groups.iter().any(|group| group.admits(user));
            groups.retain(|group| !is_admitted || group.admits(user));
            !is_admitted && !groups.is_empty()
        };
        add.extract_if(.., has_no_keys).collect()
    }
}
