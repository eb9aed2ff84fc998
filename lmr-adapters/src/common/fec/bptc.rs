//! The block product turbo code BPTC(196,96), which protects the payload of a data burst.
//!
//! The 96 data bits fill a matrix of 13 rows and 15 columns. Each row and each column is a Hamming
//! codeword, and the bits are interleaved so that a fade damages many rows a little.

use super::{
    block::{HAMMING_13_9, HAMMING_15_11},
    get_bits, set_bits,
};

/// 196 bits, and four to spare.
pub(crate) type Coded = [u8; 25];

const ROWS: usize = 13;
const COLUMNS: usize = 15;
const DATA_ROWS: usize = 9;
/// One pass over rows and columns corrects any three errors. Further passes correct most heavier
/// patterns.
const PASSES: usize = 4;

type Matrix = [u32; ROWS];

pub(crate) fn encode(data: &[u8; 12]) -> Coded {
    let mut matrix = [0; ROWS];
    for (index, row) in matrix[..DATA_ROWS].iter_mut().enumerate() {
        let (offset, len) = data_span(index);
        *row = HAMMING_15_11.encode(get_bits(data, offset, len) as u32);
    }
    map_columns(&mut matrix, |column| HAMMING_13_9.encode(column >> (ROWS - DATA_ROWS)));
    let mut coded = [0; 25];
    for (row, shift, position) in interleaving() {
        set_bits(&mut coded, position, 1, (matrix[row] >> shift).into());
    }
    coded
}

/// The likeliest data. The caller must check their own CRC or parity to know if they are right.
pub(crate) fn decode(coded: &Coded) -> [u8; 12] {
    let mut matrix = [0; ROWS];
    for (row, shift, position) in interleaving() {
        matrix[row] |= (get_bits(coded, position, 1) as u32) << shift;
    }
    for _ in 0..PASSES {
        let before = matrix;
        matrix = matrix.map(|row| HAMMING_15_11.correct(row));
        map_columns(&mut matrix, |column| HAMMING_13_9.correct(column));
        if matrix == before {
            break;
        }
    }
    let mut data = [0; 12];
    for (index, row) in matrix[..DATA_ROWS].iter().enumerate() {
        let (offset, len) = data_span(index);
        set_bits(&mut data, offset, len, (row >> 4).into());
    }
    data
}

/// The data bits of a row. The first row begins with three reserved bits.
fn data_span(row: usize) -> (usize, usize) {
    if row == 0 { (0, 8) } else { (row * 11 - 3, 11) }
}

/// Each cell's row and shift, with its position on the air. Position 0 is reserved.
fn interleaving() -> impl Iterator<Item = (usize, usize, usize)> {
    (0..ROWS * COLUMNS)
        .map(|cell| (cell / COLUMNS, COLUMNS - 1 - cell % COLUMNS, (cell + 1) * 181 % 196))
}

fn map_columns(matrix: &mut Matrix, change: impl Fn(u32) -> u32) {
    for shift in 0..COLUMNS {
        let column = change(matrix.iter().fold(0, |column, row| column << 1 | row >> shift & 1));
        for (bit, row) in matrix.iter_mut().rev().enumerate() {
            *row = *row & !(1 << shift) | (column >> bit & 1) << shift;
        }
    }
}
