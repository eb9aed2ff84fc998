//! Text that must never be shown.

use std::fmt;

use subtle::ConstantTimeEq;

/// A password or a token. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, Default)]
pub struct Secret(String);

impl Secret {
    /// Hides `text`.
    pub fn new(text: String) -> Self {
        Self(text)
    }

    /// The text itself, for a hash or a header. It must not reach a log.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Whether `guess` is the secret. The time that this takes does not show where they differ.
    pub fn is(&self, guess: &str) -> bool {
        self.0.as_bytes().ct_eq(guess.as_bytes()).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
