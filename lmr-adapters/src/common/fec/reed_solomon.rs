//! Reed-Solomon (12,9) over GF(256): corrects one byte and detects two.

/// x³ + 14x² + 56x + 64, whose roots are α, α² and α³.
const GENERATOR: [u8; 3] = [14, 56, 64];
const ALPHA: u8 = 2;

pub(crate) fn encode(data: &[u8; 9]) -> [u8; 12] {
    let parity = data.iter().fold([0; 3], |[high, middle, low], byte| {
        let [a, b, c] = GENERATOR.map(|factor| multiply(factor, byte ^ high));
        [middle ^ a, low ^ b, c]
    });
    let mut word = [0; 12];
    word[..9].copy_from_slice(data);
    word[9..].copy_from_slice(&parity);
    word
}

pub(crate) fn decode(mut word: [u8; 12]) -> Option<[u8; 9]> {
    let [s1, s2, s3] =
        [2, 4, 8].map(|root| word.iter().fold(0, |sum, byte| multiply(sum, root) ^ byte));
    if [s1, s2, s3] != [0; 3] {
        // One error e at locator X gives the syndromes eX, eX² and eX³.
        let locators = std::iter::successors(Some(1), |locator| Some(multiply(*locator, ALPHA)));
        let (byte, locator) = word
            .iter_mut()
            .rev()
            .zip(locators)
            .find(|(_, x)| multiply(s1, *x) == s2 && multiply(s2, *x) == s3)?;
        *byte ^= (1..=u8::MAX).find(|error| multiply(*error, locator) == s1)?;
    }
    word.first_chunk().copied()
}

/// The field's polynomial is 0x11D.
fn multiply(a: u8, b: u8) -> u8 {
    (0..8).rev().fold(0, |product: u8, bit| {
        let doubled = product << 1 ^ if product & 0x80 == 0 { 0 } else { 0x1D };
        if b >> bit & 1 == 1 { doubled ^ a } else { doubled }
    })
}
