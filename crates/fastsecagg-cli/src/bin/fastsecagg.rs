//! The `fastsecagg` binary.

fn main() -> std::process::ExitCode {
    fastsecagg_cli::exit(fastsecagg_cli::tools::main())
}
