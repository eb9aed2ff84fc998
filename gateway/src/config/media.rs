//! `[media]`, and the keys of a `[[peer]]` that shape the SDP sent to it.

use iwf_speech::codec::AmrWbCodec;
use mcptt_core::media::{AmrWbParameters, SpeechCodec};

use super::{table::Table, value::FromToml};
use crate::node::iwf1::{self, PeerMedia};

const SECOND: u64 = 1000;
const AMR_WB_CODECS: &[(&str, AmrWbCodec)] =
    &[("auto", AmrWbCodec::Auto), ("system", AmrWbCodec::System), ("rust", AmrWbCodec::Rust)];

pub(super) fn read(table: &Table<'_>, iwf1: &mut iwf1::Settings) -> iwf_speech::Settings {
    let mut media =
        iwf_speech::Settings { address: iwf1.listen.ip(), ..iwf_speech::Settings::default() };
    table.set("address", &mut media.address);
    if media.address.is_unspecified() || media.address.is_multicast() {
        table.error("address", "goes into SDP, so it must be an address of this machine, as in address = \"192.0.2.10\"");
    }
    match table.get::<Vec<u16>>("ports").as_deref() {
        Some(&[first, last]) if first > 0 && u32::from(first).next_multiple_of(2) < last.into() => media.ports = first..=last,
        Some(_) => table.error("ports", "must be the first and the last port, with an even port and the next between them, as in [40000, 40999]"),
        None => {}
    }
    table.set_duration("jitter_delay", 0..=SECOND, &mut media.jitter_delay);
    table.set_duration(
        "max_buffered_speech",
        SECOND..=300 * SECOND,
        &mut media.max_buffered_speech,
    );
    table.set_within("amr_wb_mode", 0..=8, &mut media.amr_wb_mode);
    media.amr_wb_codec = table.choice("amr_wb_codec", AMR_WB_CODECS).unwrap_or_default();
    if let (AmrWbCodec::System, Some(why)) = (media.amr_wb_codec, media.amr_wb_codec.load_error()) {
        let mend = "install vo-amrwbenc and opencore-amrwb, or choose \"auto\"";
        table.error("amr_wb_codec", format!("cannot be loaded ({why}); {mend}"));
    }
    table.set_within("dscp", 0..=63, &mut media.dscp);
    table.set("nat_learning", &mut media.nat_learning);
    iwf1.nat_learning = media.nat_learning;
    media.keep_alive = table.get("keep_alive").unwrap_or(media.nat_learning);
    if iwf1.listen.ip().is_unspecified() {
        iwf1.advertise.get_or_insert(media.address);
    }
    media
}

pub(super) fn read_for_peer(table: &Table<'_>) -> PeerMedia {
    let mut media = PeerMedia::default();
    table.set_within("max_floor_priority", 1..=u8::MAX, &mut media.max_floor_priority);
    if let Some(codecs) = table.get::<Vec<SpeechCodec>>("codecs") {
        if codecs.is_empty() || (1..codecs.len()).any(|n| codecs[..n].contains(&codecs[n])) {
            let mend = "as in codecs = [\"AMR-WB\", \"PCMA\"]";
            table.error("codecs", format!("must name at least one codec, and none twice, {mend}"));
        }
        media.codecs = codecs;
    }
    media
}

impl FromToml for SpeechCodec {
    fn from_toml(value: &toml::Value) -> Result<Self, String> {
        let mut octet_aligned = AmrWbParameters::default();
        octet_aligned.octet_align = true;
        let codecs = [
            ("AMR-WB", Self::AmrWb(AmrWbParameters::default())),
            ("AMR-WB-octet-aligned", Self::AmrWb(octet_aligned)),
            ("PCMU", Self::Pcmu),
            ("PCMA", Self::Pcma),
            ("X-IMBE", Self::Imbe),
            ("X-AMBE2", Self::AmbePlus2),
        ];
        let word = value.as_str().unwrap_or_default();
        let named = codecs.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        named.map(|(_, codec)| *codec).ok_or_else(|| {
            format!("must be {}", codecs.map(|(name, _)| format!("\"{name}\"")).join(" or "))
        })
    }
}
