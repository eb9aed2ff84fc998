//! The whole `iwf` program, with one more kind of radio system and no change to its crates.

mod adapter;
#[cfg(test)]
mod conformance;

fn main() -> std::process::ExitCode {
    let mut kinds = lmr_adapters::kinds();
    kinds.push(adapter::KIND);
    iwf_gateway::cli::main(&kinds)
}
