//! Text files as editors save them.

use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// What to say of a [`Text::guessed`] line.
pub(super) const GUESSED: &str =
    "is not UTF-8, and was read as Windows-1252; if that is wrong, save the file as UTF-8";

/// A file's text, with plain line ends.
pub(crate) struct Text {
    pub text: String,
    /// The first line whose letters rest on a guess of the code page.
    pub guessed: Option<usize>,
}

/// An error reads on from the file's name.
pub(crate) fn read(path: &Path) -> Result<Text, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot be read: {error}"))?;
    let decoded = decode(&bytes).filter(|(text, _)| !text.contains('\0'));
    let (text, encoding) = decoded.ok_or("is not text; save it as UTF-8")?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let guessed =
        text.lines().position(|line| !line.is_ascii()).filter(|_| encoding == WINDOWS_1252);
    Ok(Text { guessed: guessed.map(|index| index + 1), text })
}

fn decode(bytes: &[u8]) -> Option<(String, &'static Encoding)> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        // The first character of a configuration is ASCII.
        (None, [0, _, ..]) => (UTF_16BE, 0),
        (None, [_, 0, ..]) => (UTF_16LE, 0),
        (None, _) if str::from_utf8(bytes).is_ok() => (encoding_rs::UTF_8, 0),
        (None, _) => (WINDOWS_1252, 0),
    };
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    Some((text.into(), encoding))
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
            assert_eq!(decode(&file).unwrap().0, text, "{file:02x?}");
        }
    }
}
