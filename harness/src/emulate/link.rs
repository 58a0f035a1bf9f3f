//! Compiles a set of functions for another target, and joins their names up as `native` does.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result, anyhow, bail, ensure};
use cranelift_codegen::ir::{
    ExternalName, Function, GlobalValueData, LibCall, Signature, UserExternalName,
};
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};

use super::image::{Image, Symbol};
use super::{CRANELIFT_THROW, ask_address, libcalls};
use crate::native::world::{self, UnknownFunction};
use crate::native::{Outside, glue};
use crate::{clif, compile, targets};

/// The namespaces of renamed functions. An index is the number of a routine, or an offset in the
/// world's page.
const ROUTINES: u32 = 0;
const DATA: u32 = 1;

/// The function at each position of the set is the routine of that number.
pub struct Emulated {
    pub(super) isa: OwnedTargetIsa,
    pub(super) image: Image,
    /// By position in the set: the routine that is its trampoline, and its signature.
    pub(super) entries: HashMap<usize, (usize, Signature)>,
    /// By the number that their stubs pass.
    pub(super) unknown_functions: Vec<UnknownFunction>,
    /// In the simulated world a function that cannot be compiled or called only crashes. This is
    /// why, by position.
    failures: BTreeMap<usize, String>,
}

struct Linker {
    output: Emulated,
    outside: Outside,
    positions: HashMap<String, usize>,
    stubs: HashMap<(String, Signature), usize>,
    trampolines: HashMap<Signature, usize>,
    libcalls: HashMap<LibCall, usize>,
}

impl Emulated {
    /// `entries` are the positions of the functions that will be called.
    pub fn link(
        isa: &dyn TargetIsa,
        functions: &[Function],
        entries: &[usize],
        outside: Outside,
    ) -> Result<Self> {
        let mut linker = Linker {
            output: Self {
                isa: targets::for_calling(isa)?,
                image: Image::new(isa.endianness()),
                entries: HashMap::new(),
                unknown_functions: Vec::new(),
                failures: BTreeMap::new(),
            },
            outside,
            positions: HashMap::new(),
            stubs: HashMap::new(),
            trampolines: HashMap::new(),
            libcalls: HashMap::new(),
        };
        for func in functions {
            ensure!(
                func.layout.entry_block().is_some(),
                "{} has no body",
                func.name
            );
            let position = linker.output.image.declare();
            let is_new = linker
                .positions
                .insert(func.name.to_string(), position)
                .is_none();
            ensure!(
                is_new || outside == Outside::Simulated,
                "two functions are named {}",
                func.name
            );
        }
        for (position, func) in functions.iter().enumerate() {
            if let Err(error) = linker.add_function(position, func) {
                linker.tolerate(position, error)?;
                linker.define(position, &glue::crash(isa))?;
            }
        }
        for &position in entries {
            if !linker.output.failures.contains_key(&position)
                && let Err(error) = linker.add_entry(position, &functions[position])
            {
                linker.tolerate(position, error)?;
            }
        }
        Ok(linker.output)
    }

    pub fn isa(&self) -> &dyn TargetIsa {
        &*self.isa
    }

    pub fn failures(&self) -> &BTreeMap<usize, String> {
        &self.failures
    }
}

impl Linker {
    fn tolerate(&mut self, position: usize, error: anyhow::Error) -> Result<()> {
        if self.outside != Outside::Simulated {
            return Err(error);
        }
        self.output.failures.insert(position, format!("{error:#}"));
        Ok(())
    }

    fn add_function(&mut self, position: usize, func: &Function) -> Result<()> {
        let mut renamed = func.clone();
        self.rename_callees(func, &mut renamed)?;
        self.rename_globals(func, &mut renamed)?;
        self.define(position, &renamed)
            .with_context(|| format!("Cranelift cannot compile {}", func.name))
    }

    fn add_entry(&mut self, position: usize, func: &Function) -> Result<()> {
        let signature = &func.signature;
        ensure!(
            world::fits_cells(signature),
            "{} takes or returns a type that cannot be written down",
            func.name
        );
        let trampoline = match self.trampolines.get(signature) {
            Some(&routine) => routine,
            None => {
                let mut trampoline = glue::trampoline(self.output.isa(), signature);
                // Machines pass arguments as C does.
                trampoline.signature.call_conv = self.output.isa.default_call_conv();
                self.add_routine(&trampoline)
                    .with_context(|| format!("cannot call {}", func.name))?
            }
        };
        self.trampolines.insert(signature.clone(), trampoline);
        self.output
            .entries
            .insert(position, (trampoline, signature.clone()));
        Ok(())
    }

    fn add_routine(&mut self, func: &Function) -> Result<usize> {
        let routine = self.output.image.declare();
        self.define(routine, func)?;
        Ok(routine)
    }

    fn define(&mut self, routine: usize, func: &Function) -> Result<()> {
        let compiled = compile::compile(func, self.output.isa())?;
        let mut symbols = Vec::new();
        for reloc in compiled.buffer.relocs() {
            symbols.push(match crate::version::relocated_name(&reloc.target) {
                None => Symbol::Label,
                Some(name) => self.resolve(func, name)?,
            });
        }
        self.output.image.define(routine, &compiled, symbols);
        Ok(())
    }

    /// What a name means in a function that has been renamed.
    fn resolve(&mut self, func: &Function, name: &ExternalName) -> Result<Symbol> {
        match *name {
            ExternalName::User(reference) => {
                let name = &func.params.user_named_funcs()[reference];
                Ok(match name.namespace {
                    ROUTINES => Symbol::Routine(name.index as usize),
                    _ => Symbol::Absolute(world::MEMORY + u64::from(name.index)),
                })
            }
            ExternalName::LibCall(libcall) => Ok(Symbol::Routine(self.libcall(libcall)?)),
            _ => bail!("{} cannot be linked here", clif::spell(func, name)),
        }
    }

    fn rename_callees(&mut self, func: &Function, renamed: &mut Function) -> Result<()> {
        for (callee, data) in &func.dfg.ext_funcs {
            let name = spelling(func, &data.name);
            let position = name
                .as_ref()
                .and_then(|name| self.positions.get(name))
                .copied();
            // On Pulley any other direct call goes to the host, but what stands in for the host is
            // bytecode.
            if position.is_none() && targets::is_pulley(self.output.isa()) {
                renamed.dfg.ext_funcs[callee].colocated = true;
            }
            let Some(name) = name else { continue };
            let routine = match position {
                Some(position) => position,
                None if self.outside == Outside::Simulated || name == CRANELIFT_THROW => {
                    self.stub(name, &func.dfg.signatures[data.signature])?
                }
                None => return Err(undefined(func, &name)),
            };
            let name = renamed
                .declare_imported_user_function(UserExternalName::new(ROUTINES, routine as u32));
            renamed.dfg.ext_funcs[callee].name = ExternalName::User(name);
        }
        Ok(())
    }

    fn rename_globals(&mut self, func: &Function, renamed: &mut Function) -> Result<()> {
        for (global, data) in &func.global_values {
            let &GlobalValueData::Symbol {
                ref name,
                offset,
                colocated,
                tls,
            } = data
            else {
                continue;
            };
            let Some(name) = spelling(func, name) else {
                continue;
            };
            ensure!(
                !tls,
                "{} uses thread-local storage, which cannot be linked here",
                func.name
            );
            let name = match self.positions.get(&name) {
                Some(&position) => UserExternalName::new(ROUTINES, position as u32),
                None if self.outside == Outside::Simulated => UserExternalName::new(
                    DATA,
                    (world::symbol(&name) as u64 - world::MEMORY) as u32,
                ),
                None => return Err(undefined(func, &name)),
            };
            // The world's page is far from the code.
            let colocated = colocated && name.namespace == ROUTINES;
            let name = ExternalName::User(renamed.declare_imported_user_function(name));
            renamed.global_values[global] = GlobalValueData::Symbol {
                name,
                offset,
                colocated,
                tls,
            };
        }
        Ok(())
    }

    fn stub(&mut self, name: String, signature: &Signature) -> Result<usize> {
        let key = (name.clone(), signature.clone());
        if let Some(&routine) = self.stubs.get(&key) {
            return Ok(routine);
        }
        ensure!(world::fits_cells(signature), "cannot stand in for {name}");
        let isa = self.output.isa();
        let number = self.output.unknown_functions.len();
        let stub = glue::stub(isa, signature, ask_address(isa) as usize, number);
        let routine = self
            .add_routine(&stub)
            .with_context(|| format!("cannot stand in for {name}"))?;
        self.output.unknown_functions.push(UnknownFunction {
            name,
            signature: signature.clone(),
        });
        self.stubs.insert(key, routine);
        Ok(routine)
    }

    fn libcall(&mut self, libcall: LibCall) -> Result<usize> {
        if let Some(&routine) = self.libcalls.get(&libcall) {
            return Ok(routine);
        }
        let routine = self.add_routine(&libcalls::body(libcall, self.output.isa())?)?;
        self.libcalls.insert(libcall, routine);
        Ok(routine)
    }
}

/// `None` for what Cranelift itself names.
fn spelling(func: &Function, name: &ExternalName) -> Option<String> {
    match name {
        ExternalName::LibCall(_) | ExternalName::KnownSymbol(_) => None,
        _ => Some(clif::spell(func, name)).filter(|spelling| spelling != "%"),
    }
}

fn undefined(func: &Function, name: &str) -> anyhow::Error {
    anyhow!("{} refers to {name}, which is not defined", func.name)
}
