//! What a user is called in SIP.
//!
//! The MCPTT ID belongs to the application, and travels in XML. SIP has names of its own for the
//! same person: a public user identity, and a user name for digest (TS 23.280 8.1 and 8.2).

use std::{collections::BTreeMap, str::FromStr};

use mcptt_core::{IdentityError, McpttId};
use sip_ua::Uri;

/// An address of record in canonical form, so that it can be compared (RFC 3261 10.3, step 5).
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PublicUserId(McpttId);

impl FromStr for PublicUserId {
    type Err = IdentityError;

    /// The SIP and SIPS forms of an address are one user (RFC 5630 5.2).
    fn from_str(text: &str) -> Result<Self, IdentityError> {
        let uri: Uri = text.parse().map_err(|_| IdentityError::NotSipUri)?;
        let address = uri.address_of_record();
        match address.as_str().strip_prefix("sips:") {
            Some(rest) => format!("sip:{rest}").parse().map(Self),
            None => address.as_str().parse().map(Self),
        }
    }
}

/// The SIP names of those users whose names differ from their MCPTT ID.
#[derive(Debug, Clone, Default)]
pub(crate) struct Accounts {
    users: BTreeMap<PublicUserId, McpttId>,
    public_ids: BTreeMap<McpttId, PublicUserId>,
    digest_users: BTreeMap<McpttId, String>,
}

impl Accounts {
    /// Gives `user` a SIP identity. Returns the user who had that identity before, if any.
    pub(crate) fn set_public_id(&mut self, user: McpttId, id: PublicUserId) -> Option<McpttId> {
        self.public_ids.insert(user.clone(), id.clone());
        self.users.insert(id, user)
    }

    pub(crate) fn set_digest_user(&mut self, user: McpttId, name: String) {
        self.digest_users.insert(user, name);
    }

    /// Whether `name` is a digest user name of `user`. Unless one is configured, their MCPTT ID and
    /// their SIP identity both count: whole, without the scheme, or as the user part alone.
    pub(super) fn is_digest_user(&self, user: &McpttId, name: &str) -> bool {
        if let Some(own) = self.digest_users.get(user) {
            return own == name;
        }
        [user].into_iter().chain(self.public_ids.get(user).map(|id| &id.0)).any(|id| {
            let without_scheme = id.as_str().split_once(':').map(|(_, rest)| rest);
            name == id.user() || name == id.as_str() || Some(name) == without_scheme
        })
    }

    /// The users whom `uri` may name, in the order in which they count: the one with that very
    /// MCPTT ID, the one with that SIP identity, and the one whose MCPTT ID is its `sip:` form.
    pub(super) fn candidates(&self, uri: &Uri) -> impl Iterator<Item = McpttId> + use<> {
        let as_written = uri.address_of_record().as_str().parse().ok();
        let public_id: Option<PublicUserId> = uri.as_str().parse().ok();
        let by_public_id = public_id.as_ref().and_then(|id| self.users.get(id)).cloned();
        [as_written, by_public_id, public_id.map(|id| id.0)].into_iter().flatten()
    }

    /// Whether `user` has the same SIP identity and digest user name in `other`.
    pub(super) fn has_same_names(&self, other: &Self, user: &McpttId) -> bool {
        self.public_ids.get(user) == other.public_ids.get(user)
            && self.digest_users.get(user) == other.digest_users.get(user)
    }
}
