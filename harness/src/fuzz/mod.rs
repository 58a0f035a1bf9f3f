//! Makes cases from seeds: a random program, random arguments, and a random way to optimise it.

pub mod cost;
mod generate;
mod retarget;
mod tally;

use anyhow::Result;
use cranelift_codegen::isa::{self, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable, Flags};
use fastrand::Rng;
use gatelift::{Level, Pass};

pub use self::tally::Tally;
use crate::differential::Case;
use crate::optimize::{self, Options};
use crate::targets;

const CALLS: usize = 6;

pub struct Fuzzer {
    options: Options,
    /// With and without Cranelift's own optimiser.
    hosts: [OwnedTargetIsa; 2],
    others: Vec<OwnedTargetIsa>,
    pub targets: retarget::Targets,
}

impl Fuzzer {
    pub fn new(options: Options) -> Result<Self> {
        let mut builder = settings::builder();
        ["enable_llvm_abi_extensions", "enable_multi_ret_implicit_sret", "preserve_frame_pointers"]
            .into_iter()
            .try_for_each(|name| builder.enable(name))?;
        builder.set("opt_level", "speed")?;
        let flags = Flags::new(builder);
        let host = targets::host(&flags)?;
        let other = |name| Ok::<_, anyhow::Error>(isa::lookup_by_name(name)?.finish(flags.clone())?);
        let others = ["x86_64", "aarch64", "riscv64", "s390x", "pulley64"]
            .into_iter()
            .map(other)
            .collect::<Result<_>>()?;
        let targets = retarget::Targets::new(&options, &flags)?;
        Ok(Self {
            targets,
            options,
            hosts: [targets::with_settings(&*host, &[("opt_level", "none")])?, host],
            others,
        })
    }

    pub fn case(&self, seed: u64) -> Case {
        // Neighbouring seeds would give streams that overlap.
        let mut rng = Rng::with_seed(Rng::with_seed(seed).u64(..));
        let mut case = self.draw(&mut rng);
        if let Some(target) = self.targets.choose(seed) {
            for _ in 1..retarget::DRAWS {
                if target.adopt(&mut case) {
                    break;
                }
                case = self.draw(&mut rng);
            }
        }
        case
    }

    fn draw(&self, rng: &mut Rng) -> Case {
        let functions = generate::program(&mut rng.fork(), &*self.hosts[0]);
        let calls = (0..CALLS).map(|_| (0, generate::arguments(rng, &functions[0].signature))).collect();
        let visibilities = (0..functions.len())
            .map(|position| optimize::visibility(position == 0 || rng.u8(..5) == 0))
            .collect();
        let mut targets = vec![self.hosts[usize::from(rng.bool())].clone()];
        targets.extend(rng.choice(&self.others).filter(|_| rng.u8(..24) == 0).cloned());

        let mut options = self.options.clone();
        if options.level.is_none() && options.passes.is_none() {
            match rng.u8(..10) {
                0 => options.level = Some(Level::O1),
                1..=4 => {
                    options.passes =
                        Some((0..rng.usize(1..16)).filter_map(|_| rng.choice(Pass::all())).collect())
                }
                _ => {}
            }
            options.fuel = options.fuel.or((rng.u8(..12) == 0).then(|| rng.u64(1..120)));
        }
        options.verify_each |= rng.u8(..24) == 0;
        Case { functions, visibilities, options, targets, calls }
    }
}
