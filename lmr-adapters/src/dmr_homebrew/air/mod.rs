//! What DMR puts on the air (ETSI TS 102 361-1 and -2), as far as the network carries it.

mod alias;
mod burst;
mod csbk;
mod link_control;

#[cfg(test)]
mod tests;

pub use alias::{alias_blocks, alias_text, without_accents};
pub use burst::{Burst, DataType, Emb, EmbeddedLc, VOICE_LEN};
pub use csbk::Csbk;
pub use link_control::{Call, LinkControl};
