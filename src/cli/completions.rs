//! `tenure completions`

use clap_complete::Shell;

use super::output::{self, CommandResult};

const EXAMPLES: &str = "\
Examples:
  tenure completions bash > /etc/bash_completion.d/tenure
  tenure completions fish > ~/.config/fish/completions/tenure.fish";

/// Print a shell's completion script
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct CompletionsArgs {
    shell: Shell,
}

pub fn run(arguments: CompletionsArgs, mut command: clap::Command) -> CommandResult {
    // The generator panics when its writer fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut command, "tenure", &mut script);
    Ok(output::say(String::from_utf8_lossy(&script).trim_end())?)
}
