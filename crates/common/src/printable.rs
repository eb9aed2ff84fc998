//! Outside text, made unable to start a line or to steer a terminal.

/// Control characters, the separators that some readers take for a line end, and the embeddings
/// that would reorder the rest of a line.
fn steers(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, escape: fn(char) -> String) -> String {
    text.chars().fold(String::with_capacity(text.len()), |mut shown, character| {
        match steers(character) {
            true => shown.push_str(&escape(character)),
            false => shown.push(character),
        }
        shown
    })
}

/// With escapes such as `\n` and `\u{1b}`.
pub fn line(text: &str) -> String {
    escaped(text, |character| character.escape_default().to_string())
}

/// The same value, given JSON with no white space between its tokens. `serde_json` itself escapes
/// only the characters below the space.
pub fn json(text: &str) -> String {
    escaped(text, |character| format!("\\u{:04x}", u32::from(character)))
}
