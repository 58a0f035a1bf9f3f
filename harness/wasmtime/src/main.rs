//! The command line that `run` passes its arguments to.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::{Args, Parser, Subcommand};
use gatelift::{Level, Optimizer, Pass};
use gatelift_wasmtime::{Mode, compiling_with, fuzz, spec, wasi};
use wasmtime::error::Context;
use wasmtime::{Engine, Module, Result, format_err};

/// Wasmtime with gatelift in front of Cranelift.
///
/// `run bench --help` describes the benchmarks. `run test` and `run clippy` are Cargo's, for this
/// crate.
#[derive(Parser)]
#[command(
    name = "run",
    bin_name = "run",
    args_conflicts_with_subcommands = true,
    subcommand_negates_reqs = true
)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    compilation: Compilation,
    /// A folder that the module may read and write
    #[arg(long = "dir")]
    folders: Vec<String>,
    /// FILE is what `compile` wrote, with the same flags. It is machine code, so it must be trusted
    #[arg(long)]
    precompiled: bool,
    /// A WASI command, as .wasm or .wat, and its arguments
    #[arg(
        required = true,
        trailing_var_arg = true,
        allow_hyphen_values = true,
        value_name = "FILE [ARGS]"
    )]
    command_line: Vec<String>,
}

#[derive(Subcommand)]
enum Command {
    /// Runs the specification's tests in each mode
    Spec {
        /// Only the files whose names hold this
        #[arg(default_value = "")]
        filter: String,
        #[command(flatten)]
        passes: Passes,
    },
    /// Compares generated modules with gatelift off and on
    Fuzz {
        /// That of the first module
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// How many modules
        #[arg(long, default_value_t = 50_000)]
        count: u64,
        /// Where to save those that differ
        #[arg(long, default_value = "fuzz-failures")]
        output: PathBuf,
        #[command(flatten)]
        passes: Passes,
    },
    /// Compiles a module, and prints the seconds that took and the bytes of code
    Compile {
        input: PathBuf,
        output: PathBuf,
        #[command(flatten)]
        compilation: Compilation,
    },
}

#[derive(Args)]
struct Passes {
    /// Use gatelift's cheap tier
    #[arg(long)]
    quick: bool,
    /// Leave out these passes
    #[arg(long, value_delimiter = ',', value_parser = pass_to_skip)]
    skip: Vec<&'static Pass>,
}

fn pass_to_skip(name: &str) -> Result<&'static Pass, String> {
    let pass = Pass::named(name).map_err(|error| error.to_string())?;
    if pass.is_required() {
        return Err(format!("`{name}` is required, and cannot be skipped"));
    }
    Ok(pass)
}

#[derive(Args)]
struct Compilation {
    /// Leave gatelift out
    #[arg(long)]
    stock: bool,
    /// Say how often each pass fired
    #[arg(long)]
    stats: bool,
    /// Use no instruction that Valgrind lacks
    #[arg(long, hide = true)]
    haswell: bool,
    #[command(flatten)]
    passes: Passes,
    #[command(flatten)]
    mode: Mode,
}

impl Passes {
    fn optimizer(&self) -> Optimizer {
        let optimizer = Optimizer::new().level(if self.quick { Level::O1 } else { Level::O2 });
        self.skip
            .iter()
            .fold(optimizer, |optimizer, pass| optimizer.skip(pass))
    }
}

impl Compilation {
    fn engine(&self) -> Result<Engine> {
        let mut config = self.mode.config();
        if self.haswell {
            // SAFETY: Wasmtime refuses to load code that needs more than the host has.
            unsafe {
                config
                    .target("x86_64-unknown-linux-gnu")?
                    .cranelift_flag_enable("haswell")
                    .cranelift_flag_enable("has_avx")
                    .cranelift_flag_enable("has_avx2")
            };
        }
        Engine::new(&config)
    }

    fn compile(&self, engine: &Engine, path: &std::path::Path) -> Result<Module> {
        let optimizer = (!self.stock).then(|| self.passes.optimizer());
        let (module, observed) =
            compiling_with(optimizer.as_ref(), || Module::from_file(engine, path));
        observed
            .rewrites
            .iter()
            .filter(|_| self.stats)
            .for_each(|(pass, count)| eprintln!("{count:8} {pass}"));
        module.with_context(|| format!("cannot compile {}", path.display()))
    }
}

fn run(arguments: Arguments) -> Result<ExitCode> {
    let verdict = |passed| {
        if passed {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        }
    };
    Ok(match arguments.command {
        Some(Command::Spec { filter, passes }) => {
            verdict(spec::run(&passes.optimizer().verify_each(true), &filter))
        }
        Some(Command::Fuzz {
            seed,
            count,
            output,
            passes,
        }) => {
            let end = seed
                .checked_add(count)
                .ok_or_else(|| format_err!("the seeds go past 2^64"))?;
            verdict(fuzz::run(
                &passes.optimizer().verify_each(true),
                seed..end,
                &output,
            ))
        }
        Some(Command::Compile {
            input,
            output,
            compilation,
        }) => {
            let (engine, start) = (compilation.engine()?, Instant::now());
            let module = compilation.compile(&engine, &input)?;
            println!(
                "{} {}",
                start.elapsed().as_secs_f64(),
                module.functions().map(|func| func.len).sum::<usize>()
            );
            std::fs::write(&output, module.serialize()?)
                .with_context(|| format!("cannot write {}", output.display()))?;
            ExitCode::SUCCESS
        }
        None => {
            let Arguments {
                compilation,
                folders,
                precompiled,
                command_line,
                ..
            } = arguments;
            let (engine, path) = (
                compilation.engine()?,
                std::path::Path::new(&command_line[0]),
            );
            let module = match precompiled {
                // SAFETY: by giving the flag, the user vouches for the file.
                true => unsafe { Module::deserialize_file(&engine, path)? },
                false => compilation.compile(&engine, path)?,
            };
            ExitCode::from(wasi::run(&module, compilation.mode, &command_line, &folders)? as u8)
        }
    })
}

fn main() -> ExitCode {
    run(Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:?}");
        ExitCode::FAILURE
    })
}
