//! Talker alias: a name spread over up to four link controls.

use super::LinkControl;

const ISO_8_BIT: u8 = 1;
const UTF_16: u8 = 3;
/// Six bytes in the header and seven in each of three blocks.
const MAX_TEXT: usize = 27;

/// `name` with ASCII in the place of the other characters of Latin-1.
///
/// MMDVMHost takes such a character for a byte of UTF-8, in the 8-bit and the 16-bit format alike,
/// and some of its versions abort when that is not valid. Other scripts do it no harm.
pub fn without_accents(name: &str) -> String {
    let mut plain = String::with_capacity(name.len());
    for c in name.chars() {
        match c {
            '\u{80}'..='\u{FF}' => plain.extend(deunicode::deunicode_char(c)),
            _ => plain.push(c),
        }
    }
    plain
}

/// The link controls that carry `name`, cut to fit.
///
/// UTF-8 is avoided: its length field may count bytes or characters.
pub fn alias_blocks(name: &str) -> Vec<LinkControl> {
    let name = name.chars().filter(|c| !c.is_control());
    let latin: Option<Vec<u8>> = name.clone().take(MAX_TEXT).map(|c| c.try_into().ok()).collect();
    let (format, len, mut bytes) = match latin {
        Some(text) => (ISO_8_BIT, text.len(), text),
        None => {
            let units = name.map(|c| u16::try_from(c).unwrap_or(b'?'.into())).take(MAX_TEXT / 2);
            let text: Vec<u8> = units.flat_map(u16::to_be_bytes).collect();
            (UTF_16, text.len() / 2, text)
        }
    };
    if len == 0 {
        return Vec::new();
    }
    // The first byte of the header block has the format in two bits and the length in five.
    bytes.insert(0, format << 6 | (len as u8) << 1);
    bytes.resize(bytes.len().next_multiple_of(7), 0);
    (0..).zip(bytes.as_chunks().0).map(|(block, text)| LinkControl::Alias(block, *text)).collect()
}

/// Reads the formats that [`alias_blocks`] writes, once enough blocks are there.
pub fn alias_text(blocks: &[Option<[u8; 7]>; 4]) -> Option<String> {
    let bytes: Vec<u8> = blocks.iter().map_while(|block| *block).flatten().collect();
    let (header, text) = bytes.split_first()?;
    let len = usize::from(header >> 1 & 31);
    match header >> 6 {
        ISO_8_BIT => Some(text.get(..len)?.iter().map(|byte| char::from(*byte)).collect()),
        UTF_16 => {
            let units = text.as_chunks().0.get(..len)?.iter().map(|unit| u16::from_be_bytes(*unit));
            char::decode_utf16(units).collect::<Result<_, _>>().ok()
        }
        _ => None,
    }
}
