//! Standard output, for the commands.

use std::io::{self, Write};

/// Prints a line. Unlike `println!` it does not panic when the reader has gone away, as `head`
/// does, so a call or a demo still ends in order.
pub(super) fn print(line: &str) {
    _ = writeln!(io::stdout(), "{line}");
}
