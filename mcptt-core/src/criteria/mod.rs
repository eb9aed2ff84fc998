//! The criteria by which participants are determined. TS 23.379 10.19.3.1.3 leaves their content
//! open; here they are terms separated by commas, all of which must hold.
//!
//! [`Criteria`] are parsed from text, and then [resolved](Criteria::resolve) by the host, which
//! fills in what only it knows. Their `Display` form is what a partner system is sent.

mod parse;

use std::{collections::BTreeMap, fmt, time::Duration};

pub use parse::CriteriaError;

use crate::location::Position;

/// How deep pre-defined criteria may name each other.
const MAX_NESTING: usize = 4;

/// Parsed criteria. They are kept in lower case, since case does not matter.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Criteria {
    pub(crate) terms: Vec<Term>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Term {
    /// The fact has one of these values, or with `negated` none of them.
    Is {
        fact: Fact,
        values: Vec<String>,
        negated: bool,
    },
    Heard(Duration),
    /// Without a centre, near the caller.
    Within {
        metres: u32,
        centre: Option<Position>,
    },
    /// Pre-defined criteria, or else the value of any attribute.
    Word(String),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Fact {
    Alias,
    Affiliated,
    Lmr,
    Attribute(String),
}

/// What becomes of a distance from the caller.
#[derive(Debug, Clone, Copy)]
enum Caller {
    At(Option<Position>),
    Withheld,
}

impl Criteria {
    /// Spells out pre-defined criteria and the caller's position, so that any system can evaluate
    /// the result.
    pub fn resolve(
        &self,
        predefined: &BTreeMap<String, Self>,
        caller: Option<Position>,
    ) -> Result<Self, CriteriaError> {
        let mut terms = Vec::new();
        self.resolve_into(&mut terms, predefined, Caller::At(caller), MAX_NESTING)?;
        Ok(Self { terms })
    }

    /// Spells out pre-defined criteria only. The result does not give away where the caller is.
    pub(crate) fn spell_out(
        &self,
        predefined: &BTreeMap<String, Self>,
    ) -> Result<Self, CriteriaError> {
        let mut terms = Vec::new();
        self.resolve_into(&mut terms, predefined, Caller::Withheld, MAX_NESTING)?;
        Ok(Self { terms })
    }

    /// The criteria without their distances from the caller, for an emergency whose position is
    /// not known. It is better to call too many people than nobody.
    pub(crate) fn at_any_distance(mut self) -> Self {
        self.terms.retain(|term| !matches!(term, Term::Within { centre: None, .. }));
        if self.terms.is_empty() {
            // Criteria need a term, and every user meets this one.
            let (fact, values) = (Fact::Attribute("distance".into()), vec!["known".into()]);
            self.terms.push(Term::Is { fact, values, negated: true });
        }
        self
    }

    fn resolve_into(
        &self,
        terms: &mut Vec<Term>,
        predefined: &BTreeMap<String, Self>,
        caller: Caller,
        depth: usize,
    ) -> Result<(), CriteriaError> {
        for (term, number) in self.terms.iter().zip(1..) {
            let error = |why| CriteriaError::new(number, why);
            match term {
                Term::Word(name) if predefined.contains_key(name) => {
                    let depth = depth
                        .checked_sub(1)
                        .ok_or(error("pre-defined criteria are nested too deeply"))?;
                    predefined[name]
                        .resolve_into(terms, predefined, caller, depth)
                        .map_err(|inner| error(inner.why))?;
                }
                &Term::Within { metres, centre: None } => {
                    let centre = match caller {
                        Caller::At(None) => {
                            return Err(error("the caller's position is not known"));
                        }
                        Caller::At(position) => position,
                        Caller::Withheld => None,
                    };
                    terms.push(Term::Within { metres, centre });
                }
                term => terms.push(term.clone()),
            }
            if terms.len() > parse::MAX_TERMS {
                return Err(error("too many terms"));
            }
        }
        Ok(())
    }

    /// Whether anyone can match in a system whose users have only these values of these attributes.
    pub(crate) fn can_match_among(&self, attributes: &BTreeMap<String, Vec<String>>) -> bool {
        self.terms.iter().all(|term| match term {
            Term::Is { fact, values, negated: false } => attributes
                .get(fact.name())
                .is_none_or(|present| values.iter().any(|value| present.contains(value))),
            _ => true,
        })
    }
}

impl Fact {
    fn name(&self) -> &str {
        match self {
            Self::Alias => "alias",
            Self::Affiliated => "affiliated",
            Self::Lmr => "lmr",
            Self::Attribute(name) => name,
        }
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Is { fact, values, negated } => {
                write!(f, "{}{}={}", fact.name(), if *negated { "!" } else { "" }, values.join("|"))
            }
            Self::Heard(age) => write!(f, "heard={}s", age.as_secs()),
            Self::Within { metres, centre: None } => write!(f, "within={metres}m"),
            Self::Within { metres, centre: Some(at) } => {
                write!(f, "within={metres}m@{:.6}/{:.6}", at.latitude(), at.longitude())
            }
            Self::Word(word) => f.write_str(word),
        }
    }
}

impl fmt::Display for Criteria {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.terms.iter().map(Term::to_string).collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolved(text: &str, caller: Option<Position>) -> Result<String, String> {
        let predefined =
            [("north-fire", "role=fire, zone=north"), ("near", "within=1km"), ("loop", "loop")];
        let predefined =
            predefined.map(|(name, text)| (name.to_owned(), text.parse().unwrap())).into();
        let criteria =
            text.parse::<Criteria>().and_then(|criteria| criteria.resolve(&predefined, caller));
        criteria.map(|criteria| criteria.to_string()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_partner_is_asked_in_terms_that_need_no_context() {
        assert_eq!(
            resolved(
                " North-Fire , near, Rank != Trainee|Cadet , heard=10m, ladder",
                Position::new(52.52, -13.4)
            )
            .unwrap(),
            "role=fire,zone=north,within=1000m@52.520000/-13.400000,rank!=trainee|cadet,heard=600s,ladder"
        );
    }

    #[test]
    fn an_error_gives_the_position_of_its_term() {
        for (text, error) in [
            ("", "term 1: it is empty"),
            ("role=fire,,x", "term 2: it is empty"),
            ("a,b,role=", "term 3: a name or value is missing"),
            ("within=2", "term 1: expected a distance such as 500m or 2km"),
            ("within=2km@91/0", "term 1: expected a position such as 52.52/13.40"),
            ("x,heard=soon", "term 2: expected a time such as 30s, 10m or 2h"),
            ("heard!=10m", "term 1: heard and within cannot be negated"),
            ("alias=chief", "term 1: expected a SIP URI"),
            ("x,near", "term 2: the caller's position is not known"),
            ("loop", "term 1: pre-defined criteria are nested too deeply"),
        ] {
            assert_eq!(resolved(text, None), Err(format!("criteria {error}")), "{text}");
        }
    }
}
