//! The command line: one file a command.

mod admin_client;
mod bench;
mod check;
mod completions;
mod demo;
mod fetch;
mod health;
mod inspect;
mod output;
mod purge;
mod serve;
mod simulate;
mod warm;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

const EXAMPLES: &str = "\
Examples:
  tenure demo                                      See it work, with nothing to set up
  tenure serve --origin https://img.example.com    Cache one origin on 127.0.0.1:8080
  tenure serve --config tenure.yaml                Run from a file
  tenure inspect http://img.example.com/a.jpg      See what is stored, or why not
  tenure purge --tag user-42                       Drop everything with a tag";

/// An HTTP caching reverse proxy for image and object origins, on SSDs
#[derive(Parser)]
#[command(name = "tenure", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::DemoArgs),
    Serve(serve::ServeArgs),
    Check(check::CheckArgs),
    Purge(purge::PurgeArgs),
    Inspect(inspect::InspectArgs),
    Warm(warm::WarmArgs),
    Health(health::HealthArgs),
    Simulate(simulate::SimulateArgs),
    Completions(completions::CompletionsArgs),
    #[command(hide = true)]
    Bench(bench::BenchArgs),
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = match cli.command {
        Command::Demo(arguments) => demo::run(arguments),
        Command::Serve(arguments) => serve::run(arguments, &matches),
        Command::Check(arguments) => check::run(arguments),
        Command::Purge(arguments) => purge::run(arguments),
        Command::Inspect(arguments) => inspect::run(arguments),
        Command::Warm(arguments) => warm::run(arguments),
        Command::Health(arguments) => health::run(arguments),
        Command::Simulate(arguments) => simulate::run(arguments),
        Command::Completions(arguments) => completions::run(arguments, Cli::command()),
        Command::Bench(arguments) => bench::run(arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(format_args!("tenure: {error}"));
            ExitCode::FAILURE
        }
    }
}
