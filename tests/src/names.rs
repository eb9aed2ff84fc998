//! The credentials and identities that the tests have in common.

use std::{
    fmt::{Debug, Display},
    str::FromStr,
};

use mcptt_core::McpttId;

/// The password of every client and repeater.
pub const PASSWORD: &str = "in-a-test";

/// The token of every admin API.
pub const TOKEN: &str = "token-of-a-test";

/// Parses an identity, or anything else.
pub fn id<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// A radio of the DMR system `city`.
pub const ENGINE: u32 = 3_100_101;

/// A pre-arranged group of the MC system.
pub const FIRE: &str = "sip:fire@mc.example";

/// The table that patches [`FIRE`] to talkgroup 101 of `city` and to the channel `marine`.
pub const FIRE_PATCH: &str = "\n[[group]]\nid = 'sip:fire@mc.example'\n\
    talkgroups = [{ lmr = 'city', id = 101 }, { lmr = 'marine' }]\n";

/// The MCPTT ID of a radio or channel of the IWF.
pub fn radio(name: impl Display) -> McpttId {
    id(&format!("sip:{name}@lmr.example"))
}
