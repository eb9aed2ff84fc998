//! The `iwf` command.

fn main() {}
