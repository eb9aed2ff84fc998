//! Text files as editors save them.

use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Reads a file, with plain line ends. An error reads on from the file's name.
pub(crate) fn read(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| format!("cannot be read: {error}"))?;
    let text = decode(&bytes).filter(|text| !text.contains('\0'));
    let text = text.ok_or("is not text; save it as UTF-8")?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Option<String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        // The first character of a configuration is ASCII.
        (None, [0, _, ..]) => (UTF_16BE, 0),
        (None, [_, 0, ..]) => (UTF_16LE, 0),
        (None, _) if str::from_utf8(bytes).is_ok() => (encoding_rs::UTF_8, 0),
        (None, _) => (WINDOWS_1252, 0),
    };
    encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]).map(Into::into)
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
            assert_eq!(decode(&file).as_deref(), Some(text), "{file:02x?}");
        }
    }
}
