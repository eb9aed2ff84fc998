//! The gateway's own types of value. Flags, numbers, text and lists are those of [`iwf_toml`].

use std::ops::RangeInclusive;

use iwf_toml::{FromToml, Number, parse_text};
use mcptt_core::{
    Domain, FunctionalAlias, GroupId, McpttId,
    criteria::Criteria,
    location::Position,
    media::{AmrWbParameters, SpeechCodec},
};
use sip_ua::digest::Algorithm;
use toml::Value;

use super::table::Table;
use crate::node::{
    clients::PublicUserId,
    iwf1::{PeerAddress, Psi},
    radios::settings::IdTemplate,
};

macro_rules! parsed_text {
    ($($name:ty => $expected:literal;)*) => {$(
        impl FromToml<Table<'_>> for $name {
            fn from_toml(value: &Value) -> Result<Self, String> {
                parse_text(value, $expected)
            }
        }
    )*};
}

parsed_text! {
    PeerAddress => "a host and port, as in \"192.0.2.1:5060\" or \"mc.example:5060\", or a name with SRV records";
    Domain => "a domain, as in \"mc.example\"";
    McpttId => "a SIP URI, as in \"sip:ana@mc.example\"";
    PublicUserId => "a SIP URI, as in \"sip:ana@ims.example\"";
    Psi => "a SIP URI, as in \"sip:mcptt@mc.example\" or \"sip:mcptt.mc.example\"";
    GroupId => "a SIP URI, as in \"sip:fire-1@mc.example\"";
    FunctionalAlias => "a SIP URI, as in \"sip:chief@mc.example\"";
}

impl FromToml<Table<'_>> for Algorithm {
    fn from_toml(value: &Value) -> Result<Self, String> {
        match value.as_str().map(str::to_ascii_uppercase).as_deref() {
            Some("MD5") => Ok(Self::Md5),
            Some("SHA-256") => Ok(Self::Sha256),
            _ => Err("must be \"MD5\" or \"SHA-256\"".to_owned()),
        }
    }
}

impl FromToml<Table<'_>> for SpeechCodec {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let mut octet_aligned = AmrWbParameters::default();
        octet_aligned.octet_align = true;
        let mut codecs: Vec<_> =
            Self::ALL.iter().map(|&codec| (codec.encoding_name(), codec)).collect();
        codecs.insert(1, ("AMR-WB-octet-aligned", Self::AmrWb(octet_aligned)));
        let word = value.as_str().unwrap_or_default();
        let named = codecs.iter().find(|(name, _)| name.eq_ignore_ascii_case(word));
        named.map(|(_, codec)| *codec).ok_or_else(|| {
            let names: Vec<_> = codecs.iter().map(|(name, _)| format!("\"{name}\"")).collect();
            format!("must be {}", names.join(" or "))
        })
    }
}

impl FromToml<Table<'_>> for Position {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let position = || {
            let [north, east] = value.as_array()?.as_slice() else { return None };
            Self::new(f64::from_value(north)?, f64::from_value(east)?)
        };
        position().ok_or_else(|| "must be degrees north and east, as in [52.52, 13.40]".to_owned())
    }
}

impl FromToml<Table<'_>> for Criteria {
    fn from_toml(value: &Value) -> Result<Self, String> {
        text(value)?.parse::<Self>().map_err(|error| error.to_string())
    }
}

/// One radio ID, or `{ first, last }`.
impl FromToml<Table<'_>> for RangeInclusive<u32> {
    fn from_toml(value: &Value) -> Result<Self, String> {
        // A number has no keys, so it serves as both ends.
        let end = |key| u32::from_value(value.get(key).unwrap_or(value));
        match (end("first"), end("last")) {
            (Some(first), Some(last)) if first <= last => Ok(first..=last),
            _ => Err("must be a radio ID, or { first = 1, last = 9 }".to_owned()),
        }
    }
}

impl FromToml<Table<'_>> for IdTemplate {
    fn from_toml(value: &Value) -> Result<Self, String> {
        text(value)?.parse()
    }
}

fn text(value: &Value) -> Result<String, String> {
    FromToml::<Table<'_>>::from_toml(value)
}

/// Whether a list has some item twice.
pub(super) fn has_repeats<T: PartialEq>(items: &[T]) -> bool {
    items.iter().enumerate().any(|(n, item)| items[..n].contains(item))
}
