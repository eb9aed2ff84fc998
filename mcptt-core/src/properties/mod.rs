//! What holds for generated values. The seed is fixed; `PROPTEST_CASES` asks for more of them.

mod criteria;
mod floor;
mod wire;

use std::{fmt::Debug, str::FromStr};

use proptest::{prelude::*, test_runner::RngSeed};

fn seeded() -> ProptestConfig {
    ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

/// With every character that a user part may have, and words that mean something after the `@`.
fn identity<T: FromStr<Err: Debug> + Debug>() -> impl Strategy<Value = T> {
    "sips?:([-_.!~*'()%&=+$,;?/a-zA-Z0-9]|;method=BYE;){1,6}@[a-z0-9.-]{1,8}"
        .prop_map(|uri| uri.parse().unwrap())
}
