//! The `a=rtpmap` and `a=fmtp` lines of the speech and floor control streams.

use sdp_types::Media;

use crate::media::{AmrWbParameters, FloorParameters, SpeechCodec, SpeechFormat};

const AMR_WB_MODES: u16 = 9;

/// What follows `format` in each attribute `name`.
fn attributes<'a>(
    media: &'a Media,
    name: &'a str,
    format: &'a str,
) -> impl Iterator<Item = &'a str> {
    let named = media.attributes.iter().filter(move |attribute| attribute.attribute == name);
    named.filter_map(move |attribute| {
        let (first, rest) = attribute.value.as_ref()?.split_once(' ')?;
        first.eq_ignore_ascii_case(format).then_some(rest)
    })
}

/// The names and values in the `a=fmtp` lines of `format`.
fn parameters<'a>(
    media: &'a Media,
    format: &'a str,
    separators: &'a [char],
) -> impl Iterator<Item = (String, &'a str)> {
    attributes(media, "fmtp", format).flat_map(move |fmtp| fmtp.split(separators)).map(
        |parameter| {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            (name.trim().to_ascii_lowercase(), value.trim().trim_matches('"'))
        },
    )
}

/// The formats of a speech stream that this crate knows, in the writer's order of preference. A
/// payload type without `a=rtpmap` means what it does in `known`, or else in RFC 3551.
pub(super) fn read_speech(media: &Media, known: &[SpeechFormat]) -> Vec<SpeechFormat> {
    let format = |number: &str| {
        let payload_type = number.parse().ok().filter(|&payload_type: &u8| payload_type < 128)?;
        let earlier = known.iter().find(|format| format.payload_type == payload_type);
        let codec = match (attributes(media, "rtpmap", number).next(), earlier) {
            (Some(rtpmap), _) => read_rtpmap(rtpmap)?,
            (None, Some(earlier)) => earlier.codec,
            (None, None) => find_codec(|codec| codec.static_payload_type() == Some(payload_type))?,
        };
        let codec = match codec {
            SpeechCodec::AmrWb(amr) => SpeechCodec::AmrWb(read_amr_wb(media, number, amr)?),
            other => other,
        };
        Some(SpeechFormat { payload_type, codec })
    };
    // There are only 128 payload types, so a longer list repeats itself.
    media.fmt.split_whitespace().take(128).filter_map(format).collect()
}

fn find_codec(is_wanted: impl Fn(&SpeechCodec) -> bool) -> Option<SpeechCodec> {
    SpeechCodec::ALL.iter().copied().find(is_wanted)
}

/// Each codec has one clock rate, so an `a=rtpmap` that leaves it out is not ambiguous.
fn read_rtpmap(rtpmap: &str) -> Option<SpeechCodec> {
    let mut fields = rtpmap.split('/').map(str::trim);
    let name = fields.next()?;
    let codec = find_codec(|codec| codec.encoding_name().eq_ignore_ascii_case(name))?;
    // The clock rate and then the number of channels may follow.
    let mut next_is =
        |number| fields.next().is_none_or(|field| field.is_empty() || field.parse() == Ok(number));
    (next_is(codec.clock_rate()) && next_is(1)).then_some(codec)
}

/// `amr` with the parameters of `format`. `None` if that needs an option of RFC 4867 that MCPTT
/// does not use, or has no mode that exists.
fn read_amr_wb(media: &Media, format: &str, mut amr: AmrWbParameters) -> Option<AmrWbParameters> {
    for (name, value) in parameters(media, format, &[';']) {
        match (name.as_str(), value) {
            ("octet-align", value) => amr.octet_align = value != "0",
            ("mode-set", "") => {}
            ("mode-set", modes) => {
                let modes = modes.split(',').filter_map(|mode| mode.trim().parse::<u16>().ok());
                let bits = modes.filter(|&mode| mode < AMR_WB_MODES).map(|mode| 1 << mode);
                amr.mode_set = Some(bits.reduce(|set, bit| set | bit)?);
            }
            ("interleaving", "0") => {}
            ("crc" | "robust-sorting", "1") | ("interleaving", _) => return None,
            // Other parameters do not change how a payload is read.
            _ => {}
        }
    }
    Some(amr)
}

/// The `a=rtpmap` line of a format, and its `a=fmtp` line if it has parameters.
pub(super) fn write_speech(format: &SpeechFormat) -> Vec<String> {
    let SpeechFormat { payload_type, codec } = *format;
    let rtpmap =
        format!("a=rtpmap:{payload_type} {}/{}", codec.encoding_name(), codec.clock_rate());
    match codec {
        SpeechCodec::Pcmu | SpeechCodec::Pcma | SpeechCodec::Imbe | SpeechCodec::AmbePlus2 => {
            vec![rtpmap]
        }
        SpeechCodec::AmrWb(amr) => {
            let octet_align = if amr.octet_align { "octet-align=1;" } else { "" };
            let mode_set = amr.mode_set.map_or(String::new(), |set| {
                let modes = (0..AMR_WB_MODES).filter(|mode| set & (1 << mode) != 0);
                format!(
                    "mode-set={};",
                    modes.map(|mode| mode.to_string()).collect::<Vec<_>>().join(",")
                )
            });
            let fmtp = format!("{octet_align}{mode_set}mode-change-capability=2;max-red=0");
            vec![format!("{rtpmap}/1"), format!("a=fmtp:{payload_type} {fmtp}")]
        }
    }
}

/// The grammar of TS 24.380 12.1.2 separates with colons; its examples and products use semicolons.
pub(super) fn read_floor(media: &Media) -> FloorParameters {
    let mut floor = FloorParameters::default();
    for (name, value) in parameters(media, "MCPTT", &[';', ':', ',']) {
        match name.as_str() {
            "mc_queueing" => floor.queueing = true,
            "mc_priority" => {
                let priority = value.parse::<u32>().ok();
                floor.priority = priority.map(|priority| priority.try_into().unwrap_or(u8::MAX));
            }
            "mc_implicit_request" => floor.implicit_request = true,
            "mc_granted" => floor.granted = true,
            "mc_ssrc" => floor.ssrc = value.parse().ok(),
            "mc_floor_ssrc" => floor.floor_ssrc = value.parse().ok(),
            _ => {}
        }
    }
    floor
}

/// The `a=fmtp:MCPTT` line, unless no parameter is set.
pub(super) fn write_floor(floor: FloorParameters) -> Option<String> {
    let flag = |set: bool, name: &str| set.then(|| name.to_owned());
    let parameters = [
        flag(floor.queueing, "mc_queueing"),
        floor.priority.map(|priority| format!("mc_priority={priority}")),
        flag(floor.granted, "mc_granted"),
        flag(floor.implicit_request, "mc_implicit_request"),
        floor.ssrc.map(|ssrc| format!("mc_ssrc={ssrc}")),
        floor.floor_ssrc.map(|ssrc| format!("mc_floor_ssrc={ssrc}")),
    ];
    let parameters: Vec<_> = parameters.into_iter().flatten().collect();
    (!parameters.is_empty()).then(|| format!("a=fmtp:MCPTT {}", parameters.join(";")))
}
