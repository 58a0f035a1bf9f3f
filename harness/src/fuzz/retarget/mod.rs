//! Moves cases from this machine to the emulated targets.
//!
//! Programs are made for this machine. One that is moved has the instructions which its new target
//! lacks replaced. If it still does not compile, the fuzzer draws another.

mod port;

use anyhow::Result;
use cranelift_codegen::isa::OwnedTargetIsa;
use cranelift_codegen::settings::{Flags, OptLevel};

use self::port::Porter;
use crate::differential::Case;
use crate::optimize::{self, Options};
use crate::{compile, emulate, targets};

/// Without `--target`, one program in this many is moved.
const SHARE: u32 = 16;
/// How many programs are drawn for one seed, until one compiles.
pub const DRAWS: usize = 20;

/// Each architecture, plain and with the features that Debian 12's qemu has.
const DEFAULT_TARGETS: [&str; 8] = [
    "aarch64",
    "aarch64 has_lse has_fp16 has_dotprod",
    "riscv64",
    "riscv64 has_v has_c has_zba has_zbb has_zbs has_zbkb",
    "s390x",
    "s390x has_mie3 has_vxrs_ext2",
    "pulley64",
    "pulley64",
];

pub struct Targets {
    targets: Vec<Target>,
    /// Whether the user has named the only target.
    is_chosen: bool,
}

pub struct Target {
    /// Without Cranelift's own optimiser, and with it.
    isas: [OwnedTargetIsa; 2],
    /// Why its code cannot be run here.
    obstacle: Option<String>,
    porter: Porter,
}

impl Targets {
    pub fn new(options: &Options, flags: &Flags) -> Result<Self> {
        let isas = match &options.target {
            Some(isa) => vec![isa.clone()],
            None => {
                let all: Vec<_> = DEFAULT_TARGETS
                    .into_iter()
                    .map(optimize::parse_target)
                    .collect::<Result<_>>()?;
                all.into_iter()
                    .filter(|isa| emulate::is_emulated(&**isa))
                    .collect()
            }
        };
        let targets = isas
            .iter()
            .map(|isa| Target::new(targets::with_flags(&**isa, flags)?));
        Ok(Self {
            targets: targets.collect::<Result<_>>()?,
            is_chosen: options.target.is_some(),
        })
    }

    /// Why the target that the user has named cannot be run.
    pub fn obstacle(&self) -> Option<&str> {
        self.targets[0]
            .obstacle
            .as_deref()
            .filter(|_| self.is_chosen)
    }

    /// Why some of the targets are only compiled for.
    pub fn left_out(&self) -> Vec<&str> {
        let mut obstacles: Vec<_> = self
            .targets
            .iter()
            .filter_map(|target| target.obstacle.as_deref())
            .collect();
        obstacles.dedup();
        obstacles
    }

    /// Where the program of this seed goes. `None` leaves it on this machine.
    pub fn choose(&self, seed: u64) -> Option<&Target> {
        // This stream is apart from the one that makes the program.
        let mut rng = super::stream(!seed);
        let is_moved = self.is_chosen || rng.u32(..SHARE) == 0;
        rng.choice(&self.targets).filter(|_| is_moved)
    }
}

impl Target {
    fn new(named: OwnedTargetIsa) -> Result<Self> {
        let (isa, obstacle) = match targets::stand_in(&named)? {
            Ok(isa) => (isa, None),
            Err(obstacle) => (named, Some(obstacle)),
        };
        let plain = targets::with_settings(&*isa, &[("opt_level", "none")])?;
        Ok(Self {
            porter: Porter::new(plain.clone()),
            isas: [plain, targets::for_speed(&*isa)?],
            obstacle,
        })
    }

    /// Moves `case` here. Returns false, and leaves it as it was, if its program does not compile.
    pub fn adopt(&self, case: &mut Case) -> bool {
        let [plain, fast] = &self.isas;
        let mut functions = case.functions.clone();
        self.porter.port(&mut functions);
        // The original is run without Cranelift's optimiser, which might delete what does not
        // compile.
        if !functions
            .iter()
            .all(|func| compile::compile(func, &**plain).is_ok())
        {
            return false;
        }
        let is_optimized = case.targets[0].flags().opt_level() != OptLevel::None;
        let isa = if is_optimized { fast } else { plain }.clone();
        match self.obstacle {
            None => {
                case.functions = functions;
                case.targets[0] = isa;
            }
            Some(_) => case.targets.push(isa),
        }
        true
    }
}
