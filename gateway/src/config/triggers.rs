//! `[[trigger]]`: what a radio does to start an ad hoc call, and who is then called.

use iwf_toml::Keys;
use lmr_adapters::{Capabilities, Destination, Talkgroup};
use mcptt_core::{Domain, McpttId, criteria::Criteria, flow::Participants, system::Settings};

use super::{
    calls::check_criteria,
    lmr::{self, Lmr, read_dial},
    table::Table,
};
use crate::node::radios::settings::{Dial, Trigger, TriggerOn};

/// The keys that say what starts the call. A trigger has exactly one of them.
const CAUSES: [&str; 4] = ["dial", "dtmf", "talkgroup", "emergency"];

pub(super) fn read(tables: &[Table<'_>], system: &Settings, lmrs: &mut [Lmr<'_>]) -> Vec<Trigger> {
    let mut triggers: Vec<Trigger> = Vec::new();
    for table in tables {
        table.accept(&CAUSES);
        let invitees = read_invitees(table, system);
        let radios = table.get("radios");
        let host: Option<Domain> = table.get("host");
        if host.as_ref().is_some_and(|host| !system.peers.iter().any(|peer| peer.domain == *host)) {
            table.error(
                "host",
                "is no peer's domain; name a [[peer]], or remove the key to host the call here",
            );
        }
        let Some(lmr) = lmr::named_in(lmrs, table) else { continue };
        if lmr.settings.capabilities.max_radio_id.is_none() {
            table.forbid("radios", "on a channel without addresses");
        }
        let (Some((key, on)), Some(invitees)) =
            (read_cause(table, &lmr.settings.capabilities), invitees)
        else {
            continue;
        };
        // Triggers may share an address if the earlier ones are for some radios only, since the
        // first that fits counts. Only the first of them claims the address.
        match triggers.iter().rfind(|earlier| earlier.lmr == lmr.settings.id && earlier.on == on) {
            Some(Trigger { radios: None, .. }) => table.error(
                key,
                "an earlier trigger takes this from every radio; give that one `radios`",
            ),
            Some(Trigger { radios: Some(_), .. }) => {}
            None => {
                if let Some(address) = address_of(&on) {
                    lmr.claim(table, key, address);
                }
            }
        }
        triggers.push(Trigger { lmr: lmr.settings.id, on, radios, invitees, host });
    }
    triggers
}

/// The address that a radio transmits to, if the trigger has one.
fn address_of(on: &TriggerOn) -> Option<Destination> {
    match *on {
        TriggerOn::Dial(Dial::Id(id)) => Some(Destination::Radio(id)),
        TriggerOn::Talkgroup(talkgroup) => Some(Destination::Talkgroup(talkgroup)),
        TriggerOn::Dial(Dial::Dtmf(_)) | TriggerOn::Emergency => None,
    }
}

fn read_invitees(table: &Table<'_>, system: &Settings) -> Option<Participants> {
    let list = table.get::<Vec<McpttId>>("invite");
    let criteria = read_criteria(table, system);
    if table.has("invite") == table.has("criteria") || list.as_ref().is_some_and(Vec::is_empty) {
        table.error(
            "invite",
            "give either some users, as in invite = [\"sip:ana@mc.example\"], or `criteria`",
        );
    }
    list.map(Participants::List).or(criteria.map(Participants::Criteria))
}

fn read_criteria(table: &Table<'_>, system: &Settings) -> Option<String> {
    if table.has("host") {
        // 3GPP leaves the language of criteria to each host, so a peer gets them as written.
        let text: String = table.get("criteria")?;
        if let Err(error) = text.parse::<Criteria>() {
            table.warning("criteria", format!("an iwf host would refuse them: {error}"));
        }
        return Some(text);
    }
    let criteria: Criteria = table.get("criteria")?;
    check_criteria(table, "criteria", &criteria, system);
    Some(criteria.to_string())
}

/// Gives the one of [`CAUSES`] that the table has, and its meaning.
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
