//! The `iwf` program with an outside adapter that brings a codec of its own.

mod adapter;
mod codec;

fn main() -> std::process::ExitCode {
    iwf_gateway::cli::main(&[adapter::KIND])
}
