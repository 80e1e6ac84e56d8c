//! The `fastsecagg-client` binary.

fn main() -> std::process::ExitCode {
    fastsecagg_cli::exit(fastsecagg_cli::client::main())
}
