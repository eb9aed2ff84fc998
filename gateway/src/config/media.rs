//! `[media]`, and the keys of a `[[peer]]` that shape the SDP sent to it.

use std::{ops::RangeInclusive, time::Duration};

use iwf_speech::codec::AmrWbCodec;
use iwf_toml::{Keys, secs};
use mcptt_core::media::SpeechCodec;

use super::{table::Table, value::has_repeats};
use crate::node::iwf1::{self, PeerMedia};

const AMR_WB_CODECS: &[(&str, AmrWbCodec)] =
    &[("auto", AmrWbCodec::Auto), ("system", AmrWbCodec::System), ("rust", AmrWbCodec::Rust)];

/// Reads `[media]`. `iwf1` must have its `listen`, whose address is the default for media too.
pub(super) fn read(table: &Table<'_>, iwf1: &mut iwf1::Settings) -> iwf_speech::Settings {
    let mut media =
        iwf_speech::Settings { address: iwf1.listen.ip(), ..iwf_speech::Settings::default() };
    table.set("address", &mut media.address);
    if media.address.is_unspecified() || media.address.is_multicast() {
        table.error("address", "goes into SDP, so it must be an address of this machine, as in address = \"192.0.2.10\"");
    }
    if let Some(ports) = read_ports(table) {
        media.ports = ports;
    }
    iwf1.legs_with_ports = media.leg_ports().len();
    table.set_duration("jitter_delay", Duration::ZERO..=secs(1), &mut media.jitter_delay);
    table.set_duration("max_buffered_speech", secs(1)..=secs(300), &mut media.max_buffered_speech);
    table.set_within("amr_wb_mode", 0..=8, &mut media.amr_wb_mode);
    media.amr_wb_codec = table.choice("amr_wb_codec", AMR_WB_CODECS).unwrap_or_default();
    if let (AmrWbCodec::System, Some(why)) = (media.amr_wb_codec, media.amr_wb_codec.load_error()) {
        let mend = "install vo-amrwbenc and opencore-amrwb, or choose \"auto\"";
        table.error("amr_wb_codec", format!("cannot be loaded ({why}); {mend}"));
    }
    media.dscp = table.dscp().unwrap_or(media.dscp);
    table.set("nat_learning", &mut media.nat_learning);
    iwf1.nat_learning = media.nat_learning;
    media.keep_alive = table.get("keep_alive").unwrap_or(media.nat_learning);
    // A wildcard cannot go into Via and Contact. The media address is known to be this machine's.
    if iwf1.listen.ip().is_unspecified() {
        iwf1.advertise.get_or_insert(media.address);
    }
    media
}

/// The range must have room for one leg: an even port for RTP, and the port after it.
fn read_ports(table: &Table<'_>) -> Option<RangeInclusive<u16>> {
    if let [first, last] = table.get::<Vec<u16>>("ports")?[..]
        && first > 0
        && u32::from(first).next_multiple_of(2) < last.into()
    {
        return Some(first..=last);
    }
    table.error(
        "ports",
        "must be the first and the last port, with an even port and the next between them, \
         as in [40000, 40999]",
    );
    None
}

pub(super) fn read_for_peer(table: &Table<'_>) -> PeerMedia {
    let mut media = PeerMedia::default();
    table.set_within("max_floor_priority", 1..=u8::MAX, &mut media.max_floor_priority);
    if let Some(codecs) = table.get::<Vec<SpeechCodec>>("codecs") {
        if codecs.is_empty() || has_repeats(&codecs) {
            let mend = "as in codecs = [\"AMR-WB\", \"PCMA\"]";
            table.error("codecs", format!("must name at least one codec, and none twice, {mend}"));
        }
        media.codecs = codecs;
    }
    media
}
