//! The filter of `--log`, in which a module may also be named by a path that it used to have.
//!
//! A filter selects events by the path of the module that logs them, so moving a module would
//! break the filters that operators have written. To prevent that, each directive that selected a
//! module in its old place is repeated for its new place.

use tracing::{Level, level_filters::LevelFilter};
use tracing_subscriber::filter::{EnvFilter, ParseError, Targets};

/// The old and the new path of each module that logs and has moved. Submodules move with their
/// parent. A module that was split has one row for each part.
const MOVED: &[(&str, &str)] = &[
    ("iwf_gateway::demo", "iwf_gateway::cli::demo"),
    ("iwf_gateway::interworking", "iwf_gateway::node::radios"),
    ("iwf_gateway::interworking::emergency", "iwf_gateway::node::radios::upgrade"),
    ("iwf_gateway::interworking::key_up", "iwf_gateway::node::radios::transmission"),
    ("iwf_gateway::interworking::patch", "iwf_gateway::node::radios::radio_call"),
    ("iwf_gateway::iwf1", "iwf_gateway::node::iwf1"),
    ("iwf_gateway::iwf1", "iwf_gateway::node::clients"),
    ("iwf_gateway::media", "iwf_speech"),
    ("iwf_gateway::runtime::lmr", "iwf_gateway::runtime::adapters"),
    ("iwf_gateway::sim", "lmr_sim"),
    ("iwf_gateway::sim::station", "iwf_gateway::client"),
    ("lmr_adapters::notice", NOTICES),
    ("lmr_adapters::p25_issi::signalling", "lmr_adapters::p25_issi::peers"),
    ("lmr_adapters::p25_issi::signalling", "lmr_adapters::p25_issi::registration"),
    ("lmr_adapters::udp", "lmr_adapters::common::udp"),
];

/// Modules that have handed some of their events to one that also logs those of others. A filter
/// that turns the first on turns the second on too. Turning the first off leaves the second as it
/// is, or the events of the others would be lost.
const MERGED: &[(&str, &str)] = &[
    ("iwf_gateway::interworking::key_up", NOTICES),
    ("iwf_gateway::iwf1::admission", "iwf_gateway::node::iwf1::refusal"),
    ("iwf_gateway::runtime::signalling", "iwf_gateway::runtime::adapters"),
    ("lmr_adapters::dmr_homebrew::link::master", NOTICES),
    ("lmr_adapters::dmr_homebrew::link::peer", NOTICES),
    ("lmr_adapters::p25_issi::signalling", NOTICES),
];

/// The module that logs all radio traffic that is refused or dropped.
const NOTICES: &str = "lmr_adapters::common::notice";

/// Parses a filter in the syntax of [`EnvFilter`].
pub(super) fn parse(filter: &str) -> Result<EnvFilter, ParseError> {
    // Of two directives for the same target the later counts, so those that were written go last.
    let filter = format!("{},{filter}", for_moved_modules(filter).join(","));
    EnvFilter::try_new(format!("{filter},{}", for_merged_modules(&filter).join(",")))
}

/// The directives that `filter` implies for the new paths in [`MOVED`].
fn for_moved_modules(filter: &str) -> Vec<String> {
    let mut directives: Vec<_> = filter.split(',').filter_map(split_directive).collect();
    // A longer target outranks a shorter one. It must still do so if both come to one new path.
    directives.sort_by_key(|(target, _)| target.len());
    let mut implied = Vec::new();
    for (target, rest) in directives {
        for (old, new) in MOVED {
            if let Some(submodule) = target.strip_prefix(old) {
                implied.push(format!("{new}{submodule}{rest}"));
            } else if old.starts_with(target) && !new.starts_with(target) {
                // The module has moved out from under this target, such as to another crate.
                implied.push(format!("{new}{rest}"));
            }
        }
    }
    implied
}

/// The directives that `filter` implies for the new paths in [`MERGED`].
fn for_merged_modules(filter: &str) -> Vec<String> {
    // Only plain levels are followed. A filter that is wrong is reported by `EnvFilter`.
    let plain: Vec<_> =
        filter.split(',').filter(|it| !it.is_empty() && !it.contains('[')).collect();
    let Ok(targets) = plain.join(",").parse::<Targets>() else { return Vec::new() };
    let mut implied = Vec::new();
    // The most verbose level comes last, and so counts.
    for level in [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE] {
        for (old, new) in MERGED {
            // What the operator says about the new module in particular is left as it is.
            let is_named = targets
                .iter()
                .any(|(target, _)| new.starts_with(target) && !old.starts_with(target));
            if !is_named && targets.would_enable(old, &level) && !targets.would_enable(new, &level)
            {
                implied.push(format!("{new}={level}"));
            }
        }
    }
    implied
}

/// Splits `target[span]=level` after its target. Gives `None` for a directive that has none.
fn split_directive(directive: &str) -> Option<(&str, &str)> {
    let (target, rest) = directive.split_at(directive.find(['[', '=']).unwrap_or(directive.len()));
    let is_level = rest.is_empty() && target.parse::<LevelFilter>().is_ok();
    (!target.is_empty() && !is_level).then_some((target, rest))
}

#[cfg(test)]
mod tests {
    use tracing_subscriber::prelude::*;

    use super::*;

    /// The names of the modules whose events pass `filter` at the level `info`.
    fn selected(filter: &str) -> String {
        macro_rules! enabled {
            ($($name:literal: $target:literal,)*) => {
                [$(tracing::enabled!(target: $target, Level::INFO).then_some($name)),*]
            };
        }
        let subscriber = tracing_subscriber::registry().with(parse(filter).unwrap());
        let names = tracing::subscriber::with_default(subscriber, || {
            enabled! {
                "peers": "iwf_gateway::node::iwf1::peers",
                "registrar": "iwf_gateway::node::clients::registrar",
                "patch": "iwf_gateway::node::radios::radio_call",
                "runtime": "iwf_gateway::runtime",
                "demo": "iwf_gateway::cli::demo::stage",
                "client": "iwf_gateway::client::calls",
                "bridge": "iwf_speech::bridge",
                "driver": "iwf_speech::driver",
                "repeater": "lmr_sim::repeater",
                "notice": "lmr_adapters::common::notice",
                "udp": "lmr_adapters::common::udp",
                "sip": "sip_ua::net",
            }
        });
        names.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn an_old_path_selects_its_module_in_the_new_place() {
        for (filter, expected) in [
            ("iwf_gateway::iwf1=debug", "peers registrar"),
            ("iwf_gateway::iwf1::registrar", "registrar"),
            ("iwf_gateway::interworking::patch=info", "patch"),
            ("iwf_gateway::media=info", "bridge driver"),
            ("iwf_gateway::media::bridge=info", "bridge"),
            ("iwf_gateway::med=info", "bridge driver"),
            ("iwf_gateway::media=warn", ""),
            ("iwf_gateway::sim=info", "client repeater"),
            ("iwf_gateway::demo=info", "demo"),
            ("lmr_adapters::notice=info", "notice"),
            ("lmr_adapters::udp=info", "udp"),
            (
                "iwf_gateway=debug",
                "peers registrar patch runtime demo client bridge driver repeater notice",
            ),
        ] {
            assert_eq!(selected(filter), expected, "{filter}");
        }
    }

    #[test]
    fn the_longer_path_wins_in_either_order() {
        for (wide, narrow, expected) in [
            ("iwf_gateway=warn", "iwf_gateway::media=info", "bridge driver"),
            ("iwf_gateway::media=info", "iwf_gateway::media::driver=off", "bridge"),
            ("iwf_gateway::sim=info", "iwf_gateway::sim::station=off", "repeater"),
            ("iwf_gateway=off", "iwf_speech=info", "bridge driver"),
            ("iwf_gateway=off", "iwf_gateway::node=info", "peers registrar patch"),
            ("info", "iwf_gateway=off", "notice udp sip"),
        ] {
            assert_eq!(selected(&format!("{wide},{narrow}")), expected, "{wide} {narrow}");
            assert_eq!(selected(&format!("{narrow},{wide}")), expected, "{narrow} {wide}");
        }
    }

    #[test]
    fn a_module_that_logged_dropped_traffic_turns_it_on_but_never_off() {
        assert_eq!(selected("lmr_adapters::dmr_homebrew=info"), "notice");
        assert_eq!(selected("iwf_gateway::interworking=info"), "patch notice");
        assert_eq!(selected("lmr_adapters=info,lmr_adapters::p25_issi=off"), "notice udp");
        assert_eq!(selected("lmr_adapters=info,lmr_adapters::notice=off"), "udp");
        assert!(!selected("info,lmr_adapters=off").contains("notice"));
    }

    #[test]
    fn a_span_of_a_moved_module_is_still_found() {
        let filter = parse("iwf_gateway::media[media{call=7}]=debug").unwrap();
        tracing::subscriber::with_default(tracing_subscriber::registry().with(filter), || {
            for call in [7, 8] {
                let _span = tracing::error_span!(target: "iwf_speech", "media", call).entered();
                assert_eq!(tracing::enabled!(Level::DEBUG), call == 7);
            }
        });
    }

    #[test]
    fn a_wrong_filter_is_still_refused() {
        assert!(parse("iwf_gateway::media=loud").is_err());
        assert_eq!(selected(""), "");
    }
}
