//! Makes cases from seeds: a program that is generated or mutated, its arguments, and a random way
//! to optimise it.

mod batch;
pub mod cost;
mod generate;
mod kinds;
mod mutate;
mod pool;
mod retarget;
mod tally;

use std::path::PathBuf;

use anyhow::Result;
use cranelift_codegen::isa::{self, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable, Flags};
use fastrand::Rng;
use gatelift::{Level, Pass};

pub use self::batch::{Isolation, batches};
use self::generate::Regions;
use self::mutate::{Library, Mutator, Specimen};
use self::pool::Pool;
pub use self::tally::Tally;
use crate::differential::Case;
use crate::optimize::{self, Options};
use crate::targets;
use crate::text::Source;

const CALLS: usize = 6;
/// How many mutants are tried for one seed, before a program is generated instead.
const ATTEMPTS: usize = 6;

/// The random numbers of `seed`. It is scrambled first, since neighbouring seeds would give streams
/// that overlap.
fn stream(seed: u64) -> Rng {
    Rng::with_seed(Rng::with_seed(seed).u64(..))
}

/// What a case was made from.
#[derive(Clone, Copy)]
enum Origin {
    Generator,
    Library,
    Pool,
}

struct Trial {
    case: Case,
    origin: Origin,
}

impl Trial {
    /// A mutant's calls were chosen for this machine's byte order. Returns whether any suit its
    /// target's.
    fn keep_defined_calls(&mut self) -> bool {
        if !matches!(self.origin, Origin::Generator) {
            let calls = std::mem::take(&mut self.case.calls);
            self.case.calls = calls
                .into_iter()
                .filter(|call| self.case.is_defined(call))
                .collect();
        }
        !self.case.calls.is_empty()
    }
}

pub struct Fuzzer {
    options: Options,
    /// With and without Cranelift's own optimiser.
    hosts: [OwnedTargetIsa; 2],
    others: Vec<OwnedTargetIsa>,
    pub targets: retarget::Targets,
    library: Library,
    /// Whether every generated program has attributes.
    pub needs_attributes: bool,
}

impl Fuzzer {
    pub fn new(options: Options) -> Result<Self> {
        let mut builder = settings::builder();
        [
            "enable_llvm_abi_extensions",
            "enable_multi_ret_implicit_sret",
            "preserve_frame_pointers",
        ]
        .into_iter()
        .try_for_each(|name| builder.enable(name))?;
        builder.set("opt_level", "speed")?;
        let flags = Flags::new(builder);
        let host = targets::host(&flags)?;
        let other =
            |name| Ok::<_, anyhow::Error>(isa::lookup_by_name(name)?.finish(flags.clone())?);
        let others = ["x86_64", "aarch64", "riscv64", "s390x", "pulley64"]
            .into_iter()
            .map(other)
            .collect::<Result<_>>()?;
        let targets = retarget::Targets::new(&options, &flags)?;
        Ok(Self {
            targets,
            options,
            hosts: [
                targets::with_settings(&*host, &[("opt_level", "none")])?,
                host,
            ],
            others,
            library: Library::default(),
            needs_attributes: false,
        })
    }

    /// Adds the pieces of these files and folders to what is mutated.
    pub fn read_library(&mut self, paths: &[PathBuf]) -> Result<()> {
        let attributes = self
            .options
            .attributes
            .as_deref()
            .map(Source::read)
            .transpose()?;
        self.library = Library::read(paths, attributes.as_ref(), &*self.hosts[0])?;
        Ok(())
    }

    /// The case of `seed`. `pool` has what the earlier seeds of its batch have left.
    fn trial(&self, seed: u64, pool: &Pool) -> Trial {
        let mut rng = stream(seed);
        let mut trial = self.draw(&mut rng, pool);
        let Some(target) = self.targets.choose(seed) else {
            return trial;
        };
        for _ in 0..retarget::DRAWS {
            if target.adopt(&mut trial.case) && trial.keep_defined_calls() {
                return trial;
            }
            trial = self.draw(&mut rng, pool);
        }
        // It must count as skipped, and not as having passed on this machine.
        trial.case.calls.clear();
        trial
    }

    fn draw(&self, rng: &mut Rng, pool: &Pool) -> Trial {
        let mutant = match rng.u8(..6) {
            0 | 1 if !self.library.is_empty() => self.mutant_of_piece(rng, pool),
            2 | 3 => self.mutant_of_kept(rng, pool),
            _ => None,
        };
        mutant.unwrap_or_else(|| self.generated(rng))
    }

    fn generated(&self, rng: &mut Rng) -> Trial {
        let regions = Regions::choose(rng, self.options.program_wide_regions);
        let isa = &*self.hosts[0];
        let is_for_vectors = rng.u8(..5) == 0;
        let is_specialised = is_for_vectors || rng.u8(..9) < 5;
        let (functions, attributes) = if is_for_vectors {
            generate::vector_program(&mut rng.fork(), isa, regions)
        } else {
            generate::program(
                &mut rng.fork(),
                isa,
                regions,
                is_specialised,
                self.needs_attributes,
            )
        };
        let calls = (0..CALLS)
            .map(|_| generate::arguments(rng, &functions[0], &attributes))
            .collect();
        // A random order of passes seldom has the one that a speciality is aimed at.
        let keeps_schedule = is_specialised && rng.u8(..3) != 0;
        let mut options = if keeps_schedule {
            self.options.clone()
        } else {
            self.some_options(rng)
        };
        options.volatile_regions.extend(regions.volatile_id());
        options.program_wide_regions = regions.have_common_ids;
        Trial {
            case: self.case(
                rng,
                Specimen {
                    functions,
                    attributes,
                    calls,
                },
                options,
            ),
            origin: Origin::Generator,
        }
    }

    fn mutant_of_piece(&self, rng: &mut Rng, pool: &Pool) -> Option<Trial> {
        for _ in 0..ATTEMPTS {
            let Some(piece) = self.library.piece(rng) else {
                continue;
            };
            let mut options = self.some_options(rng);
            options.program_wide_regions |= rng.bool();
            let region = rng.choice(piece.region_ids());
            options
                .volatile_regions
                .extend(region.filter(|_| rng.u8(..4) == 0));
            if let Some(case) = self.mutant(rng, &piece, options, pool) {
                return Some(Trial {
                    case,
                    origin: Origin::Library,
                });
            }
        }
        None
    }

    fn mutant_of_kept(&self, rng: &mut Rng, pool: &Pool) -> Option<Trial> {
        for _ in 0..ATTEMPTS {
            let parent = pool.choose(rng)?;
            // Most mutants get the passes with which their parent reached its rewrite.
            let mut options = parent.options.clone();
            if rng.u8(..4) == 0 {
                let Options {
                    level,
                    passes,
                    fuel,
                    ..
                } = self.some_options(rng);
                options = Options {
                    level,
                    passes,
                    fuel,
                    ..options
                };
            }
            if let Some(case) = self.mutant(rng, &parent.specimen, options, pool) {
                return Some(Trial {
                    case,
                    origin: Origin::Pool,
                });
            }
        }
        None
    }

    fn mutant(
        &self,
        rng: &mut Rng,
        parent: &Specimen,
        options: Options,
        pool: &Pool,
    ) -> Option<Case> {
        let donor = match rng.u8(..8) {
            0 => self.library.piece(rng),
            1 => pool.choose(rng).map(|kept| kept.specimen.clone()),
            _ => None,
        };
        let mutator = Mutator {
            isa: &*self.hosts[0],
            are_regions_common: options.program_wide_regions,
            most_calls: CALLS,
        };
        let mutant = mutator.mutate(rng, parent, donor)?;
        Some(self.case(rng, mutant, options))
    }

    /// A level or an order of passes, unless the user has chosen one.
    fn some_options(&self, rng: &mut Rng) -> Options {
        let mut options = self.options.clone();
        if options.level.is_none() && options.passes.is_none() {
            match rng.u8(..10) {
                0 => options.level = Some(Level::O1),
                1..=4 => {
                    options.passes = Some(
                        (0..rng.usize(1..16))
                            .filter_map(|_| rng.choice(Pass::all()))
                            .collect(),
                    )
                }
                _ => {}
            }
            options.fuel = options
                .fuel
                .or((rng.u8(..12) == 0).then(|| rng.u64(1..120)));
        }
        options
    }

    fn case(
        &self,
        rng: &mut Rng,
        Specimen {
            functions,
            attributes,
            calls,
        }: Specimen,
        mut options: Options,
    ) -> Case {
        let calls = calls.into_iter().map(|arguments| (0, arguments)).collect();
        let visibilities = (0..functions.len())
            .map(|position| optimize::visibility(position == 0 || rng.u8(..5) == 0))
            .collect();
        let mut targets = vec![self.hosts[usize::from(rng.bool())].clone()];
        targets.extend(
            rng.choice(&self.others)
                .filter(|_| rng.u8(..24) == 0)
                .cloned(),
        );
        options.verify_each = self.options.verify_each || rng.u8(..24) == 0;
        Case {
            functions,
            visibilities,
            attributes,
            options,
            targets,
            calls,
        }
    }
}
