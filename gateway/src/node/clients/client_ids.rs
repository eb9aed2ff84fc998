//! The MCPTT client IDs of local users.
//!
//! A host knows a user by the client ID of their affiliation, so every request towards a host has
//! one. A client gives its own. A radio, or a client that has given none, gets one that is derived
//! from its MCPTT ID.

use std::collections::BTreeMap;

use mcptt_core::McpttId;
use uuid::Uuid;

/// A longer ID is not kept. A UUID as a URN has 45 bytes.
const MAX_LENGTH: usize = 512;

/// Only authenticated users get an entry, so the configuration bounds the table.
#[derive(Debug, Default)]
pub(super) struct ClientIds(BTreeMap<McpttId, String>);

impl ClientIds {
    pub(super) fn get(&self, user: &McpttId) -> String {
        match self.0.get(user) {
            Some(given) => given.clone(),
            // A name-based UUID stays the same after a restart, and on a standby node.
            None => Uuid::new_v5(&Uuid::NAMESPACE_URL, user.as_str().as_bytes()).urn().to_string(),
        }
    }

    pub(super) fn note(&mut self, user: &McpttId, id: Option<&String>) {
        if let Some(id) = id.filter(|id| (1..=MAX_LENGTH).contains(&id.len())) {
            self.0.insert(user.clone(), id.clone());
        }
    }
}
