//! The keys of an `[[lmr]]` table that the speech path uses: the vocoder and the gains.

use iwf_speech::plan::{LmrSpeech, Vocoder};
use iwf_toml::Keys;
use lmr_adapters::Codec;

use crate::config::table::Table;

/// The port on which AMBEserver listens by default.
const AMBESERVER_PORT: u16 = 2460;

pub(super) fn read(table: &Table<'_>, codec: Codec) -> LmrSpeech {
    let gain = |key| table.within(key, -30.0..=30.0).unwrap_or_default();
    let vocoder = if !iwf_speech::codec::Coding::from(codec).needs_vocoder() {
        let why = format!("on a system that carries {}", codec.name());
        table.forbid_all(&["vocoder", "ambeservers"], &why);
        Vocoder::None
    } else {
        read_vocoder(table)
    };
    LmrSpeech {
        codec,
        vocoder,
        gain_to_radios_db: gain("gain_to_radios_db"),
        gain_from_radios_db: gain("gain_from_radios_db"),
    }
}

fn read_vocoder(table: &Table<'_>) -> Vocoder {
    let choices = [
        ("software", Vocoder::Software),
        ("ambeserver", Vocoder::AmbeServer(Vec::new())),
        ("none", Vocoder::None),
    ];
    let chosen = table.choice("vocoder", &choices);
    if chosen.is_none() && table.has("vocoder") {
        // `vocoder` is misspelt, so there is no telling whether `ambeservers` has an effect.
        table.accept(&["ambeservers"]);
        return Vocoder::None;
    }
    let mut vocoder = chosen.unwrap_or(Vocoder::Software);
    if let Vocoder::AmbeServer(addresses) = &mut vocoder {
        *addresses = table
            .addresses("ambeservers", AMBESERVER_PORT)
            .unwrap_or_else(|| vec![([127, 0, 0, 1], AMBESERVER_PORT).into()]);
        if addresses.is_empty() {
            table.error("ambeservers", "is empty; list a server, as in [\"127.0.0.1:2460\"]");
        }
    } else {
        table.forbid("ambeservers", "without vocoder = \"ambeserver\"");
    }
    if vocoder == Vocoder::Software && !cfg!(feature = "soft-vocoder") {
        table.error(
            "vocoder",
            "this build has no software vocoder; build with `--features soft-vocoder`, \
             or use a hardware one with vocoder = \"ambeserver\"",
        );
    }
    vocoder
}
