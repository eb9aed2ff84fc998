//! Escapes text from outside before it is logged or printed, so that it can neither forge a line
//! nor send commands to a terminal.

/// Whether a character is a control character, a separator that some readers take for a line end,
/// or a bidirectional control that would reorder the rest of the line.
fn needs_escape(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, escape: fn(char) -> String) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_escape(character) {
            shown.push_str(&escape(character));
        } else {
            shown.push(character);
        }
    }
    shown
}

/// Makes `text` one harmless line, with escapes such as `\n` and `\u{1b}`.
pub fn line(text: &str) -> String {
    escaped(text, |character| character.escape_default().to_string())
}

/// Escapes JSON text without changing its value. `serde_json` itself escapes only the characters
/// below the space. The text must have no line breaks or tabs between its tokens.
pub fn json(text: &str) -> String {
    escaped(text, |character| format!("\\u{:04x}", u32::from(character)))
}
