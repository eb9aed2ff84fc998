//! What a build without the software vocoder does in its place.

use crate::{check, iwf};

#[test]
fn the_demo_runs_its_analog_part_and_says_why() {
    let folder = tempfile::tempdir().unwrap();
    let (succeeded, output) = iwf(folder.path(), &["demo"]);
    assert!(
        succeeded
            && output.contains("no software vocoder")
            && output.contains("ok    ana heard the harbour"),
        "{output}"
    );
}

#[test]
fn a_software_vocoder_is_an_error_that_names_both_ways_out() {
    let (succeeded, output) = check(
        "[system]\ndomain = 'x.example'\n[[lmr]]\nname = 'city'\nkind = 'dmr-homebrew'\nlisten = '127.0.0.1:62031'\npassword = 'p'\nvocoder = 'software'\n",
    );
    assert!(
        !succeeded
            && ["g.toml:8: lmr.vocoder", "--features soft-vocoder", "ambeserver"]
                .iter()
                .all(|part| output.contains(part)),
        "{output}"
    );
}
