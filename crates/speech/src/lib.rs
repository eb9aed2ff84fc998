//! The speech path. Signalling tells the [`MediaPlane`] who talks and who listens, in a [`plan`].
#![allow(missing_docs, unreachable_pub)]

pub mod ambeserver;
mod bridge;
pub mod codec;
mod driver;
#[doc(hidden)]
pub mod fuzz;
pub mod latch;
mod meters;
pub mod plan;
mod settings;

pub use self::{driver::MediaPlane, meters::announce_codec, settings::Settings};

/// The same cases in every run. `PROPTEST_CASES` asks for more of them.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
