//! `[[trigger]]`.

use lmr_adapters::{Capabilities, Destination, RadioId, Talkgroup};
use mcptt_core::{Domain, McpttId, criteria::Criteria, flow::Participants, system::Settings};

use super::{
    calls::check_criteria,
    lmr::{self, Lmr},
    table::Table,
};
use crate::node::radios::settings::{Dial, Trigger, TriggerOn};

const CAUSES: [&str; 4] = ["dial", "dtmf", "talkgroup", "emergency"];

pub(super) fn read<'a>(
    tables: &[Table<'a>],
    system: &Settings,
    lmrs: &mut [Lmr<'_, 'a>],
) -> Vec<Trigger> {
    let mut triggers: Vec<Trigger> = Vec::new();
    for table in tables {
        CAUSES.into_iter().for_each(|key| drop(table.get::<toml::Value>(key)));
        let invitees = read_invitees(table, system);
        let radios = table.get("radios");
        let host: Option<Domain> = table.get("host");
        if host.as_ref().is_some_and(|host| !system.peers.iter().any(|peer| peer.domain == *host)) {
            table.error(
                "host",
                "is no peer's domain; name a [[peer]], or remove the key to host the call here",
            );
        }
        let Some(lmr) = lmr::named(lmrs, table, "lmr") else { continue };
        if lmr.settings.capabilities.max_radio_id.is_none() {
            table.forbid("radios", "on a channel without addresses");
        }
        let (Some((key, on)), Some(invitees)) =
            (read_cause(table, &lmr.settings.capabilities), invitees)
        else {
            continue;
        };
        // Triggers may share an address if each is for some radios only: the first that fits counts.
        match (
            triggers.iter().rfind(|earlier| earlier.lmr == lmr.settings.id && earlier.on == on),
            &on,
        ) {
            (Some(Trigger { radios: None, .. }), _) => table.error(
                key,
                "an earlier trigger takes this from every radio; give that one `radios`",
            ),
            (None, &TriggerOn::Dial(Dial::Id(id))) => lmr.claim(table, key, Destination::Radio(id)),
            (None, &TriggerOn::Talkgroup(talkgroup)) => {
                lmr.claim(table, key, Destination::Talkgroup(talkgroup))
            }
            _ => {}
        }
        triggers.push(Trigger { lmr: lmr.settings.id, on, radios, invitees, host });
    }
    triggers
}

fn read_invitees(table: &Table<'_>, system: &Settings) -> Option<Participants> {
    let list = table.get::<Vec<McpttId>>("invite");
    // 3GPP leaves the language of criteria to each host, so a peer gets them as they are written.
    let criteria = match table.has("host") {
        true => table.get::<String>("criteria").inspect(|text| {
            if let Err(error) = text.parse::<Criteria>() {
                table.warning("criteria", format!("an iwf host would refuse them: {error}"));
            }
        }),
        false => (table.get::<Criteria>("criteria"))
            .inspect(|criteria| check_criteria(table, "criteria", criteria, system))
            .map(|criteria| criteria.to_string()),
    };
    if table.has("invite") == table.has("criteria") || list.as_ref().is_some_and(Vec::is_empty) {
        table.error(
            "invite",
            "give either some users, as in invite = [\"sip:ana@mc.example\"], or `criteria`",
        );
    }
    list.map(Participants::List).or(criteria.map(Participants::Criteria))
}

fn read_cause(table: &Table<'_>, capabilities: &Capabilities) -> Option<(&'static str, TriggerOn)> {
    let given: Vec<_> = CAUSES.into_iter().filter(|key| table.has(key)).collect();
    let &[key] = given.as_slice() else {
        table.error(
            given.last().unwrap_or(&"dial"),
            "give exactly one of dial, dtmf, talkgroup and emergency",
        );
        return None;
    };
    let addressed = capabilities.max_radio_id.is_some();
    let on = match (key, capabilities.max_talkgroup) {
        ("dial", _) if addressed => TriggerOn::Dial(read_dial(table, key, capabilities)?),
        ("dtmf", _) if !addressed => TriggerOn::Dial(read_dial(table, key, capabilities)?),
        ("talkgroup", Some(max)) => TriggerOn::Talkgroup(Talkgroup(table.within(key, 1..=max)?)),
        ("emergency", _) if capabilities.emergency && table.peek(key) == Some(true.into()) => {
            TriggerOn::Emergency
        }
        _ => {
            table.error(key, "cannot start a call on this kind of system; use dial, talkgroup or emergency = true for radios, and dtmf for a channel");
            return None;
        }
    };
    Some((key, on))
}

/// A radio ID on a system with addresses, and DTMF keys on any other.
pub(super) fn read_dial<'a>(
    table: &Table<'a>,
    key: &'a str,
    capabilities: &Capabilities,
) -> Option<Dial> {
    if let Some(max) = capabilities.max_radio_id {
        if !capabilities.private_calls && !capabilities.acknowledgement {
            table.forbid(key, "on a system without private calls or call alerts");
        }
        return table.within(key, 1..=max).map(|id| Dial::Id(RadioId(id)));
    }
    let keys = table.get::<String>(key)?.to_ascii_uppercase();
    if keys.len() > 16 || !keys.chars().all(|key| "0123456789*#ABCD".contains(key)) {
        table.error(key, "must be up to 16 DTMF keys, as in \"*91\"");
    }
    Some(Dial::Dtmf(keys))
}
