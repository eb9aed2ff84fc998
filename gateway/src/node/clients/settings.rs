//! The part of a node's configuration that is about its own SIP clients.

use std::collections::BTreeMap;

use iwf_common::Secret;
use mcptt_core::{McpttId, wire::LocationConfiguration};
use sip_ua::{Uri, digest::Algorithm};

use super::accounts::Accounts;

/// Who may register, and what is asked of them. A reload may change all of it.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    /// The users who may register.
    pub passwords: BTreeMap<McpttId, Secret>,
    /// What those users are called in SIP, where that is not their MCPTT ID.
    pub accounts: Accounts,
    /// The digest algorithms that a challenge offers, in order.
    pub digest: Vec<Algorithm>,
    /// How often clients are told to report their location. With `None` they are told nothing.
    pub location_reports: Option<LocationConfiguration>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            passwords: BTreeMap::new(),
            accounts: Accounts::default(),
            digest: vec![Algorithm::Md5, Algorithm::Sha256],
            location_reports: None,
        }
    }
}

impl Settings {
    /// The user who may register under `uri`, which is their SIP identity or their MCPTT ID.
    pub(super) fn user_named(&self, uri: &Uri) -> Option<McpttId> {
        self.accounts.candidates(uri).find(|user| self.passwords.contains_key(user))
    }

    /// Whether `user` logs in with the same names and password as under `earlier`.
    pub(super) fn has_same_login(&self, earlier: &Self, user: &McpttId) -> bool {
        let passwords = self.passwords.get(user).zip(earlier.passwords.get(user));
        passwords.is_some_and(|(now, before)| now.is(before.expose()))
            && self.accounts.has_same_names(&earlier.accounts, user)
    }
}
