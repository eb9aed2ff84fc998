//! Criteria from text.

use std::{str::FromStr, time::Duration};

use super::{Criteria, Fact, Term};
use crate::{GroupId, location::Position};

pub(super) const MAX_TERMS: usize = 64;
const MAX_TERM_LEN: usize = 1024;

/// A term that cannot be understood.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("criteria term {term}: {why}")]
pub struct CriteriaError {
    term: usize,
    pub(super) why: &'static str,
}

impl CriteriaError {
    pub(super) fn new(term: usize, why: &'static str) -> Self {
        Self { term, why }
    }
}

impl FromStr for Criteria {
    type Err = CriteriaError;

    fn from_str(text: &str) -> Result<Self, CriteriaError> {
        let read = |(text, number): (&str, usize)| {
            let checked = match text.trim().to_lowercase().as_str() {
                _ if number > MAX_TERMS => Err("too many terms"),
                "" => Err("it is empty"),
                long if long.len() > MAX_TERM_LEN => Err("it is too long"),
                text if text.contains(char::is_control) => Err("it holds a control character"),
                text => term(text),
            };
            checked.map_err(|why| CriteriaError::new(number, why))
        };
        Ok(Self { terms: text.split(',').zip(1..).map(read).collect::<Result<_, _>>()? })
    }
}

fn term(text: &str) -> Result<Term, &'static str> {
    let Some((name, value)) = text.split_once('=') else { return Ok(Term::Word(text.to_owned())) };
    let negated = name.ends_with('!');
    let (name, value) = (name.strip_suffix('!').unwrap_or(name).trim(), value.trim());
    let mut values: Vec<_> = value.split('|').map(|value| value.trim().to_owned()).collect();
    if name.is_empty() || values.iter().any(String::is_empty) {
        return Err("a name or value is missing");
    }
    let fact = match name {
        "heard" | "within" if negated => return Err("heard and within cannot be negated"),
        "heard" => return heard(value).ok_or("expected a time such as 30s, 10m or 2h"),
        "within" => return within(value),
        "alias" | "affiliated" => {
            for uri in &mut values {
                *uri = uri.parse::<GroupId>().map_err(|_| "expected a SIP URI")?.to_string();
            }
            if name == "alias" { Fact::Alias } else { Fact::Affiliated }
        }
        "lmr" => Fact::Lmr,
        _ if value.contains('=') || name.contains(['!', '|']) => return Err("expected name=value"),
        attribute => Fact::Attribute(attribute.to_owned()),
    };
    Ok(Term::Is { fact, values, negated })
}

/// A positive number with one of `units`, in the smallest of them.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<u32> {
    let (number, scale) =
        units.iter().find_map(|(unit, scale)| Some((text.strip_suffix(unit)?, scale)))?;
    let amount = (number.trim().parse::<f64>().ok()? * scale).round();
    (1.0..=f64::from(u32::MAX)).contains(&amount).then_some(amount as u32)
}

fn heard(text: &str) -> Option<Term> {
    let seconds = quantity(text, &[("s", 1.0), ("m", 60.0), ("h", 3600.0), ("d", 86_400.0)])?;
    Some(Term::Heard(Duration::from_secs(seconds.into())))
}

fn within(text: &str) -> Result<Term, &'static str> {
    let (distance, centre) =
        text.split_once('@').map_or((text, None), |(distance, at)| (distance, Some(at)));
    let metres = quantity(distance.trim(), &[("km", 1000.0), ("m", 1.0)])
        .ok_or("expected a distance such as 500m or 2km")?;
    let position = |text: &str| {
        let (latitude, longitude) = text.split_once('/')?;
        Position::new(latitude.trim().parse().ok()?, longitude.trim().parse().ok()?)
    };
    let centre = centre.map(|text| position(text).ok_or("expected a position such as 52.52/13.40"));
    Ok(Term::Within { metres, centre: centre.transpose()? })
}
