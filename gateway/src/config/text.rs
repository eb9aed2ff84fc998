//! Text files as editors and spreadsheets save them.
//!
//! A file in UTF-8 or UTF-16 shows what it is. One in a code page does not: the same bytes are
//! Western letters in Windows-1252 and Cyrillic in Windows-1251. So the code page is either named
//! by the operator, or assumed with a warning.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// A file's text, with `\n` for every line end.
pub(super) struct Text {
    pub text: String,
    /// Set if letters outside ASCII may have been misread.
    pub warning: Option<EncodingWarning>,
}

/// Why a file may have been misread, with its first line that is not ASCII.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum EncodingWarning {
    /// The file is not Unicode and no encoding was named, so it was read as Windows-1252.
    Assumed { line: usize },
    /// The file was read in the encoding that was named, but is valid UTF-8 too. Text in a code
    /// page hardly ever is, so the file has probably been saved anew.
    LooksLikeUtf8 { line: usize },
}

/// The start of the message for [`EncodingWarning::Assumed`].
pub(super) const ASSUMED: &str =
    "is not UTF-8, and was read as Windows-1252; if that is wrong, save the file as UTF-8";

/// Reads a file. An error is the rest of a sentence that starts with the file's name.
pub(super) fn read(path: &Path, named: Option<&'static Encoding>) -> Result<Text, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot be read: {error}"))?;
    decode(&bytes, named)
}

/// Reads a file that holds one secret, without the line end that an editor puts after it.
pub(crate) fn read_secret(path: &Path) -> Result<String, String> {
    let file = read(path, None).map_err(|why| format!("{} {why}", path.display()))?;
    Ok(file.text.trim_end_matches('\n').to_owned())
}

/// Finds an encoding by one of its labels in the WHATWG Encoding Standard, such as `Shift_JIS`, or
/// by its Windows code page, such as `cp932`.
pub(super) fn encoding_named(name: &str) -> Option<&'static Encoding> {
    let name = name.trim().to_ascii_lowercase();
    let page = ["windows-", "cp"].iter().find_map(|prefix| name.strip_prefix(prefix));
    // The standard knows the code pages of Europe by their numbers, but not these.
    let label = match page {
        Some("874") => "windows-874",
        Some("932") => "shift_jis",
        Some("936") => "gbk",
        Some("949") => "euc-kr",
        Some("950") => "big5",
        _ => &name,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
}

fn decode(bytes: &[u8], named: Option<&'static Encoding>) -> Result<Text, String> {
    let (marked, bytes) = match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, length)), _) => (Some(encoding), &bytes[length..]),
        // These files start with an ASCII character, which has a zero byte only in UTF-16.
        (None, [0, _, ..]) => (Some(UTF_16BE), bytes),
        (None, [_, 0, ..]) => (Some(UTF_16LE), bytes),
        (None, _) => (None, bytes),
    };
    let is_utf8 = str::from_utf8(bytes).is_ok();
    // A mark outranks the name, since it is written anew each time that the file is saved.
    let known = marked.or(named).or(is_utf8.then_some(UTF_8));
    let encoding = known.unwrap_or(WINDOWS_1252);
    let (text, is_malformed) = encoding.decode_without_bom_handling(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let first_line =
        |has: fn(char) -> bool| Some(text.lines().position(|it| it.contains(has))? + 1);

    if text.contains('\0') || (is_malformed && marked.is_some()) {
        return Err("is not text; save it as UTF-8".to_owned());
    }
    if is_malformed {
        let line = first_line(|letter| letter == char::REPLACEMENT_CHARACTER).unwrap_or(1);
        let mend = if is_utf8 { "it is UTF-8, so remove" } else { "correct" };
        return Err(format!("is not {} in line {line}; {mend} `encoding`", encoding.name()));
    }
    let warning = first_line(|letter| !letter.is_ascii()).and_then(|line| {
        if known.is_none() {
            return Some(EncodingWarning::Assumed { line });
        }
        // ISO-2022-JP writes Japanese in ASCII bytes, which are no sign of UTF-8.
        let is_suspect = marked.is_none() && encoding != UTF_8 && is_utf8 && !bytes.is_ascii();
        is_suspect.then_some(EncodingWarning::LooksLikeUtf8 { line })
    });
    Ok(Text { text, warning })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encodings_of_common_editors_give_the_same_text() {
        let text = "name = \"Löschzug\"";
        let utf16 = |to_bytes: fn(u16) -> [u8; 2], text: &str| {
            text.encode_utf16().flat_map(to_bytes).collect()
        };
        let marked = format!("\u{FEFF}{text}");
        let files: [Vec<u8>; 6] = [
            text.into(),
            marked.clone().into(),
            utf16(u16::to_le_bytes, &marked),
            utf16(u16::to_be_bytes, &marked),
            utf16(u16::to_le_bytes, text),
            b"name = \"L\xF6schzug\"".into(),
        ];
        for file in files {
            assert_eq!(decode(&file, None).unwrap().text, text, "{file:02x?}");
        }
    }
}
