//! Public service identities (PSIs): the SIP URIs at which the functions of an MC system are reached.

use std::{fmt, str::FromStr, sync::Arc};

use mcptt_core::McpttId;
use sip_ua::Uri;

/// The function of a peer that a request is for. Each may have a PSI of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Function {
    /// It serves the peer's users: invitations and messages for them go there.
    Participating,
    /// It owns the peer's groups and hosts their calls.
    Controlling,
}

/// The SIP URI of a function of an MC system. It may be a host name alone (TS 23.003 13.5).
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Psi(Arc<str>);

impl Psi {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The same URI as an MCPTT ID, if it has a user part.
    pub(crate) fn mcptt_id(&self) -> Option<McpttId> {
        self.0.parse().ok()
    }

    /// Whether `uri` names this function, whatever its port and parameters.
    pub(super) fn is(&self, uri: &Uri) -> bool {
        self.0.parse().is_ok_and(|own: Uri| own.address_of_record() == uri.address_of_record())
    }
}

impl From<McpttId> for Psi {
    fn from(id: McpttId) -> Self {
        Self(id.as_str().into())
    }
}

impl FromStr for Psi {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        if text.contains('@') {
            return text.parse::<McpttId>().map(Self::from).map_err(drop);
        }
        let uri: Uri = text.parse().map_err(drop)?;
        uri.is_sip().then(|| Self(text.into())).ok_or(())
    }
}

impl fmt::Display for Psi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
