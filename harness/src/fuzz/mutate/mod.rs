//! Makes new programs out of old ones, by small edits and by splicing.
//!
//! An edit need not keep a program's meaning, nor what its flags promise, nor its end. So a mutant
//! gets only those calls that the interpreter finds to have one right result. It is then judged as
//! strictly as any program.

mod carve;
mod edits;
mod library;
mod site;
mod splice;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{Function, Inst, InstructionData, MemFlagsData};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::verify_function;
use fastrand::Rng;

pub use self::library::Library;
use crate::attributes::Attributes;
use crate::differential::generate_arguments;
use crate::native::world::Host;
use crate::stage::stage;
use crate::version;
use crate::{clif, interpret, panics, text};

/// In instructions. Larger programs take longer, and show no more.
const LARGEST_MUTANT: usize = 800;
/// The search for arguments ends once this many more have failed than succeeded.
const MOST_UNDEFINED_CALLS: usize = 2;

/// A program, and calls of it.
#[derive(Clone)]
pub struct Specimen {
    /// The first is the entry.
    pub functions: Vec<Function>,
    pub attributes: Attributes,
    /// The arguments of each.
    pub calls: Vec<Vec<DataValue>>,
}

impl Specimen {
    fn size(&self) -> usize {
        self.functions.iter().map(size).sum()
    }

    /// The `user_id`s of the entry's alias regions.
    pub fn region_ids(&self) -> Vec<u32> {
        self.functions[0]
            .dfg
            .alias_regions
            .iter()
            .map(|(_, region)| region.user_id)
            .collect()
    }

    /// Whether its mutants have room to grow.
    pub fn is_small(&self) -> bool {
        2 * self.size() <= LARGEST_MUTANT
    }
}

fn size(func: &Function) -> usize {
    clif::insts(func).count()
}

pub struct Mutator<'a> {
    pub isa: &'a dyn TargetIsa,
    /// Whether a region's id must mean the same in every function.
    pub are_regions_common: bool,
    pub most_calls: usize,
}

impl Mutator<'_> {
    /// Splices `donor` into `parent`, and makes a few edits. `None` if that leaves no valid program
    /// with a defined call.
    pub fn mutate(
        &self,
        rng: &mut Rng,
        parent: &Specimen,
        donor: Option<Specimen>,
    ) -> Option<Specimen> {
        let mut mutant = parent.clone();
        let least_edits = u8::from(donor.is_none());
        if let Some(donor) = donor {
            splice::splice(rng, &mut mutant, donor)?;
        }
        for _ in 0..rng.u8(least_edits..5) {
            let position = if rng.bool() {
                0
            } else {
                rng.usize(..mutant.functions.len())
            };
            edits::edit(rng, &mut mutant.functions[position]);
        }
        if mutant.size() > LARGEST_MUTANT {
            return None;
        }
        let functions: Vec<_> = mutant
            .functions
            .into_iter()
            .map(|func| self.finish(func))
            .collect::<Option<_>>()?;
        let mut attributes = mutant.attributes;
        attributes.retain_used(&functions);
        let host = Host::new(&attributes, &functions, self.isa).ok()?;
        let staged = stage(&host, &functions, self.isa);
        let fresh = generate_arguments(&functions[0], &attributes, rng.u64(..), self.most_calls);
        let calls = host.run(|| self.defined_calls(rng, &staged, mutant.calls, fresh));
        (!calls.is_empty()).then_some(Specimen {
            functions,
            attributes,
            calls,
        })
    }

    /// The function as a saved file would give it, if it is valid.
    fn finish(&self, mut func: Function) -> Option<Function> {
        forbid_motion(&mut func);
        panics::catch(|| verify_function(&func, self.isa))
            .ok()?
            .ok()?;
        text::without_unused_declarations(&func)
    }

    /// Some of `inherited`, and then of `fresh`.
    fn defined_calls(
        &self,
        rng: &mut Rng,
        functions: &[Function],
        mut inherited: Vec<Vec<DataValue>>,
        fresh: Vec<Vec<DataValue>>,
    ) -> Vec<Vec<DataValue>> {
        rng.shuffle(&mut inherited);
        inherited.truncate(self.most_calls - 1);
        let mut defined = Vec::new();
        let mut undefined = 0;
        for arguments in inherited.into_iter().chain(fresh) {
            if defined.len() == self.most_calls || undefined >= defined.len() + MOST_UNDEFINED_CALLS
            {
                break;
            }
            if defined.contains(&arguments) {
                continue;
            }
            if interpret::is_defined(functions, 0, &arguments, self.are_regions_common) {
                defined.push(arguments);
            } else {
                undefined += 1;
            }
        }
        defined
    }
}

/// Takes `can_move` off every access. It makes a promise about paths that do not run, which no run
/// can check.
fn forbid_motion(func: &mut Function) {
    for inst in clif::insts(func).collect::<Vec<_>>() {
        if let Some(flags) = func.dfg.insts[inst]
            .memflags_data(&func.dfg)
            .filter(|flags| flags.can_move())
        {
            set_flags(func, inst, without_motion(flags));
        }
    }
}

/// `MemFlagsData` has no way to clear a flag.
fn without_motion(old: MemFlagsData) -> MemFlagsData {
    let mut new = MemFlagsData::new()
        .with_trap_code(old.trap_code())
        .with_alias_region(old.alias_region());
    if old.aligned() {
        version::set_flag(&mut new, "aligned");
    }
    if old.readonly() {
        version::set_flag(&mut new, "readonly");
    }
    if let Some(endianness) = old.explicit_endianness() {
        new.set_endianness(endianness);
    }
    new
}

fn set_flags(func: &mut Function, inst: Inst, flags: MemFlagsData) {
    let interned = func.dfg.mem_flags.insert_unchecked(flags);
    // Cranelift 0.134 has no `memflags_mut`.
    if let InstructionData::Load { flags, .. }
    | InstructionData::LoadNoOffset { flags, .. }
    | InstructionData::Store { flags, .. }
    | InstructionData::StoreNoOffset { flags, .. }
    | InstructionData::AtomicCas { flags, .. }
    | InstructionData::AtomicRmw { flags, .. } = &mut func.dfg.insts[inst]
    {
        *flags = interned;
    }
}
