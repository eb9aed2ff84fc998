//! `[roster]`: users from a spreadsheet.

mod sheet;

use std::{collections::BTreeMap, sync::Arc};

use lmr_adapters::RadioId;
use mcptt_core::{
    McpttId,
    system::{self, UserChange},
};

use self::sheet::Row;
use super::{lmr::Lmr, table::Table, text};
use crate::node::{
    iwf1,
    radios::{
        Identities,
        settings::{LmrSettings, Users},
    },
};

const KEY_COLUMNS: [&str; 2] = ["mcptt_id", "radio_id"];

/// What the roster says, besides the radio IDs that it adds to the LMR systems.
#[derive(Debug, Default)]
pub(super) struct Roster {
    pub names: BTreeMap<McpttId, Arc<str>>,
    pub facts: Vec<(McpttId, UserChange)>,
    /// The line of each user.
    pub lines: BTreeMap<McpttId, usize>,
}

pub(super) fn read(
    root: &Table<'_>,
    system: &system::Settings,
    iwf1: &iwf1::Settings,
    lmrs: &mut [Lmr<'_, '_>],
) -> Option<Roster> {
    let table = root.table("roster");
    let path = root.has("roster").then(|| table.path("file", "\"roster.csv\""))??;
    let unread = |why| table.error("file", format!("{} {why}", path.display()));
    let text::Text { text, guessed } = text::read(&path).map_err(unread).ok()?;
    guessed.into_iter().for_each(|line| root.report().warning_in(&path, line, text::GUESSED));
    let report = |line, why| root.report().error_in(&path, line, why);
    let Some((header, rows)) = sheet::read(&text, &KEY_COLUMNS) else {
        report(1, "no row names the columns; add one, such as radio_id,mcptt_id,name".to_owned());
        return None;
    };
    let mut named = header.cells.iter().enumerate().filter(|(_, name)| !name.is_empty());
    if let Some((_, name)) = named.find(|(at, name)| header.cells[..*at].contains(name)) {
        report(header.line, format!("two columns are called {name}; rename or remove one"));
        return None;
    }

    let mut systems: Vec<_> = lmrs.iter().map(|lmr| lmr.settings.clone()).collect();
    let taken = systems.iter().enumerate().flat_map(|(at, lmr)| {
        let pairs = lmr.named_radios.iter().chain(&lmr.mapped);
        pairs.map(move |(user, radio)| ((at, *radio), user.clone()))
    });
    let mut reader = Reader {
        system,
        iwf1,
        identities: Identities::new(&systems),
        taken: taken.collect(),
        systems: &mut systems,
        roster: Roster::default(),
    };
    for row in rows {
        if let Err(why) = cells(&header, &row).and_then(|cells| reader.add(row.line, cells)) {
            report(row.line, why);
        }
    }
    let roster = reader.roster;
    lmrs.iter_mut().zip(systems).for_each(|(lmr, settings)| lmr.settings = settings);
    Some(roster)
}

/// The cells of a row that are not empty, by their columns.
type Cells<'a> = BTreeMap<&'a str, &'a str>;

fn cells<'a>(header: &'a Row, row: &'a Row) -> Result<Cells<'a>, String> {
    let filled = row.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty());
    let named = |(at, cell): (usize, &'a String)| match header
        .cells
        .get(at)
        .filter(|name| !name.is_empty())
    {
        Some(name) if cell.contains('\n') => {
            Err(format!("{name}: runs over several lines; close its quotes, or make it one line"))
        }
        Some(name) => Ok((name.as_str(), cell.as_str())),
        None => Err(format!(
            "{cell:?} is in column {}, which has no name; name it, or quote the cell that holds a separator",
            at + 1
        )),
    };
    filled.map(named).collect()
}

struct Reader<'a> {
    system: &'a system::Settings,
    iwf1: &'a iwf1::Settings,
    systems: &'a mut [LmrSettings],
    /// The mapping before the roster.
    identities: Identities,
    taken: BTreeMap<(usize, RadioId), McpttId>,
    roster: Roster,
}

impl Reader<'_> {
    fn add(&mut self, line: usize, mut cells: Cells<'_>) -> Result<(), String> {
        let lmr = cells.remove("lmr");
        let radio = cells.remove("radio_id").map(|radio| self.radio(lmr, radio)).transpose()?;
        let user = match (cells.remove("mcptt_id"), radio) {
            (Some(id), _) => id.parse().map_err(|_| {
                format!("mcptt_id: {id:?} must be a SIP URI, as in sip:ana@mc.example")
            })?,
            (None, Some(radio)) => self.owner(radio).ok_or_else(|| {
                format!("mcptt_id: is needed, since radio {} is outside `radios`", radio.1)
            })?,
            (None, None) => {
                return Err(
                    "has neither mcptt_id nor radio_id; give one, or remove the row".to_owned()
                );
            }
        };
        if let Some(earlier) = self.roster.lines.insert(user.clone(), line) {
            return Err(format!("{user} is also on line {earlier}; merge the two rows"));
        }
        self.roster.names.extend(cells.remove("name").map(|name| (user.clone(), name.into())));
        let mut on = self
            .identities
            .subscriber(&user)
            .and_then(|subscriber| self.systems.iter().position(|lmr| lmr.id == subscriber.lmr));
        if let Some(radio) = radio.filter(|&radio| self.owner(radio).as_ref() != Some(&user)) {
            on = self.assign(radio, &user, on)?;
        }

        if !user.is_in(&self.system.domain) {
            return cells.keys().next().map_or(Ok(()), |name| {
                Err(format!("{name}: has no effect for a user of another domain; empty the cell"))
            });
        }
        let attribute =
            |(name, value): (&str, &str)| UserChange::Attribute(name.into(), Some(value.into()));
        let mut facts: Vec<_> = cells.into_iter().map(attribute).collect();
        if let Some(at) = on {
            facts.extend([
                UserChange::Lmr(self.systems[at].name.to_string()),
                UserChange::Available(true),
            ]);
        }
        self.roster.facts.extend(facts.into_iter().map(|fact| (user.clone(), fact)));
        Ok(())
    }

    /// The place of its system, and its ID.
    fn radio(&self, lmr: Option<&str>, id: &str) -> Result<(usize, RadioId), String> {
        let fitting = self.systems.iter().enumerate().filter_map(|(at, system)| {
            let named = lmr.is_none_or(|name| name.eq_ignore_ascii_case(&system.name));
            system.capabilities.max_radio_id.filter(|_| named).map(|max| (at, max))
        });
        let (at, max) = match (fitting.collect::<Vec<_>>().as_slice(), lmr) {
            (&[only], _) => only,
            (_, Some(name)) => {
                return Err(format!("lmr: no [[lmr]] with radio IDs is called {name:?}"));
            }
            ([], None) => return Err("radio_id: no [[lmr]] has radio IDs; add one".to_owned()),
            (_, None) => {
                return Err("lmr: is needed, since several systems have radio IDs".to_owned());
            }
        };
        let number = id.parse().ok().filter(|number| (1..=max).contains(number));
        let why = || {
            format!(
                "radio_id: {id:?} must be from 1 to {max}, in plain digits; format the column as text"
            )
        };
        Ok((at, RadioId(number.ok_or_else(why)?)))
    }

    fn owner(&self, (at, radio): (usize, RadioId)) -> Option<McpttId> {
        self.taken.get(&(at, radio)).cloned().or_else(|| match &self.systems[at].users {
            Users::Radios(Some(range)) if range.ids.contains(&radio.0) => {
                range.template.mcptt_id(radio)
            }
            _ => None,
        })
    }

    /// Makes `user` that radio, or else gives them that ID among the radios. `on` is the system
    /// whose radio the user is, before and after.
    fn assign(
        &mut self,
        (at, radio): (usize, RadioId),
        user: &McpttId,
        on: Option<usize>,
    ) -> Result<Option<usize>, String> {
        let listed = self.owner((at, radio)).filter(|owner| self.roster.lines.contains_key(owner));
        if let Some(other) = self.taken.insert((at, radio), user.clone()).or(listed) {
            return Err(format!("radio_id: {radio} belongs to {other} already; choose another"));
        }
        let system = &mut self.systems[at];
        if on == Some(at) || system.mapped.iter().any(|(mapped, _)| mapped == user) {
            return Err(format!("radio_id: {user} has another ID on {:?} already", system.name));
        }
        let elsewhere = on.is_some()
            || !user.is_in(&self.system.domain)
            || self.iwf1.passwords.contains_key(user);
        let list = if elsewhere { &mut system.mapped } else { &mut system.named_radios };
        list.push((user.clone(), radio));
        Ok(if elsewhere { on } else { Some(at) })
    }
}
