//! Passwords and tokens: in the file, in a file of their own, or in the environment.

use iwf_common::Secret;
use toml::Value;

use super::{table::Table, text};

const SAMPLES: &[&str] = &["change-me", "changeme", "password", "passw0rd", "secret"];
const FORMS: &str = "must be text in quotes, { file = \"NAME\" } or { env = \"NAME\" }";

pub(super) fn read<'a>(table: &Table<'a>, key: &'a str) -> Option<Secret> {
    let secret = fetch(table, &table.get(key)?).map_err(|why| table.error(key, why)).ok()?;
    if secret.is_empty() {
        table.error(key, "is empty; choose one");
    } else if SAMPLES.iter().any(|sample| sample.eq_ignore_ascii_case(&secret)) {
        table.warning(key, "is a sample that anyone can look up; choose your own");
    }
    Some(Secret::new(secret))
}

fn fetch(table: &Table<'_>, value: &Value) -> Result<String, String> {
    let source = |key| value.as_table().filter(|only| only.len() == 1)?.get(key)?.as_str();
    match (value.as_str(), source("file"), source("env")) {
        (Some(text), ..) => Ok(text.to_owned()),
        (_, Some(file), _) => {
            let path = table.folder().join(file);
            let text = text::read(&path).map_err(|why| format!("{} {why}", path.display()))?;
            Ok(text.text.trim_end_matches('\n').to_owned())
        }
        (.., Some(name)) => std::env::var(name)
            .map_err(|_| format!("the environment has no {name}; set it for the program")),
        _ => Err(FORMS.to_owned()),
    }
}
