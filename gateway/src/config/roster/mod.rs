//! `[roster]`: users from a spreadsheet.
//!
//! `sheet` turns the file into rows, and [`Reader`] turns each row into a user. A mistake is
//! reported with its line in the roster, and the other rows are still checked.

mod sheet;

use std::{collections::BTreeMap, path::PathBuf, sync::Arc};

use iwf_toml::Keys;
use lmr_adapters::RadioId;
use mcptt_core::{
    McpttId,
    system::{self, UserChange},
};

use self::sheet::Row;
use super::{
    lmr::Lmr,
    table::Table,
    text::{self, EncodingWarning},
};
use crate::node::{
    iwf1,
    radios::{
        Identities,
        settings::{LmrSettings, Users},
    },
};

/// The columns that say who a row is about. The header must have one of them.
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
    lmrs: &mut [Lmr<'_>],
) -> Option<Roster> {
    let (path, text) = read_file(root)?;
    let report = |line, why| root.report().error_in(&path, line, why);
    let Some((header, rows)) = sheet::read(&text, &KEY_COLUMNS) else {
        report(1, "no row names the columns; add one, such as radio_id,mcptt_id,name".to_owned());
        return None;
    };
    let mut named = header.cells.iter().enumerate().filter(|(_, name)| !name.is_empty());
    if let Some((_, name)) = named.find(|(index, name)| header.cells[..*index].contains(name)) {
        report(header.line, format!("two columns are called {name}; rename or remove one"));
        return None;
    }

    let mut systems: Vec<_> = lmrs.iter().map(|lmr| lmr.settings.clone()).collect();
    let mut taken = BTreeMap::new();
    for (index, lmr) in systems.iter().enumerate() {
        for (user, radio) in lmr.named_radios.iter().chain(&lmr.mapped) {
            taken.insert((index, *radio), user.clone());
        }
    }
    let mut reader = Reader {
        system,
        iwf1,
        identities: Identities::new(&systems),
        taken,
        systems: &mut systems,
        roster: Roster::default(),
    };
    for row in rows {
        if let Err(why) = cells(&header, &row).and_then(|cells| reader.add(row.line, cells)) {
            report(row.line, why);
        }
    }
    let roster = reader.roster;
    for (lmr, settings) in lmrs.iter_mut().zip(systems) {
        lmr.settings = settings;
    }
    Some(roster)
}

/// Gives the path and the text of the roster, if there is one and it can be read.
fn read_file(root: &Table<'_>) -> Option<(PathBuf, String)> {
    let table = root.table("roster");
    if !root.has("roster") {
        return None;
    }
    let expected = "the name of an encoding, such as \"windows-1251\", \"shift_jis\" or \"utf-8\"";
    let encoding = table.read("encoding", expected, |name| text::encoding_named(name.as_str()?));
    let path = table.path("file", "\"roster.csv\"")?;
    if table.has("encoding") && encoding.is_none() {
        // In another encoding the file would only give misleading mistakes.
        return None;
    }
    let unread = |why| table.error("file", format!("{} {why}", path.display()));
    let file = text::read(&path, encoding).map_err(unread).ok()?;
    match file.warning {
        Some(EncodingWarning::Assumed { line }) => {
            let mend = "or name its encoding in [roster], as in encoding = \"windows-1251\"";
            root.report().encoding_warning(&path, line, &format!("{}, {mend}", text::ASSUMED));
        }
        Some(EncodingWarning::LooksLikeUtf8 { line }) => root.report().encoding_warning(
            &path,
            line,
            "looks like UTF-8, but was read as `encoding` of [roster] says; if the names are \
             garbled, remove that key",
        ),
        None => {}
    }
    Some((path, file.text))
}

/// The cells of a row that are not empty, by their columns.
type Cells<'a> = BTreeMap<&'a str, &'a str>;

fn cells<'a>(header: &'a Row, row: &'a Row) -> Result<Cells<'a>, String> {
    let mut cells = Cells::new();
    for (index, cell) in row.cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
        let Some(name) = header.cells.get(index).filter(|name| !name.is_empty()) else {
            return Err(format!(
                "{cell:?} is in column {}, which has no name; name it, or quote the cell that \
                 holds a separator",
                index + 1
            ));
        };
        // A quote that is not closed swallows the rows below it, and their users with them.
        if cell.contains('\n') {
            return Err(format!(
                "{name}: runs over several lines; close its quotes, or make it one line"
            ));
        }
        cells.insert(name, cell);
    }
    Ok(cells)
}

/// A radio ID, after the index of its system.
type Radio = (usize, RadioId);

/// Turns rows into users, and keeps each radio ID to one user.
struct Reader<'a> {
    system: &'a system::Settings,
    iwf1: &'a iwf1::Settings,
    systems: &'a mut [LmrSettings],
    /// The mapping of MCPTT IDs to radios, as it was before the roster.
    identities: Identities,
    /// The IDs that `[[user]]` tables and earlier rows have assigned.
    taken: BTreeMap<Radio, McpttId>,
    roster: Roster,
}

impl Reader<'_> {
    /// Takes the columns that have a meaning of their own out of `cells`. The rest are attributes.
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
        let mut own_system = self
            .identities
            .subscriber(&user)
            .and_then(|subscriber| self.systems.iter().position(|lmr| lmr.id == subscriber.lmr));
        // There is nothing to assign if the row only repeats the ID that the user has anyway.
        if let Some(radio) = radio.filter(|&radio| self.owner(radio).as_ref() != Some(&user)) {
            own_system = self.assign(radio, &user, own_system)?;
        }

        if !user.is_in(&self.system.domain) {
            // A peer evaluates criteria for its own users, so their attributes belong there.
            return match cells.keys().next() {
                Some(name) => Err(format!(
                    "{name}: has no effect for a user of another domain; empty the cell"
                )),
                None => Ok(()),
            };
        }
        let attribute =
            |(name, value): (&str, &str)| UserChange::Attribute(name.into(), Some(value.into()));
        let mut facts: Vec<_> = cells.into_iter().map(attribute).collect();
        if let Some(index) = own_system {
            facts.extend([
                UserChange::Lmr(self.systems[index].name.to_string()),
                UserChange::Available(true),
            ]);
        }
        self.roster.facts.extend(facts.into_iter().map(|fact| (user.clone(), fact)));
        Ok(())
    }

    /// Reads the cells `lmr` and `radio_id`.
    fn radio(&self, lmr: Option<&str>, id: &str) -> Result<Radio, String> {
        let fitting = self.systems.iter().enumerate().filter_map(|(index, system)| {
            let named = lmr.is_none_or(|name| name.eq_ignore_ascii_case(&system.name));
            system.capabilities.max_radio_id.filter(|_| named).map(|max| (index, max))
        });
        let (index, max) = match (fitting.collect::<Vec<_>>().as_slice(), lmr) {
            (&[only], _) => only,
            (_, Some(name)) => {
                return Err(format!("lmr: no [[lmr]] with radio IDs is called {name:?}"));
            }
            ([], None) => return Err("radio_id: no [[lmr]] has radio IDs; add one".to_owned()),
            (_, None) => {
                return Err("lmr: is needed, since several systems have radio IDs".to_owned());
            }
        };
        let number = sheet::whole_number(id).filter(|number| (1..=max).contains(number));
        let why = || {
            format!(
                "radio_id: {id:?} must be from 1 to {max}, in plain digits; format the column as text"
            )
        };
        Ok((index, RadioId(number.ok_or_else(why)?)))
    }

    /// The user who has been assigned this radio, or else whom `radios` makes of it.
    fn owner(&self, (index, radio): Radio) -> Option<McpttId> {
        self.taken.get(&(index, radio)).cloned().or_else(|| match &self.systems[index].users {
            Users::Radios(Some(range)) if range.ids.contains(&radio.0) => {
                range.template.mcptt_id(radio)
            }
            Users::Radios(_) | Users::Channel(_) => None,
        })
    }

    /// Makes `user` that radio. A user who is a client, a peer's user or a radio of another system
    /// already stays that, and gets the ID only to be heard and dialled under.
    ///
    /// `own_system` is the system whose radio the user is. The result is the same, afterwards.
    fn assign(
        &mut self,
        (index, radio): Radio,
        user: &McpttId,
        own_system: Option<usize>,
    ) -> Result<Option<usize>, String> {
        // A user may take the place of a radio within `radios`, unless that radio has a row too.
        let listed =
            self.owner((index, radio)).filter(|owner| self.roster.lines.contains_key(owner));
        if let Some(other) = self.taken.insert((index, radio), user.clone()).or(listed) {
            return Err(format!("radio_id: {radio} belongs to {other} already; choose another"));
        }
        let system = &mut self.systems[index];
        if own_system == Some(index) || system.mapped.iter().any(|(mapped, _)| mapped == user) {
            return Err(format!("radio_id: {user} has another ID on {:?} already", system.name));
        }
        let elsewhere = own_system.is_some()
            || !user.is_in(&self.system.domain)
            || self.iwf1.clients.passwords.contains_key(user);
        let list = if elsewhere { &mut system.mapped } else { &mut system.named_radios };
        list.push((user.clone(), radio));
        Ok(if elsewhere { own_system } else { Some(index) })
    }
}
