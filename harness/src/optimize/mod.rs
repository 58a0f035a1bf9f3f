//! The flags that every optimising command takes, and the optimisation of a file under them.

mod exports;
mod pass_names;
mod test_words;

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::OwnedTargetIsa;
use gatelift::{Level, Optimizer, Pass, Program, Report, Visibility};

use self::pass_names::{PassParser, pass_named, skippable_pass_named};
use crate::attributes::Attributes;
use crate::text::{self, ClifFile, Source};
use crate::{panics, terminal};

#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Optimisation")]
pub struct Options {
    /// 0 changes nothing, 1 is the cheap tier for a JIT, and 2 is everything [default: 2]
    #[arg(short = 'O', value_name = "LEVEL", value_parser = parse_level)]
    pub level: Option<Level>,
    /// Run just these passes, in this order
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = PassParser(pass_named), hide_possible_values = true, conflicts_with = "level")]
    pub passes: Option<Vec<&'static Pass>>,
    /// Leave these passes out
    #[arg(long, value_name = "A,B", value_delimiter = ',', value_parser = PassParser(skippable_pass_named), hide_possible_values = true)]
    pub skip: Vec<&'static Pass>,
    /// Optimise for this target as well as the file's, as in "x86_64 has_avx2" [default: this
    /// machine, if the file names none]
    #[arg(long, value_name = "TRIPLE", value_parser = parse_target)]
    pub target: Option<OwnedTargetIsa>,
    /// The number of threads or processes [default: one for each core]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub jobs: Option<u16>,
    /// Print what each pass did, and what it could not
    #[arg(long)]
    pub remarks: bool,
    /// Print the counts of rewrites, and the time of each pass
    #[arg(long)]
    pub stats: bool,
    /// Run Cranelift's verifier, and check the cached analyses, after every pass
    #[arg(long)]
    pub verify_each: bool,
    /// Stop after this many rewrites
    #[arg(long, value_name = "N")]
    pub fuel: Option<u64>,
    /// Declare that an alias region's id means the same in every function, so that inlining keeps
    /// regions
    #[arg(long)]
    pub program_wide_regions: bool,
    /// The functions that are visible outside, one %name a line [default: all]
    #[arg(long, value_name = "FILE")]
    pub exports_file: Option<PathBuf>,
    /// A TOML file that says what functions do, and which memory is constant
    #[arg(long, value_name = "FILE")]
    pub attributes: Option<PathBuf>,
    /// Leave alone the accesses of the alias regions with these ids
    #[arg(long, value_name = "ID,ID", value_delimiter = ',')]
    pub volatile_regions: Vec<u32>,
}

fn parse_level(text: &str) -> Result<Level, &'static str> {
    match text {
        "0" => Ok(Level::O0),
        "1" => Ok(Level::O1),
        "2" => Ok(Level::O2),
        _ => Err("the levels are 0, 1 and 2"),
    }
}

pub fn parse_target(text: &str) -> Result<OwnedTargetIsa> {
    match cranelift_reader::parse_sets_and_triple(&[], text)? {
        cranelift_reader::OwnedFlagsOrIsa::Isa(isa) => Ok(isa),
        cranelift_reader::OwnedFlagsOrIsa::Flags(_) => Err(anyhow!("it names no target")),
    }
}

pub struct Optimized {
    /// In their order, each with the position of its original.
    pub functions: Vec<(usize, Function)>,
    pub report: Report,
    /// What the passes did to the bodies of imports, before they began on the functions.
    pub library_report: Report,
}

impl Optimized {
    /// What became of the original at `position`, unless it was removed.
    pub fn result_of(&self, position: usize) -> Option<&Function> {
        self.new_position(position)
            .map(|index| &self.functions[index].1)
    }

    /// Where the original at `position` now is in `functions`, unless it was removed.
    pub fn new_position(&self, position: usize) -> Option<usize> {
        self.functions
            .binary_search_by_key(&position, |&(original, _)| original)
            .ok()
    }

    pub fn into_functions(self) -> Vec<Function> {
        self.functions.into_iter().map(|(_, func)| func).collect()
    }
}

impl Options {
    pub fn jobs(&self) -> usize {
        self.jobs.map_or_else(
            || std::thread::available_parallelism().map_or(1, usize::from),
            usize::from,
        )
    }

    /// Loads a file with its own attributes and those of `--attributes`.
    pub fn load<'a>(&self, source: &'a Source) -> Result<ClifFile<'a>> {
        ClifFile::load_with_attributes(source, self.attributes.as_deref())
    }

    pub fn optimizer(&self) -> Optimizer {
        let mut optimizer = Optimizer::new().level(self.level.unwrap_or_default());
        optimizer = optimizer.program_wide_regions(self.program_wide_regions);
        if let Some(passes) = &self.passes {
            optimizer = optimizer.passes(passes.iter().copied());
        }
        if let Some(fuel) = self.fuel {
            optimizer = optimizer.fuel(fuel);
        }
        let optimizer = self.skip.iter().copied().fold(optimizer, Optimizer::skip);
        let optimizer = self
            .volatile_regions
            .iter()
            .copied()
            .fold(optimizer, Optimizer::volatile_region);
        // Loading has verified the file, but only for its own targets. What is invalid for
        // `--target` must not be blamed on a pass.
        optimizer
            .verify_input(self.verify_each)
            .verify_each(self.verify_each)
            .remarks(self.remarks)
            .timings(self.stats)
    }

    /// Which functions are visible outside. One with a `; run:` line always is.
    pub fn visibilities(&self, file: &ClifFile) -> Result<Vec<Visibility>> {
        match &self.exports_file {
            Some(path) => exports::visibilities(&Source::read(path)?, file),
            None => Ok(vec![Visibility::Exported; file.functions().len()]),
        }
    }

    pub fn targets(&self, file: &ClifFile) -> Result<Vec<OwnedTargetIsa>> {
        let targets: Vec<_> = self.target.iter().chain(file.targets()).cloned().collect();
        Ok(if targets.is_empty() {
            vec![file.host()?]
        } else {
            targets
        })
    }

    pub fn optimize(&self, file: &ClifFile, visibilities: &[Visibility]) -> Result<Optimized> {
        self.optimize_with(self.optimizer(), file, visibilities)
    }

    pub fn optimize_with(
        &self,
        optimizer: Optimizer,
        file: &ClifFile,
        visibilities: &[Visibility],
    ) -> Result<Optimized> {
        let functions = file.functions().zip(visibilities.iter().copied());
        self.optimize_functions(optimizer, functions, &file.attributes, &self.targets(file)?)
            .with_context(|| format!("cannot optimise {}", file.source.name))
    }

    /// Optimises for the first of `targets`, and keeps the result valid for all.
    pub fn optimize_functions<'a>(
        &self,
        mut optimizer: Optimizer,
        functions: impl Iterator<Item = (&'a Function, Visibility)>,
        attributes: &Attributes,
        targets: &[OwnedTargetIsa],
    ) -> Result<Optimized> {
        let isa = &*targets[0];
        for other in &targets[1..] {
            optimizer = optimizer.also_for(&**other);
        }
        optimizer = attributes.declare_regions(optimizer);
        let (declared, library_report) =
            panics::unless_caught(|| attributes.to_library(&optimizer, isa))?;
        optimizer = optimizer.attributes(declared);
        // The bodies and the functions share the fuel, so that one more is one more rewrite.
        if let Some(fuel) = self.fuel {
            optimizer = optimizer.fuel(fuel.saturating_sub(library_report.rewrites()));
        }

        let functions: Vec<_> = functions.collect();
        let mut program = program_of(&functions);
        let report = panics::unless_caught(|| optimizer.optimize_program(&mut program, isa))?;
        let mut originals = functions.iter().enumerate();
        let locate = |func: Function| {
            let (position, _) = originals.find(|(_, (original, _))| original.name == func.name)?;
            Some((position, func))
        };
        Ok(Optimized {
            functions: program.into_functions().map_while(locate).collect(),
            report,
            library_report,
        })
    }

    /// The report's warnings, and what `--remarks` and `--stats` ask for.
    pub fn describe(&self, report: &Report) -> String {
        let mut text = String::new();
        for warning in report.warnings() {
            // No command leaves the level to the file: each compiles for speed, or not at all.
            if !warning.contains("`opt_level`") {
                text += &terminal::warning_line(warning);
            }
        }
        report
            .remarks()
            .iter()
            .filter(|_| self.remarks)
            .for_each(|remark| _ = writeln!(text, "{remark}"));
        for pass in Pass::all().iter().map(Pass::name).filter(|_| self.stats) {
            if let Some((_, time)) = report.timings().iter().find(|(name, _)| *name == pass) {
                _ = writeln!(text, "{:>9.1} ms  {pass}", time.as_secs_f64() * 1e3);
            }
            let mut statistics: Vec<_> = report
                .statistics()
                .iter()
                .filter(|statistic| statistic.pass == pass)
                .collect();
            statistics.sort_by_key(|statistic| statistic.what);
            statistics.iter().for_each(|statistic| {
                _ = writeln!(text, "{:>12}  {pass}: {}", statistic.count, statistic.what)
            });
        }
        text
    }
}

pub fn visibility(is_exported: bool) -> Visibility {
    if is_exported {
        Visibility::Exported
    } else {
        Visibility::Private
    }
}

fn program_of(functions: &[(&Function, Visibility)]) -> Program {
    let mut program = Program::new();
    for &(func, visibility) in functions {
        program.add(func.clone(), visibility);
    }
    // A name that two functions claim leads to neither, so neither is inlined.
    for (func, _) in functions {
        if text::has_local_names(func) {
            let namesake = Function::with_name_signature(func.name.clone(), func.signature.clone());
            program.add(namesake, Visibility::Exported);
        }
    }
    program
}
