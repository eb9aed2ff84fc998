//! Ways in to private parsers, for the targets in `fuzz/`, and the seed of property tests.

mod node;
mod speech;

pub use self::{
    node::BareNode,
    speech::{check_ambeserver_answer, check_speech_payloads},
};

/// The same cases in every run. `PROPTEST_CASES` asks for more of them.
#[cfg(test)]
pub(crate) fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
