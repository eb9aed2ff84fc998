//! The variable-length BPTC that spreads link control over four voice bursts.

use super::{block::HAMMING_16_11, get_bits, set_bits};

/// Seven rows of data and one of parity.
const ROWS: usize = 8;

pub(crate) fn encode(lc: &[u8; 9]) -> [u32; 4] {
    let mut rows = [0; ROWS];
    for index in 0..ROWS - 1 {
        let (offset, len) = data_span(index);
        let mut data = get_bits(lc, offset, len) as u32;
        if len == 10 {
            data = data << 1 | checksum(lc) >> (6 - index) & 1;
        }
        rows[index] = HAMMING_16_11.encode(data);
        rows[ROWS - 1] ^= rows[index];
    }
    let mut fragments = [0; 4];
    for bit in 0..128 {
        fragments[bit / 32] = fragments[bit / 32] << 1 | rows[bit % ROWS] >> (15 - bit / ROWS) & 1;
    }
    fragments
}

/// Corrects one error in each row, and a second in one of them. `None` if that is not enough.
pub(crate) fn decode(fragments: &[u32; 4]) -> Option<[u8; 9]> {
    let mut rows = [0; ROWS];
    for bit in 0..128 {
        rows[bit % ROWS] = rows[bit % ROWS] << 1 | fragments[bit / 32] >> (31 - bit % 32) & 1;
    }
    let rows = rows.map(|row| HAMMING_16_11.decode(row));
    // The rows add up to zero, so the sum of the good ones is the one bad one.
    let sum = rows.iter().flatten().fold(0, |sum, row| sum ^ row);
    match rows.iter().filter(|row| row.is_none()).count() {
        0 if sum == 0 => {}
        1 => {}
        _ => return None,
    }
    let (mut lc, mut check) = ([0; 9], 0);
    for (index, row) in rows[..ROWS - 1].iter().enumerate() {
        let (offset, len) = data_span(index);
        let row = row.unwrap_or(sum);
        set_bits(&mut lc, offset, len, (row >> (11 - len)).into());
        if len == 10 {
            check = check << 1 | row & 1;
        }
    }
    (check == checksum(&lc)).then_some(lc)
}

/// The offset and number of the LC bits in a row. A row with ten ends in one bit of the checksum.
fn data_span(row: usize) -> (usize, usize) {
    if row < 2 { (row * 11, 11) } else { (row * 10 + 2, 10) }
}

fn checksum(lc: &[u8; 9]) -> u32 {
    lc.iter().map(|byte| u32::from(*byte)).sum::<u32>() % 31
}
