//! MCPTT ad hoc group calls, floor control and their wire formats, without I/O.

pub mod criteria;
mod directory;
pub mod floor;
pub mod flow;
mod identity;
pub mod location;
pub mod media;
mod priority;
mod random;
pub mod system;
pub mod timers;
pub mod wire;

pub use identity::{CallId, Domain, FunctionalAlias, GroupId, IdentityError, LegId, McpttId};
pub use priority::Urgency;
