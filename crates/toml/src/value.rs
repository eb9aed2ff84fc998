//! Single values. An error says what the value must be, and never repeats the value, since that
//! may be a secret.

use std::{
    fmt::Display,
    net::{IpAddr, SocketAddr},
    ops::RangeInclusive,
    str::FromStr,
};

use iwf_common::Secret;
use toml::Value;

/// A type that a table of type `K` can hold.
///
/// `K` has no effect on the conversion. It lets the crate that defines a table implement this
/// trait for the types of a third crate, which Rust's orphan rule would otherwise forbid.
pub trait FromToml<K>: Sized {
    /// Converts `value`, or says what it must be.
    fn from_toml(value: &Value) -> Result<Self, String>;
}

impl<K> FromToml<K> for bool {
    fn from_toml(value: &Value) -> Result<Self, String> {
        value.as_bool().ok_or_else(|| "must be true or false, without quotes".to_owned())
    }
}

impl<K> FromToml<K> for String {
    fn from_toml(value: &Value) -> Result<Self, String> {
        let text = value.as_str().filter(|text| !text.is_empty());
        text.map(str::to_owned).ok_or_else(|| "must be text in quotes, and not empty".to_owned())
    }
}

impl<K> FromToml<K> for Secret {
    fn from_toml(value: &Value) -> Result<Self, String> {
        <String as FromToml<K>>::from_toml(value).map(Self::new)
    }
}

impl<K> FromToml<K> for IpAddr {
    fn from_toml(value: &Value) -> Result<Self, String> {
        parse_text(value, "an IP address, as in \"192.0.2.1\" or \"2001:db8::1\"")
    }
}

impl<K, T: FromToml<K>> FromToml<K> for Vec<T> {
    fn from_toml(value: &Value) -> Result<Self, String> {
        list(value, T::from_toml)
    }
}

/// A numeric type, which can be read within a range.
pub trait Number: Sized + PartialOrd + Display {
    /// What a message calls it.
    const NAME: &str;

    /// `value` as this type, if it is a number that fits.
    fn from_value(value: &Value) -> Option<Self>;
}

macro_rules! whole_numbers {
    ($($name:ty),*) => {$(
        impl Number for $name {
            const NAME: &str = "a whole number";

            fn from_value(value: &Value) -> Option<Self> {
                value.as_integer()?.try_into().ok()
            }
        }

        impl<K> FromToml<K> for $name {
            fn from_toml(value: &Value) -> Result<Self, String> {
                number(value, &(0..=Self::MAX))
            }
        }
    )*};
}

whole_numbers!(u8, u16, u32, usize);

impl Number for f64 {
    const NAME: &str = "a number";

    fn from_value(value: &Value) -> Option<Self> {
        // To TOML, `3` and `3.0` are of different types. To an operator they are the same number.
        value.as_float().or(value.as_integer().map(|whole| whole as Self))
    }
}

impl Number for f32 {
    const NAME: &str = f64::NAME;

    fn from_value(value: &Value) -> Option<Self> {
        f64::from_value(value).map(|number| number as Self)
    }
}

/// Parses text, whatever spaces surround it. `expected` completes the words "must be".
pub fn parse_text<T: FromStr>(value: &Value, expected: &str) -> Result<T, String> {
    let parsed = value.as_str().and_then(|text| text.trim().parse().ok());
    parsed.ok_or_else(|| format!("must be {expected}"))
}

pub(crate) fn number<T: Number>(value: &Value, range: &RangeInclusive<T>) -> Result<T, String> {
    T::from_value(value).filter(|number| range.contains(number)).ok_or_else(|| {
        let quotes = if value.is_str() { ", without quotes" } else { "" };
        format!("must be {} from {} to {}{quotes}", T::NAME, range.start(), range.end())
    })
}

pub(crate) fn address(value: &Value, port: u16) -> Result<SocketAddr, String> {
    let examples = format!("\"192.0.2.1:{port}\" or \"[2001:db8::1]:{port}\"");
    parse_text(value, &format!("an IP address and port, as in {examples}"))
}

/// An error names the first wrong item by its place, counted from 1.
pub(crate) fn list<T>(
    value: &Value,
    convert: impl Fn(&Value) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let items = value.as_array().ok_or("must be a list, in [ ]")?;
    let item = |(value, n)| convert(value).map_err(|why| format!("item {n} {why}"));
    items.iter().zip(1..).map(item).collect()
}
