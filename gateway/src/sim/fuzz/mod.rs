//! Ways in to private parsers, for the targets in `fuzz/`.

mod node;
mod speech;

pub use self::{
    node::BareNode,
    speech::{check_ambeserver_answer, check_speech_payloads},
};
