//! The `iwf` command.

fn main() -> std::process::ExitCode {
    iwf_gateway::cli::main(&lmr_adapters::kinds())
}
