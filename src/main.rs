//! The `purgeline` binary.

fn main() -> std::process::ExitCode {
    purgeline::main()
}
