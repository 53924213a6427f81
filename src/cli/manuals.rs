//! `platterfs manuals`, a hidden command: the files that `make install` takes from the clap definitions.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use super::{CommandLine, shown};

/// Where each shell looks for completions, under a `share` directory.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "platterfs"),
    (Shell::Zsh, "zsh/site-functions", "_platterfs"),
    (Shell::Fish, "fish/vendor_completions.d", "platterfs.fish"),
];

/// Write the man pages and the shell completions
#[derive(clap::Args)]
#[command(after_help = "Example:\n  platterfs manuals ~/.local/share")]
pub struct ManualsArgs {
    /// The directory that has man/ and the shells' directories in it
    share: PathBuf,
}

pub fn run(ManualsArgs { share }: ManualsArgs) -> anyhow::Result<ExitCode> {
    let write_all = || -> std::io::Result<()> {
        let make_directory = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
        clap_mangen::generate_to(CommandLine::command(), make_directory("man/man1")?)?;
        for (shell, directory, name) in COMPLETIONS {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut CommandLine::command(), "platterfs", &mut script);
            fs::write(make_directory(directory)?.join(name), script)?;
        }
        Ok(())
    };
    write_all().with_context(|| shown(&share).to_string())?;
    Ok(ExitCode::SUCCESS)
}
