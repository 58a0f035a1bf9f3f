//! The user's CLIF files, from which pieces are taken to be mutated.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::{ArgumentPurpose, Function};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::verify_function;
use fastrand::Rng;

use super::carve::carve;
use super::{Specimen, size};
use crate::attributes::{Attributes, Reader};
use crate::differential::generate_arguments;
use crate::native::world;
use crate::text::{self, ClifFile, Source};
use crate::{clif, panics, terminal};

/// In instructions, with the callees that come along.
const LARGEST_PIECE: usize = 300;

#[derive(Default)]
pub struct Library {
    files: Vec<File>,
}

struct File {
    /// Each with the arguments of its `; run:` lines and their kin.
    functions: Vec<(Function, Vec<Vec<DataValue>>)>,
    attributes: Attributes,
    /// By name.
    positions: HashMap<String, usize>,
}

impl Library {
    /// A folder may hold files that are invalid on purpose. Those are left out, with a warning.
    pub fn read(
        paths: &[PathBuf],
        attributes: Option<&Source>,
        isa: &dyn TargetIsa,
    ) -> Result<Self> {
        if let Some(source) = attributes {
            Reader::default().read_file(source)?;
        }
        let mut files = Vec::new();
        let mut unreadable = Vec::new();
        for path in text::find_files(paths)? {
            match File::read(&path, attributes, isa) {
                Ok(file) if file.functions.is_empty() => {}
                Ok(file) => files.push(file),
                Err(error) if paths.contains(&path) => return Err(error),
                Err(_) => unreadable.push(path),
            }
        }
        if let Some(first) = unreadable.first() {
            terminal::warning(format_args!(
                "files that do not hold valid CLIF are left out: {}, of which the first is {}",
                unreadable.len(),
                first.display()
            ));
        }
        ensure!(
            paths.is_empty() || !files.is_empty(),
            "the files hold no function that can run on this machine"
        );
        Ok(Self { files })
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// A function or a part of one, with as many of its callees as there is room for. The rest are
    /// simulated.
    pub fn piece(&self, rng: &mut Rng) -> Option<Specimen> {
        let file = rng.choice(&self.files)?;
        let (func, written_calls) = rng.choice(&file.functions)?;
        let size = size(func);
        let is_whole = size <= LARGEST_PIECE && (size <= LARGEST_PIECE / 4 || rng.bool());
        let wanted_size = rng.usize(20..LARGEST_PIECE / 2);
        let entry = if is_whole {
            func.clone()
        } else {
            carve(rng, func, wanted_size)?
        };
        let calls = if is_whole && !written_calls.is_empty() {
            written_calls.clone()
        } else {
            generate_arguments(&entry, &file.attributes, rng.u64(..), 2)
        };
        Some(Specimen {
            functions: file.with_callees(entry),
            attributes: file.attributes.clone(),
            calls,
        })
    }
}

impl File {
    fn read(path: &Path, attributes: Option<&Source>, isa: &dyn TargetIsa) -> Result<Self> {
        let source = Source::read(path)?;
        let mut file = ClifFile::load(&source)?;
        // A piece uses few of the symbols anyway, so none is worth a warning.
        file.read_attributes(attributes)?;
        let attributes = file.attributes.for_mutants(file.functions());
        let mut functions: Vec<_> = file
            .functions()
            .map(|func| (func.clone(), Vec::new()))
            .collect();
        for call in file.calls()? {
            functions[call.position].1.push(call.arguments);
        }
        functions.retain(|(func, _)| is_usable(func, isa));
        for (func, _) in &mut functions {
            func.dfg.resolve_all_aliases();
        }
        let positions = functions
            .iter()
            .map(|(func, _)| func.name.to_string())
            .zip(0..)
            .collect();
        Ok(Self {
            functions,
            attributes,
            positions,
        })
    }

    fn with_callees(&self, entry: Function) -> Vec<Function> {
        let mut room = LARGEST_PIECE.saturating_sub(size(&entry));
        let mut functions = vec![entry];
        let mut done = 0;
        while let Some(caller) = functions.get(done) {
            for name in callee_names(caller) {
                let Some(&position) = self.positions.get(&name) else {
                    continue;
                };
                let callee = &self.functions[position].0;
                if size(callee) <= room && functions.iter().all(|known| known.name != callee.name) {
                    room -= size(callee);
                    functions.push(callee.clone());
                }
            }
            done += 1;
        }
        functions
    }
}

/// Of the functions that `func` calls or takes the address of.
fn callee_names(func: &Function) -> Vec<String> {
    use cranelift_codegen::ir::InstructionData::{Call, FuncAddr, TryCall};
    let name = |inst| match func.dfg.insts[inst] {
        Call { func_ref, .. } | TryCall { func_ref, .. } | FuncAddr { func_ref, .. } => {
            Some(clif::spell(func, &func.dfg.ext_funcs[func_ref].name))
        }
        _ => None,
    };
    clif::insts(func).filter_map(name).collect()
}

/// Whether it can be called here, can be saved as text, and means to the interpreter what it does
/// natively.
fn is_usable(func: &Function, isa: &dyn TargetIsa) -> bool {
    let signatures = || func.dfg.signatures.values().chain([&func.signature]);
    let copies_structures = signatures()
        .flat_map(|signature| &signature.params)
        .any(|param| matches!(param.purpose, ArgumentPurpose::StructArgument(_)));
    func.layout.entry_block().is_some()
        && func.dfg.dynamic_types.is_empty()
        && func.stack_limit.is_none()
        && !text::has_local_names(func)
        && !copies_structures
        && signatures().all(world::fits_cells)
        && panics::catch(|| verify_function(func, isa)).is_ok_and(|verified| verified.is_ok())
}
