//! The error-correcting codes of DMR (ETSI TS 102 361-1 annex B).

pub(crate) mod block;
pub(crate) mod bptc;
pub(crate) mod embedded;
pub(crate) mod reed_solomon;

#[cfg(test)]
mod tests;

/// Reads `len` bits, at most 64. Bit 0 is the most significant of the first byte.
pub(crate) fn get_bits(bytes: &[u8], offset: usize, len: usize) -> u64 {
    (offset..offset + len)
        .fold(0, |value, bit| value << 1 | u64::from(bytes[bit / 8] >> (7 - bit % 8) & 1))
}

/// Writes the low `len` bits of `value`.
pub(crate) fn set_bits(bytes: &mut [u8], offset: usize, len: usize, value: u64) {
    for (shift, bit) in (offset..offset + len).rev().enumerate() {
        let mask = 0x80 >> (bit % 8);
        bytes[bit / 8] = bytes[bit / 8] & !mask | if value >> shift & 1 == 1 { mask } else { 0 };
    }
}
