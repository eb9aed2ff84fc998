//! The readers of the configuration and of the roster, and the node that is made from them.

#![no_main]

use std::{
    fs,
    time::{Duration, Instant},
};

use iwf_fuzz::script::steps;
use iwf_gateway::{config::Config, sim::fuzz::BareNode};

/// For an input that is only a roster.
const SYSTEMS: &str = include_str!("iwf1.toml");

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let file = |action| steps(input).find(|step| step.action == action).map(|step| step.data);
    let with_roster = format!("{SYSTEMS}\n[roster]\nfile = 'roster.csv'");
    let toml = file(b't').unwrap_or(with_roster.as_bytes());
    // Without a slash or an escape, it can name no file outside its folder.
    if toml.contains(&b'/') || toml.contains(&b'\\') {
        return;
    }
    let folder = tempfile::tempdir().expect("a folder");
    let path = folder.path().join("iwf.toml");
    fs::write(&path, toml).expect("room");
    fs::write(folder.path().join("roster.csv"), file(b'r').unwrap_or_default()).expect("room");

    let problems = match Config::load(&path, &lmr_adapters::kinds()) {
        Ok(config) => {
            let now = Instant::now();
            let mut node = BareNode::new(now, &config, ([127, 0, 0, 1], 5060).into());
            node.handle_timeout(now + Duration::from_secs(60));
            config.warnings().to_vec()
        }
        Err(error) => {
            assert!(!error.problems().is_empty(), "it is refused without a reason");
            error.problems().to_vec()
        }
    };
    for problem in problems {
        assert!(!problem.to_string().contains(char::is_control), "{problem:?}");
    }
});
