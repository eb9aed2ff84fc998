//! Activation of functional aliases (TS 24.379 9A.2), for local users and as the owner of an alias.
//!
//! A local user's active aliases are facts in the directory. Those that a peer owns are also
//! published to it (see `owners`). `Context::remote_holders` has the peers' users who hold an alias
//! of this system.

use std::time::Instant;

use super::{Entity, Output, Party, System, UserChange, context::Context};
use crate::{FunctionalAlias, McpttId, flow::Refusal};

impl System {
    /// A client's request, which names all the aliases that its user is to have.
    pub(super) fn activate_aliases(
        &mut self,
        now: Instant,
        user: &McpttId,
        aliases: Vec<FunctionalAlias>,
    ) -> Result<(), Refusal> {
        let allowed = &self.cx.settings.profile(user).functional_aliases;
        if !aliases.iter().all(|alias| allowed.contains(alias)) {
            return Err(Refusal::AliasNotAllowed);
        }
        self.handle_user(now, user, UserChange::Aliases(aliases));
        Ok(())
    }

    /// Tells the peers that own any of them which aliases a local user wants from now on. Returns
    /// those that take effect, which leaves out any that its owner refuses.
    pub(super) fn want_aliases(
        &mut self,
        now: Instant,
        user: &McpttId,
        mut wanted: Vec<FunctionalAlias>,
    ) -> Vec<FunctionalAlias> {
        let published = self.cx.publications.of(user).filter_map(|(entity, _)| match entity {
            Entity::Alias(alias) => Some(alias.clone()),
            Entity::Group(_) => None,
        });
        let published: Vec<_> = published.collect();
        for alias in published.iter().filter(|alias| !wanted.contains(alias)) {
            self.publish(now, user, alias.clone().into(), false);
        }
        for alias in wanted.iter().filter(|alias| !published.contains(alias)) {
            self.publish(now, user, alias.clone().into(), true);
        }
        let active = self.cx.directory.facts(user).map_or(&[][..], |facts| &facts.aliases);
        if !(active.is_empty() && published.is_empty() && wanted.is_empty()) {
            self.cx.outputs.push_back(Output::PresenceChanged(user.clone()));
        }
        wanted.retain(|alias| !self.cx.is_refused(user, &alias.clone().into()));
        wanted
    }

    /// 9A.2.2.3.3: a peer activates or deactivates an alias of this system for one of its users.
    pub(super) fn handle_remote_alias(
        &mut self,
        from: &Party,
        user: McpttId,
        alias: FunctionalAlias,
        active: bool,
    ) -> Result<(), Refusal> {
        self.cx.settings.check_speaker(from, &user)?;
        if active {
            self.cx.check_alias(&user, &alias)?;
            self.cx.remote_holders.entry(alias).or_default().insert(user.clone());
        } else if let Some(holders) = self.cx.remote_holders.get_mut(&alias) {
            holders.remove(&user);
        }
        tracing::debug!(%user, active, "a peer has changed a functional alias");
        self.cx.outputs.push_back(Output::PresenceChanged(user));
        Ok(())
    }
}

impl Context {
    /// Refuses an alias that is not this system's to give to `user`.
    pub(super) fn check_alias(
        &self,
        user: &McpttId,
        alias: &FunctionalAlias,
    ) -> Result<(), Refusal> {
        let is_allowed = alias.is_in(&self.settings.domain)
            && self.settings.profile(user).functional_aliases.contains(alias);
        is_allowed.then_some(()).ok_or(Refusal::AliasNotAllowed)
    }

    /// Whether a peer's user has an alias of this system active, and is still allowed to.
    pub(super) fn is_remote_holder(&self, user: &McpttId, alias: &FunctionalAlias) -> bool {
        self.remote_holders.get(alias).is_some_and(|holders| holders.contains(user))
            && self.check_alias(user, alias).is_ok()
    }

    /// The users, of this system or of a peer, who have the alias of this URI active here.
    pub(super) fn holders_of(&self, uri: &McpttId) -> Vec<McpttId> {
        let mut holders = self.directory.holders_of(uri);
        let mut remote = self.remote_holders.iter();
        if let Some((alias, users)) = remote.find(|(alias, _)| alias.as_str() == uri.as_str()) {
            holders.extend(users.iter().filter(|it| self.is_remote_holder(it, alias)).cloned());
        }
        holders
    }
}
