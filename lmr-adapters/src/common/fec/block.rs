//! Short systematic block codes: the data, a cyclic remainder, and perhaps a parity bit.

/// One code. A codeword is in the low bits of a `u32`, with the data first.
pub(crate) struct Code {
    data_bits: u32,
    /// The generator polynomial, with a bit for each coefficient.
    generator: u32,
    even_parity: bool,
    /// How many bit errors it corrects.
    max_errors: u32,
}

pub(crate) const GOLAY_20_8: Code =
    Code { data_bits: 8, generator: 0xC75, even_parity: true, max_errors: 3 };
pub(crate) const QR_16_7: Code =
    Code { data_bits: 7, generator: 0x139, even_parity: true, max_errors: 2 };
pub(crate) const HAMMING_16_11: Code =
    Code { data_bits: 11, generator: 0x13, even_parity: true, max_errors: 1 };
pub(crate) const HAMMING_15_11: Code =
    Code { data_bits: 11, generator: 0x13, even_parity: false, max_errors: 1 };
pub(crate) const HAMMING_13_9: Code =
    Code { data_bits: 9, generator: 0x13, even_parity: false, max_errors: 1 };

impl Code {
    pub(crate) fn encode(&self, data: u32) -> u32 {
        let degree = self.generator.ilog2();
        let remainder = (0..self.data_bits).rev().fold(data << degree, |rest, bit| {
            if rest >> (bit + degree) & 1 == 1 { rest ^ self.generator << bit } else { rest }
        });
        let word = data << degree | remainder;
        if self.even_parity { word << 1 | word.count_ones() & 1 } else { word }
    }

    /// The data of the nearest codeword. `None` if `word` has more errors than the code corrects.
    pub(crate) fn decode(&self, word: u32) -> Option<u32> {
        let check_bits = self.generator.ilog2() + u32::from(self.even_parity);
        self.search(word, word >> check_bits, 0, self.max_errors)
    }

    /// `word` corrected, or as it is if that cannot be done.
    pub(crate) fn correct(&self, word: u32) -> u32 {
        self.decode(word).map_or(word, |data| self.encode(data))
    }

    /// Tries `data` with up to `flips` of its bits from `first` upward inverted. The codes are so
    /// short that this search needs no syndrome table.
    fn search(&self, word: u32, data: u32, first: u32, flips: u32) -> Option<u32> {
        if (self.encode(data) ^ word).count_ones() <= self.max_errors {
            return Some(data);
        }
        let flips = flips.checked_sub(1)?;
        (first..self.data_bits).find_map(|bit| self.search(word, data ^ 1 << bit, bit + 1, flips))
    }
}
