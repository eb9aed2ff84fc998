//! The types that a configuration value can have.

use std::{
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    time::Duration,
};

use mcptt_core::{
    Domain, FunctionalAlias, GroupId, McpttId, criteria::Criteria, location::Position,
};
use sip_ua::digest::Algorithm;
use toml::Value;

use crate::node::{
    iwf1::{Host, Psi, PublicUserId},
    radios::settings::IdTemplate,
};

pub(super) trait FromToml: Sized {
    /// An error says what the value must be. It never repeats the value, which may be a secret.
    fn from_toml(value: &Value) -> Result<Self, String>;
}

impl FromToml for Value {
    fn from_toml(value: &Value) -> Result<Self, String> {
        Ok(value.clone())
    }
}

impl FromToml for bool {
    fn from_toml(value: &Value) -> Result<Self, String> {
        value.as_bool().ok_or_else(|| "must be true or false, without quotes".to_owned())
    }
}

impl FromToml for String {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let text = value.as_str().filter(|text| !text.is_empty());
        text.map(str::to_owned).ok_or_else(|| "must be text in quotes, and not empty".to_owned())
    }
}

impl FromToml for f32 {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let number = value.as_float().or(value.as_integer().map(|whole| whole as f64));
        number
            .map(|number| number as f32)
            .ok_or_else(|| "must be a number, without quotes".to_owned())
    }
}

impl FromToml for Duration {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let duration = value.as_str().and_then(|text| humantime::parse_duration(text).ok());
        duration
            .ok_or_else(|| "must be a duration in quotes, as in \"400ms\" or \"30s\"".to_owned())
    }
}

impl<T: FromToml> FromToml for Vec<T> {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let items = value.as_array().ok_or("must be a list, in [ ]")?;
        let item = |(value, n)| T::from_toml(value).map_err(|why| format!("item {n} {why}"));
        items.iter().zip(1..).map(item).collect()
    }
}

macro_rules! whole_numbers {
    ($($name:ty),*) => {$(
        impl FromToml for $name {
            fn from_toml(value: &Value) -> Result<Self, String> {
                let number = value.as_integer().ok_or("must be a whole number, without quotes")?;
                number.try_into().map_err(|_| format!("must be from 0 to {}", <$name>::MAX))
            }
        }
    )*};
}

whole_numbers!(u8, u16, u32, usize);

macro_rules! parsed_text {
    ($($name:ty => $expected:literal;)*) => {$(
        impl FromToml for $name {
            fn from_toml(value: &Value) -> Result<Self, String> {
                let parsed = value.as_str().and_then(|text| text.trim().parse().ok());
                parsed.ok_or_else(|| concat!("must be ", $expected).to_owned())
            }
        }
    )*};
}

parsed_text! {
    IpAddr => "an IP address, as in \"192.0.2.1\" or \"2001:db8::1\"";
    SocketAddr => "an IP address and port, as in \"192.0.2.1:5060\" or \"[2001:db8::1]:5060\"";
    Host => "a host and port, as in \"192.0.2.1:5060\" or \"mc.example:5060\", or a name with SRV records";
    Domain => "a domain, as in \"mc.example\"";
    McpttId => "a SIP URI, as in \"sip:ana@mc.example\"";
    PublicUserId => "a SIP URI, as in \"sip:ana@ims.example\"";
    Psi => "a SIP URI, as in \"sip:mcptt@mc.example\" or \"sip:mcptt.mc.example\"";
    GroupId => "a SIP URI, as in \"sip:fire-1@mc.example\"";
    FunctionalAlias => "a SIP URI, as in \"sip:chief@mc.example\"";
}

impl FromToml for Algorithm {
    fn from_toml(value: &Value) -> Result<Self, String> {
        match value.as_str().map(str::to_ascii_uppercase).as_deref() {
            Some("MD5") => Ok(Self::Md5),
            Some("SHA-256") => Ok(Self::Sha256),
            _ => Err("must be \"MD5\" or \"SHA-256\"".to_owned()),
        }
    }
}

impl FromToml for Position {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let degrees =
            |value: &Value| value.as_float().or(value.as_integer().map(|whole| whole as f64));
        let position = match value.as_array().map(Vec::as_slice) {
            Some([north, east]) => {
                degrees(north).zip(degrees(east)).and_then(|(north, east)| Self::new(north, east))
            }
            _ => None,
        };
        position.ok_or_else(|| "must be degrees north and east, as in [52.52, 13.40]".to_owned())
    }
}

impl FromToml for Criteria {
    fn from_toml(value: &Value) -> Result<Self, String> {
        String::from_toml(value)?.parse::<Self>().map_err(|error| error.to_string())
    }
}

/// One radio ID, or `{ first, last }`.
impl FromToml for RangeInclusive<u32> {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let end = |key| u32::from_toml(value.get(key).unwrap_or(value)).ok();
        let range = end("first").zip(end("last")).map(|(first, last)| first..=last);
        range
            .filter(|range| !range.is_empty())
            .ok_or_else(|| "must be a radio ID, or { first = 1, last = 9 }".to_owned())
    }
}

impl FromToml for IdTemplate {
    fn from_toml(value: &Value) -> Result<Self, String> {
        String::from_toml(value)?.parse()
    }
}
