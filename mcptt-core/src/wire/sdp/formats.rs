//! The `a=rtpmap` and `a=fmtp` lines of the speech and floor control streams.

use sdp_types::Media;

use crate::media::{AmrWbParameters, FloorParameters, SpeechCodec, SpeechFormat};

const AMR_WB_MODES: u16 = 9;

/// What follows `format` in the attribute `name`.
fn attribute<'a>(media: &'a Media, name: &str, format: &str) -> Option<&'a str> {
    media.attributes.iter().filter(|attribute| attribute.attribute == name).find_map(|attribute| {
        let (first, rest) = attribute.value.as_ref()?.trim().split_once(' ')?;
        first.eq_ignore_ascii_case(format).then(|| rest.trim())
    })
}

fn parameters<'a>(
    fmtp: Option<&'a str>,
    separators: &'a [char],
) -> impl Iterator<Item = (String, &'a str)> {
    fmtp.unwrap_or_default().split(separators).map(|parameter| {
        let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
        (name.trim().to_ascii_lowercase(), value.trim())
    })
}

pub(super) fn read_speech(media: &Media) -> Vec<SpeechFormat> {
    let format = |number: &str| {
        let payload_type = number.parse().ok().filter(|&payload_type: &u8| payload_type < 128)?;
        let rtpmap = attribute(media, "rtpmap", number).map(str::to_ascii_uppercase);
        let codec = match (
            rtpmap.as_deref().map(|map| map.strip_suffix("/1").unwrap_or(map)),
            payload_type,
        ) {
            (Some("AMR-WB/16000"), _) => {
                SpeechCodec::AmrWb(read_amr_wb(attribute(media, "fmtp", number))?)
            }
            (Some("PCMU/8000"), _) | (None, 0) => SpeechCodec::Pcmu,
            (Some("PCMA/8000"), _) | (None, 8) => SpeechCodec::Pcma,
            // These two names are this project's own.
            (Some("X-IMBE/8000"), _) => SpeechCodec::Imbe,
            (Some("X-AMBE2/8000"), _) => SpeechCodec::AmbePlus2,
            _ => return None,
        };
        Some(SpeechFormat { payload_type, codec })
    };
    media.fmt.split_whitespace().take(128).filter_map(format).collect()
}

/// `None` if the format needs an option of RFC 4867 that MCPTT does not use.
fn read_amr_wb(fmtp: Option<&str>) -> Option<AmrWbParameters> {
    let mut amr = AmrWbParameters::default();
    for (name, value) in parameters(fmtp, &[';']) {
        match (name.as_str(), value) {
            ("octet-align", value) => amr.octet_align = value != "0",
            ("mode-set", modes) => {
                let bit = |mode: &str| {
                    mode.trim()
                        .parse::<u16>()
                        .ok()
                        .filter(|&mode| mode < AMR_WB_MODES)
                        .map(|mode| 1_u16 << mode)
                };
                amr.mode_set =
                    Some(modes.split(',').try_fold(0, |set, mode| Some(set | bit(mode)?))?);
            }
            ("crc" | "robust-sorting", "1") | ("interleaving", _) => return None,
            _ => {}
        }
    }
    Some(amr)
}

pub(super) fn write_speech(format: &SpeechFormat) -> Vec<String> {
    let rtpmap = |encoding| format!("a=rtpmap:{} {encoding}", format.payload_type);
    match format.codec {
        SpeechCodec::Pcmu => vec![rtpmap("PCMU/8000")],
        SpeechCodec::Pcma => vec![rtpmap("PCMA/8000")],
        SpeechCodec::Imbe => vec![rtpmap("X-IMBE/8000")],
        SpeechCodec::AmbePlus2 => vec![rtpmap("X-AMBE2/8000")],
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
            vec![rtpmap("AMR-WB/16000/1"), format!("a=fmtp:{} {fmtp}", format.payload_type)]
        }
    }
}

/// The grammar of TS 24.380 12.1.2 separates with colons; its examples and products use semicolons.
pub(super) fn read_floor(media: &Media) -> FloorParameters {
    let mut floor = FloorParameters::default();
    for (name, value) in parameters(attribute(media, "fmtp", "MCPTT"), &[';', ':']) {
        match name.as_str() {
            "mc_queueing" => floor.queueing = true,
            "mc_priority" => floor.priority = value.parse().ok(),
            "mc_implicit_request" => floor.implicit_request = true,
            "mc_granted" => floor.granted = true,
            "mc_ssrc" => floor.ssrc = value.parse().ok(),
            "mc_floor_ssrc" => floor.floor_ssrc = value.parse().ok(),
            _ => {}
        }
    }
    floor
}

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
