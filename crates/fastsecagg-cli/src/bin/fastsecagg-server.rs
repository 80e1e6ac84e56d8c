//! The `fastsecagg-server` binary.

fn main() -> std::process::ExitCode {
    fastsecagg_cli::exit(fastsecagg_cli::server::main())
}
