//! Compiles a set of functions into this process, and joins their names up.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::ffi::CString;
use std::mem::ManuallyDrop;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use cranelift_codegen::Context;
use cranelift_codegen::ir::{
    ExternalName, Function, GlobalValueData, Signature, SourceLoc, TrapCode, UserExternalName,
};
use cranelift_codegen::isa::TargetIsa;
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, Linkage, Module, ModuleError, default_libcall_names};

use super::{glue, throw};
use crate::native::world::{self, UnknownFunction};
use crate::{clif, panics, targets};

/// What a name means that no function of the set has.
#[derive(Clone, Copy, PartialEq)]
pub enum Outside {
    Nothing,
    /// The symbol of this process, so that code can call the C library.
    System,
    /// A part of `world`.
    Simulated,
}

/// By offset in their function.
type TrapSites = HashMap<u32, (TrapCode, SourceLoc)>;

pub struct Executable {
    pub(super) module: ManuallyDrop<JITModule>,
    /// By position in the set: the function, its trampoline and its signature.
    pub(super) entries: HashMap<usize, (FuncId, FuncId, Signature)>,
    traps: Vec<(FuncId, TrapSites)>,
    /// In the simulated world a function that cannot be compiled or called only crashes. This is
    /// why, by position.
    failures: BTreeMap<usize, String>,
    /// Boxed, because stubs hold their addresses.
    unknown_functions: HashMap<(String, Signature), (FuncId, Box<UnknownFunction>)>,
}

impl Executable {
    /// `entries` are the positions of the functions that will be called.
    pub fn link(
        isa: &dyn TargetIsa,
        functions: &[Function],
        entries: &[usize],
        outside: Outside,
    ) -> Result<Self> {
        let isa = targets::for_calling(isa)?;
        let mut builder = JITBuilder::with_isa(isa, default_libcall_names());
        builder.symbol("%__cranelift_throw", throw::cranelift_throw as *const u8);
        #[cfg(target_arch = "x86_64")]
        builder.symbol("__cranelift_x86_pshufb", pshufb as *const u8);
        if outside == Outside::Simulated {
            builder.symbol("memcmp", memcmp as *const u8);
        }
        builder.symbol_lookup_fn(Box::new(move |name| address_of(name, outside)));
        let module = ManuallyDrop::new(JITModule::new(builder));
        let mut this = Self {
            module,
            entries: HashMap::new(),
            traps: Vec::new(),
            failures: BTreeMap::new(),
            unknown_functions: HashMap::new(),
        };
        panics::catch(|| this.define_all(functions, entries, outside))
            .map_err(|panic| anyhow!("Cranelift panics: {panic}"))??;
        Ok(this)
    }

    fn define_all(
        &mut self,
        functions: &[Function],
        entries: &[usize],
        outside: Outside,
    ) -> Result<()> {
        let (mut ids, mut names) = (Vec::new(), HashMap::new());
        for func in functions {
            ensure!(
                func.layout.entry_block().is_some(),
                "{} has no body",
                func.name
            );
            ids.push(self.module.declare_anonymous_function(&func.signature)?);
            let is_new = names
                .insert(func.name.to_string(), ids[ids.len() - 1])
                .is_none();
            ensure!(
                is_new || outside == Outside::Simulated,
                "two functions are named {}",
                func.name
            );
        }
        let mut context = Context::new();
        for (position, (func, &id)) in functions.iter().zip(&ids).enumerate() {
            let define = || {
                let renamed = self.rename(func, &names, outside)?;
                self.define(id, renamed, &mut context)
                    .with_context(|| format!("Cranelift cannot compile {}", func.name))
            };
            let result = panics::catch(define)
                .unwrap_or_else(|panic| bail!("Cranelift panics on {}: {panic}", func.name));
            if let Err(error) = &result
                && outside == Outside::Simulated
            {
                self.failures.insert(position, format!("{error:#}"));
                self.define(id, glue::crash(self.module.isa()), &mut Context::new())?;
            } else {
                result?;
            }
        }
        let mut trampolines = HashMap::new();
        for &position in entries
            .iter()
            .filter(|position| !self.failures.contains_key(position))
            .collect::<Vec<_>>()
        {
            let Function { name, stencil, .. } = &functions[position];
            if !world::fits_cells(&stencil.signature) {
                let cause = format!("{name} takes or returns a type that cannot be written down");
                ensure!(outside == Outside::Simulated, cause);
                self.failures.insert(position, cause);
                continue;
            }
            let trampoline = match trampolines.entry(&stencil.signature) {
                Entry::Occupied(entry) => *entry.get(),
                Entry::Vacant(entry) => *entry.insert(
                    self.add_glue(glue::trampoline(self.module.isa(), &stencil.signature))?,
                ),
            };
            self.entries.insert(
                position,
                (ids[position], trampoline, stencil.signature.clone()),
            );
        }
        Ok(self.module.finalize_definitions()?)
    }

    fn add_glue(&mut self, func: Function) -> Result<FuncId> {
        let id = self.module.declare_anonymous_function(&func.signature)?;
        self.define(id, func, &mut Context::new()).map(|()| id)
    }

    fn define(&mut self, id: FuncId, func: Function, context: &mut Context) -> Result<()> {
        context.clear();
        context.func = func;
        self.module
            .define_function(id, context)
            .map_err(|error| match error {
                ModuleError::Compilation(error) => anyhow!(error),
                error => anyhow!(error),
            })?;
        let buffer = &context
            .compiled_code()
            .expect("it was just compiled")
            .buffer;
        let locations = buffer.get_srclocs_sorted();
        let location = |offset| {
            let range = locations.get(locations.partition_point(|range| range.end <= offset));
            range
                .filter(|range| range.start <= offset)
                .map_or(SourceLoc::default(), |range| {
                    crate::version::source_location(range.loc)
                })
        };
        self.traps.push((
            id,
            buffer
                .traps()
                .iter()
                .map(|trap| (trap.offset, (trap.code, location(trap.offset))))
                .collect(),
        ));
        Ok(())
    }

    /// `func`, naming everything as the module does.
    fn rename(
        &mut self,
        func: &Function,
        names: &HashMap<String, FuncId>,
        outside: Outside,
    ) -> Result<Function> {
        let mut renamed = func.clone();
        let spelling = |name: &ExternalName| match name {
            ExternalName::LibCall(_) | ExternalName::KnownSymbol(_) => None,
            _ => Some(clif::spell(func, name)).filter(|spelling| spelling != "%"),
        };
        let missing = |name: &str| anyhow!("{} refers to {name}, which is not defined", func.name);
        for (callee, data) in &func.dfg.ext_funcs {
            // The module may lie anywhere, so nothing outside it is near.
            renamed.dfg.ext_funcs[callee].colocated &=
                !matches!(data.name, ExternalName::LibCall(_));
            let Some(name) = spelling(&data.name) else {
                continue;
            };
            let signature = &func.dfg.signatures[data.signature];
            let id = match names.get(&name) {
                Some(&id) => id,
                None if name == "%__cranelift_throw"
                    || (outside == Outside::System && address_of(&name, outside).is_some()) =>
                {
                    renamed.dfg.ext_funcs[callee].colocated = false;
                    let declared = self.module.get_name(&name);
                    if let Some(cranelift_module::FuncOrDataId::Func(id)) = declared {
                        id
                    } else {
                        self.module
                            .declare_function(&name, Linkage::Import, signature)?
                    }
                }
                None if outside == Outside::Simulated => self.stub_for(name, signature)?,
                None => return Err(missing(&name)),
            };
            renamed.dfg.ext_funcs[callee].name = ExternalName::User(
                renamed.declare_imported_user_function(UserExternalName::new(0, id.as_u32())),
            );
        }
        for (global, data) in &func.global_values {
            let GlobalValueData::Symbol {
                name, offset, tls, ..
            } = data
            else {
                continue;
            };
            let Some(name) = spelling(name) else { continue };
            let name = match names.get(&name) {
                _ if *tls => bail!(
                    "{} uses thread-local storage, which cannot be linked here",
                    func.name
                ),
                Some(id) => UserExternalName::new(0, id.as_u32()),
                None if address_of(&name, outside).is_none() => return Err(missing(&name)),
                None => UserExternalName::new(
                    1,
                    self.module
                        .declare_data(&format!("{name} "), Linkage::Import, true, false)?
                        .as_u32(),
                ),
            };
            let name = ExternalName::User(renamed.declare_imported_user_function(name));
            renamed.global_values[global] = GlobalValueData::Symbol {
                name,
                offset: *offset,
                colocated: false,
                tls: false,
            };
        }
        Ok(renamed)
    }

    fn stub_for(&mut self, name: String, signature: &Signature) -> Result<FuncId> {
        let key = (name, signature.clone());
        if let Some(&(id, _)) = self.unknown_functions.get(&key) {
            return Ok(id);
        }
        ensure!(
            world::fits_cells(signature),
            "cannot stand in for {}",
            key.0
        );
        let unknown = Box::new(UnknownFunction {
            name: key.0.clone(),
            signature: signature.clone(),
        });
        let host = super::call::call_unknown as *const () as usize;
        let id = self.add_glue(glue::stub(
            self.module.isa(),
            signature,
            host,
            &raw const *unknown as usize,
        ))?;
        self.unknown_functions.insert(key, (id, unknown));
        Ok(id)
    }

    pub fn isa(&self) -> &dyn TargetIsa {
        self.module.isa()
    }

    pub fn failures(&self) -> &BTreeMap<usize, String> {
        &self.failures
    }

    pub(super) fn is_function(&self, address: usize) -> bool {
        self.traps
            .iter()
            .any(|&(id, _)| self.module.get_finalized_function(id) as usize == address)
    }

    pub(super) fn trap_at(&self, pc: usize) -> Option<(TrapCode, SourceLoc)> {
        let offset = |id| {
            u32::try_from(pc.checked_sub(self.module.get_finalized_function(id) as usize)?).ok()
        };
        self.traps
            .iter()
            .find_map(|(id, traps)| traps.get(&offset(*id)?).copied())
    }
}

impl Drop for Executable {
    fn drop(&mut self) {
        // SAFETY: calls borrow the executable, so none is running, and the module is not used
        // again.
        unsafe { ManuallyDrop::take(&mut self.module).free_memory() }
    }
}

/// Data is declared with a space after its name, which lets a function have the same one.
fn address_of(name: &str, outside: Outside) -> Option<*const u8> {
    match (outside, name.trim_end()) {
        (Outside::System, name) => {
            let symbol = CString::new(name.strip_prefix('%')?).ok()?;
            // SAFETY: the name ends in a zero.
            Some(
                unsafe { libc::dlsym(libc::RTLD_DEFAULT, symbol.as_ptr()) }
                    .cast_const()
                    .cast::<u8>(),
            )
            .filter(|address| !address.is_null())
        }
        (Outside::Simulated, name) if name.starts_with('%') || name.contains(':') => {
            Some(world::symbol(name) as *const u8)
        }
        _ => None,
    }
}

/// The libcall that Cranelift shuffles bytes with on a target without SSSE3.
#[cfg(target_arch = "x86_64")]
#[expect(
    improper_ctypes_definitions,
    reason = "the operands are in vector registers, as Cranelift passes them"
)]
extern "C" fn pshufb(
    bytes: std::arch::x86_64::__m128i,
    picks: std::arch::x86_64::__m128i,
) -> std::arch::x86_64::__m128i {
    use std::arch::x86_64::__m128i;
    // SAFETY: any 16 bytes are a vector, and the reverse.
    unsafe {
        let [bytes, picks] = std::mem::transmute::<[__m128i; 2], [[u8; 16]; 2]>([bytes, picks]);
        std::mem::transmute::<[u8; 16], __m128i>(picks.map(|pick| {
            if pick < 0x80 {
                bytes[usize::from(pick % 16)]
            } else {
                0
            }
        }))
    }
}

/// Returns the difference of the first bytes that differ, as the interpreter's does. The size of what
/// the C library's returns may depend on the addresses.
///
/// # Safety
/// As for C's `memcmp`.
unsafe extern "C" fn memcmp(left: *const u8, right: *const u8, length: usize) -> i32 {
    // SAFETY: both have `length` bytes. If they do not, the library faults before the search can.
    unsafe {
        if libc::memcmp(left.cast(), right.cast(), length) == 0 {
            return 0;
        }
        let difference = |at| i32::from(*left.add(at)) - i32::from(*right.add(at));
        (0..length)
            .map(difference)
            .find(|&difference| difference != 0)
            .unwrap_or(0)
    }
}
