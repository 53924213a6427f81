//! The `platterfs` command.

fn main() -> std::process::ExitCode {
    platterfs::run_command_line()
}
