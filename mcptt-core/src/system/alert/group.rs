//! The emergency alert of a pre-arranged group (TS 24.379 12.1.2.1, 12.1.3).

use std::time::Instant;

use super::{AlertKey, Recipient};
use crate::{
    GroupId, McpttId,
    flow::{Alert, Refusal},
    system::{Party, context::Context},
};

impl Context {
    /// As the owner, alerts the affiliated members (12.1.3.1). Otherwise forwards it (12.1.2.1).
    pub(super) fn raise_group_alert(
        &mut self,
        now: Instant,
        from: &Party,
        mut alert: Alert,
    ) -> Result<(), Refusal> {
        let (group, user) =
            (alert.group.clone().ok_or(Refusal::UnknownGroup)?, &alert.originator.id);
        if !self.settings.profile(user).may_declare_emergency {
            return Err(Refusal::MayNotDeclareEmergency);
        }
        let recipients = match (from, self.settings.peer_for(&group.domain())) {
            // A peer owns the group, and is the only recipient.
            (Party::User(_), Some(_)) => vec![None],
            _ => self.members_to_alert(from, &group, user)?,
        };
        let key = (group.clone(), user.clone());
        if self.alerts.contains_key(&key) {
            self.repeat_alert(now, &key, alert);
        } else {
            alert.participants = None;
            self.open_alert(now, group, alert)?;
            self.add_recipients(&key, recipients);
        }
        Ok(())
    }

    /// Whom the owner of `group` alerts for `user`. A member need not be affiliated to raise an
    /// alert, so that an emergency does not wait for an affiliation which a restart has lost.
    fn members_to_alert(
        &self,
        from: &Party,
        group: &GroupId,
        user: &McpttId,
    ) -> Result<Vec<Recipient>, Refusal> {
        let owned = self.settings.group(group.as_str()).ok_or(Refusal::UnknownGroup)?;
        let proxy = self.proxy_for(group, user);
        let own_radios = proxy.is_some() && matches!(from, Party::User(_));
        if !owned.admits(user) && !own_radios && !proxy.is_some_and(|proxy| owned.admits(proxy)) {
            return Err(Refusal::NotAMember);
        }
        let affiliated = self.affiliated.get(group).into_iter().flatten().cloned();
        let constituents =
            owned.constituents.iter().filter_map(|group| group.as_str().parse().ok());
        Ok(affiliated
            .chain(constituents)
            .filter(|member| Some(member) != proxy)
            .map(Some)
            .collect())
    }

    /// The proxy that stands for `user` in `group`, unless they take part under their own ID. It is
    /// not alerted, since that would only tell the originator's own radios.
    fn proxy_for(&self, group: &GroupId, user: &McpttId) -> Option<&McpttId> {
        match self.settings.route(user)? {
            Party::User(_) => self.settings.proxy.as_ref().filter(|_| self.is_lmr_user(user)),
            _ if self.is_affiliated(user, group) => None,
            peer => self.settings.proxy_of(&peer),
        }
    }

    /// Whoever affiliates while an alert is open is alerted too, and whoever de-affiliates is sent
    /// a cancellation.
    pub(in crate::system) fn update_group_alerts(
        &mut self,
        group: &GroupId,
        member: &McpttId,
        affiliated: bool,
    ) {
        let on_group = self.alerts.keys().filter(|(alerted, _)| alerted == group);
        for key in on_group.cloned().collect::<Vec<_>>() {
            if !affiliated {
                self.remove_recipients(&key, std::slice::from_ref(member));
            } else if self.proxy_for(group, &key.1) != Some(member) {
                self.add_recipients(&key, [Some(member.clone())]);
            }
        }
    }

    /// The alert that `cancel` is for (12.1.3.2). An owner that has restarted no longer has it,
    /// although the members still show it, so it is made up again in order to be cancelled.
    pub(super) fn key_to_cancel(
        &mut self,
        from: &Party,
        group: GroupId,
        cancel: &Alert,
    ) -> Result<AlertKey, Refusal> {
        let sender = &cancel.originator.id;
        let members = self.members_to_alert(from, &group, sender)?;
        if cancel.user() != sender && !self.settings.profile(sender).may_modify {
            return Err(Refusal::MayNotModify);
        }
        let key = (group, cancel.user().clone());
        let others = members.into_iter().filter(|member| member.as_ref() != Some(&key.1));
        let alert =
            Alert { originator: key.1.clone().into(), originated_by: None, ..cancel.clone() };
        self.alerts.entry(key.clone()).or_insert_with(|| super::OpenAlert {
            alert,
            asked: None,
            recipients: others.map(|member| (member, super::Delivery::Delivered)).collect(),
            reached_at: None,
            reported: false,
            rounds: 0,
        });
        Ok(key)
    }

    /// A local user cancels an alert that a peer hosts.
    pub(super) fn forward_cancellation(
        &mut self,
        from: &Party,
        group: GroupId,
        cancel: Alert,
    ) -> Result<(), Refusal> {
        if !matches!(from, Party::User(_)) || self.settings.peer_for(&group.domain()).is_none() {
            return Err(Refusal::NoSuchCall);
        }
        // Whether they may cancel someone else's is for the host to say.
        if *cancel.user() == cancel.originator.id {
            self.forget_alert(&(group, cancel.originator.id.clone()));
        }
        self.send_alert(cancel);
        Ok(())
    }
}
