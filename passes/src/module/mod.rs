//! A `Module` that optimises the functions that are defined in it.

#![expect(clippy::result_large_err, reason = "the errors are those of `Module`")]

mod define;
#[cfg(feature = "jit")]
mod jit;
mod knowledge;
mod names;
mod record;
mod retention;

use std::path::Path;
use std::{fmt, io};

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::{self, Function};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::{CodegenError, Context};
use cranelift_module::{
    DataDescription, DataId, FuncId, FuncOrDataId, Linkage, Module, ModuleDeclarations,
    ModuleError, ModuleReloc, ModuleResult,
};
use rustc_hash::{FxHashMap, FxHashSet};

#[cfg(feature = "jit")]
pub use self::jit::JITModule;
use self::knowledge::Knowledge;
use self::record::Record;
use crate::{Attributes, Error, Level, Optimizer, Report};

/// Wraps a `JITModule`, an `ObjectModule` or any other [`Module`], and optimises what it is given.
///
/// By default each function is compiled by `define_function`, as callers of that expect, and can
/// inline the functions defined before it. Every function keeps its signature and is defined in the
/// end, whatever its linkage. A `Preemptible` one is never inlined. If an optimised body does not
/// compile, the original is defined instead, with a remark in the [report](Self::report).
///
/// A data object that is final and not writable is constant memory from the time that it is
/// defined.
///
/// ```
/// use cranelift_codegen::Context;
/// use cranelift_jit::{JITBuilder, JITModule};
/// use cranelift_module::{Linkage, Module, default_libcall_names};
///
/// let jit = JITModule::new(JITBuilder::new(default_libcall_names())?);
/// let mut module = gatelift::OptimizingModule::new(jit);
///
/// let mut func = cranelift_reader::parse_functions(
///     "function %double(i64) -> i64 {
///     block0(v0: i64):
///         v1 = iadd v0, v0
///         return v1
///     }",
/// )?
/// .remove(0);
/// func.signature.call_conv = module.isa().default_call_conv();
/// let id = module.declare_function("double", Linkage::Export, &func.signature)?;
/// module.define_function(id, &mut Context::for_function(func))?;
/// module.finalize_definitions()?;
///
/// let address = module.get_finalized_function(id);
/// // SAFETY: the function has this signature, and the module is never freed.
/// let double: extern "C" fn(i64) -> i64 = unsafe { std::mem::transmute(address) };
/// assert_eq!(double(21), 42);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct OptimizingModule<M> {
    inner: M,
    optimizer: Optimizer,
    report: Report,
    knowledge: Knowledge,
    /// The functions that wait for `flush`. `None` unless definitions are deferred.
    deferred: Option<Vec<(FuncId, Function)>>,
    /// The functions that have been given a body, deferred ones included.
    defined: FxHashSet<FuncId>,
    /// The levels of the functions that have their own and are yet to be optimised.
    levels: FxHashMap<FuncId, Level>,
    /// Whether something that is known may since have been declared `Preemptible` or writable.
    may_be_redeclared: bool,
    record: Option<Record>,
}

impl<M: Module> OptimizingModule<M> {
    /// Wraps `inner`, with the default [`Optimizer`].
    pub fn new(inner: M) -> Self {
        Self::with_optimizer(inner, Optimizer::new())
    }

    /// Wraps `inner`, with these settings.
    pub fn with_optimizer(inner: M, optimizer: Optimizer) -> Self {
        let report = optimizer.empty_report();
        let program = optimizer.empty_program(optimizer.target(inner.isa()));
        Self {
            inner,
            optimizer,
            report,
            knowledge: Knowledge::new(program),
            deferred: None,
            defined: FxHashSet::default(),
            levels: FxHashMap::default(),
            may_be_redeclared: false,
            record: None,
        }
    }

    /// Defers all work until [`flush`](Self::flush), so that a function can inline those defined
    /// after it, and all are optimised in parallel.
    ///
    /// `define_function` then leaves no compiled code in its context, and errors of compilation
    /// come from `flush`.
    ///
    /// ```
    /// use cranelift_codegen::Context;
    /// use cranelift_module::{Linkage, Module, default_libcall_names};
    /// use cranelift_object::{ObjectBuilder, ObjectModule};
    /// # use cranelift_codegen::settings;
    /// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
    ///
    /// let builder = ObjectBuilder::new(isa, "example", default_libcall_names())?;
    /// let object = ObjectModule::new(builder);
    /// let mut module = gatelift::OptimizingModule::new(object).whole_program();
    ///
    /// let text = "function %nothing() { block0: return }";
    /// let func = cranelift_reader::parse_functions(text)?.remove(0);
    /// let id = module.declare_function("nothing", Linkage::Export, &func.signature)?;
    /// let mut context = Context::for_function(func);
    /// module.define_function(id, &mut context)?;
    /// assert!(context.compiled_code().is_none());
    ///
    /// let bytes = module.into_inner()?.finish().emit()?;
    /// assert!(!bytes.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn whole_program(mut self) -> Self {
        self.deferred.get_or_insert_default();
        self
    }

    /// The facts that the functions optimised from now on may assume. They start as the
    /// [optimiser's](Optimizer::attributes).
    ///
    /// Attributes attach to a `FuncId`, a `DataId` or a declared name. If a symbol has them both by
    /// id and by name, the former count.
    pub fn attributes_mut(&mut self) -> &mut Attributes {
        self.knowledge.attributes_mut()
    }

    /// Optimises the function `id` at `level`, whatever the optimiser's is. Call this before
    /// defining it.
    pub fn set_level(&mut self, id: FuncId, level: Level) {
        self.levels.insert(id, level);
    }

    /// Keeps about this many bytes of what has been learned from earlier definitions: summaries,
    /// small bodies and constant data. The default is 4 MiB. What has been unused for longest goes
    /// first.
    pub fn set_memory_limit(&mut self, bytes: usize) {
        self.knowledge.set_limit(bytes);
    }

    /// Frees all that has been learned from earlier definitions. Their code stays, and later
    /// functions call it without inlining it.
    pub fn forget_definitions(&mut self) {
        self.knowledge.forget_all();
    }

    /// Writes each function that is optimised from now on to a `.clif` file, as it was given, with
    /// the module's names and its attributes. `gatelift opt`, `check` and `reduce` accept the file.
    ///
    /// If a later write fails, the recording stops with a [warning](Report::warnings).
    pub fn record_input(&mut self, path: impl AsRef<Path>) -> io::Result<()> {
        let program = &self.knowledge.program;
        self.record = Some(Record::create(path.as_ref(), self.inner.isa(), program)?);
        Ok(())
    }

    /// Optimises and compiles the deferred functions, if any. Every method that hands out the inner
    /// module for change does this first. If one fails to compile, those after it stay deferred.
    pub fn flush(&mut self) -> ModuleResult<()> {
        let Some(deferred) = self.deferred.as_mut().map(std::mem::take) else {
            return Ok(());
        };
        let borrowed: Vec<_> = deferred.iter().map(|(id, func)| (*id, func)).collect();
        let optimized = match self.optimize(&borrowed) {
            Ok(optimized) => optimized,
            Err(error) => {
                self.defer_again(deferred);
                return Err(error);
            }
        };

        let mut context = Context::new();
        let mut functions = deferred.into_iter().zip(optimized);
        while let Some(((id, original), optimized)) = functions.next() {
            context.clear();
            context.func = original;
            let result = self.define(id, &mut context, optimized, &mut ControlPlane::default());
            if result.is_err() {
                self.defer_again(functions.map(|(original, _)| original).collect());
                return result;
            }
        }
        Ok(())
    }

    /// Keeps `functions` for the next `flush`, when they will join the program afresh.
    fn defer_again(&mut self, functions: Vec<(FuncId, Function)>) {
        for &(id, _) in &functions {
            self.knowledge.forget(FuncOrDataId::Func(id));
        }
        self.deferred = Some(functions);
    }

    /// What has been done to all the functions so far. It includes the rewrites of a body that then
    /// did not compile.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Returns the report, and starts an empty one. One with remarks grows with every function.
    pub fn take_report(&mut self) -> Report {
        let empty = Report {
            log: self.report.log.fork(),
        };
        std::mem::replace(&mut self.report, empty)
    }

    /// The inner module, with every function defined in it.
    pub fn inner_mut(&mut self) -> ModuleResult<&mut M> {
        self.flush()?;
        self.may_be_redeclared = true;
        Ok(&mut self.inner)
    }

    /// Returns the inner module by value, with every function defined in it.
    pub fn into_inner(mut self) -> ModuleResult<M> {
        self.flush()?;
        Ok(self.inner)
    }

    /// Returns the optimised body of each function, or `None` for one that stays as it is.
    fn optimize(
        &mut self,
        functions: &[(FuncId, &Function)],
    ) -> ModuleResult<Vec<Option<Function>>> {
        self.take_note_of(functions);

        // The cheaper levels go first, so that the dearer ones can inline what they have made.
        // `None` stands for the optimiser's own schedule.
        let mut results = vec![None; functions.len()];
        for level in [Some(Level::O0), Some(Level::O1), None, Some(Level::O2)] {
            let has_level =
                |&position: &usize| self.levels.get(&functions[position].0) == level.as_ref();
            let positions: Vec<_> = (0..functions.len()).filter(has_level).collect();
            if positions.is_empty() {
                continue;
            }
            let group: Vec<_> = positions
                .iter()
                .map(|&position| functions[position])
                .collect();
            let optimized = self.optimize_at(level, &group);
            self.knowledge.finish(group.iter().map(|&(id, _)| id));
            for (position, optimized) in positions.into_iter().zip(optimized?) {
                results[position] = optimized;
            }
        }
        Ok(results)
    }

    /// Brings what is known up to date for `functions`, and records them if that was asked for.
    fn take_note_of(&mut self, functions: &[(FuncId, &Function)]) {
        let declarations = self.inner.declarations();
        let log = &mut self.report.log;
        if std::mem::take(&mut self.may_be_redeclared) {
            self.knowledge.notice_redeclarations(declarations);
        }
        for &(id, func) in functions {
            self.knowledge
                .bind_names(declarations, id, func, log.has_remarks());
            if let Some(record) = &mut self.record
                && let Err(error) = record.add(declarations, &self.knowledge.program, id, func)
            {
                log.warn(format!("the input is no longer recorded: {error}"));
                self.record = None;
            }
        }
    }

    /// Optimises `functions` together, at `level` or else as the optimiser says.
    fn optimize_at(
        &mut self,
        level: Option<Level>,
        functions: &[(FuncId, &Function)],
    ) -> Result<Vec<Option<Function>>, Error> {
        let at_level = level.map(|level| self.optimizer.clone().level(level));
        let optimizer = at_level.as_ref().unwrap_or(&self.optimizer);
        let pipeline = optimizer.pipeline(self.inner.isa());
        let knowledge = &mut self.knowledge;
        let log = &mut self.report.log;
        let all_prepared = pipeline.prepare(functions.iter().map(|&(_, func)| func).collect(), log);

        let mut members = Vec::with_capacity(functions.len());
        for (&(id, _), prepared) in functions.iter().zip(all_prepared) {
            members.push(knowledge.add(self.inner.declarations(), id, prepared));
        }
        knowledge.program.link(&members);
        pipeline.warn(&knowledge.program, &members, log);
        pipeline.run_on(&mut knowledge.program, &members, log)?;

        let mut bodies = Vec::with_capacity(members.len());
        for (&(id, _), member) in functions.iter().zip(members) {
            bodies.push((member, knowledge.take_body(id)));
        }
        pipeline.finish(&knowledge.program, bodies, log)
    }

    fn check_undefined(&self, id: FuncId) -> ModuleResult<()> {
        if self.defined.contains(&id) {
            return Err(ModuleError::DuplicateDefinition(self.linkage_name(id)));
        }
        Ok(())
    }

    fn linkage_name(&self, id: FuncId) -> String {
        self.inner
            .declarations()
            .get_function_decl(id)
            .linkage_name(id)
            .into_owned()
    }

    /// Forgets a body that did not compile, which says nothing about what its name will come to
    /// mean.
    fn forget(&mut self, id: FuncId) {
        self.defined.remove(&id);
        self.knowledge.forget(FuncOrDataId::Func(id));
    }
}

fn linkage(module: &impl Module, id: FuncId) -> Linkage {
    module.declarations().get_function_decl(id).linkage
}

impl From<Error> for ModuleError {
    fn from(error: Error) -> Self {
        match error {
            Error::InvalidInput { errors, .. } => Self::Compilation(CodegenError::Verifier(errors)),
            error => Self::Backend(error.into()),
        }
    }
}

#[cfg(feature = "object")]
impl OptimizingModule<cranelift_object::ObjectModule> {
    /// Compiles what is deferred, and then does what `ObjectModule::finish` does.
    ///
    /// # Panics
    ///
    /// If a deferred function does not compile. Call [`flush`](Self::flush) first to get that as an
    /// error.
    pub fn finish(self) -> cranelift_object::ObjectProduct {
        self.into_inner()
            .unwrap_or_else(|error| panic!("a deferred function did not compile: {error}"))
            .finish()
    }
}

/// Leaves out the inner module, since Cranelift's own cannot be shown.
impl<M> fmt::Debug for OptimizingModule<M> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("OptimizingModule")
            .field("optimizer", &self.optimizer)
            .field("defined", &self.defined.len())
            .field("deferred", &self.deferred.as_ref().map(Vec::len))
            .finish_non_exhaustive()
    }
}

/// There is no `DerefMut`: the inner module could then be finalised without the deferred functions.
impl<M> std::ops::Deref for OptimizingModule<M> {
    type Target = M;

    fn deref(&self) -> &M {
        &self.inner
    }
}

impl<M: Module> Module for OptimizingModule<M> {
    fn define_function_with_control_plane(
        &mut self,
        id: FuncId,
        context: &mut Context,
        plane: &mut ControlPlane,
    ) -> ModuleResult<()> {
        if !linkage(&self.inner, id).is_definable() {
            return Err(ModuleError::InvalidImportDefinition(self.linkage_name(id)));
        }
        self.check_undefined(id)?;
        self.optimizer
            .check_input(&context.func, self.inner.isa())?;
        self.defined.insert(id);
        if let Some(deferred) = &mut self.deferred {
            deferred.push((id, context.func.clone()));
            return Ok(());
        }

        match self.optimize(&[(id, &context.func)]) {
            Ok(mut optimized) => self.define(id, context, optimized.remove(0), plane),
            Err(error) => {
                self.forget(id);
                Err(error)
            }
        }
    }

    fn define_function_bytes(
        &mut self,
        id: FuncId,
        alignment: u64,
        bytes: &[u8],
        relocs: &[ModuleReloc],
    ) -> ModuleResult<()> {
        self.check_undefined(id)?;
        self.inner
            .define_function_bytes(id, alignment, bytes, relocs)?;
        self.defined.insert(id);
        Ok(())
    }

    fn isa(&self) -> &dyn TargetIsa {
        self.inner.isa()
    }

    fn declarations(&self) -> &ModuleDeclarations {
        self.inner.declarations()
    }

    fn declare_function(
        &mut self,
        name: &str,
        linkage: Linkage,
        signature: &ir::Signature,
    ) -> ModuleResult<FuncId> {
        let weakens = linkage == Linkage::Preemptible;
        self.may_be_redeclared |= weakens && self.inner.get_name(name).is_some();
        self.inner.declare_function(name, linkage, signature)
    }

    fn declare_anonymous_function(&mut self, signature: &ir::Signature) -> ModuleResult<FuncId> {
        self.inner.declare_anonymous_function(signature)
    }

    fn declare_data(
        &mut self,
        name: &str,
        linkage: Linkage,
        writable: bool,
        tls: bool,
    ) -> ModuleResult<DataId> {
        // Only a second declaration can change what is known.
        let weakens = linkage == Linkage::Preemptible || writable;
        self.may_be_redeclared |= weakens && self.inner.get_name(name).is_some();
        self.inner.declare_data(name, linkage, writable, tls)
    }

    fn declare_anonymous_data(&mut self, writable: bool, tls: bool) -> ModuleResult<DataId> {
        self.inner.declare_anonymous_data(writable, tls)
    }

    fn declare_func_in_func(&mut self, id: FuncId, func: &mut Function) -> ir::FuncRef {
        self.inner.declare_func_in_func(id, func)
    }

    fn declare_data_in_func(&self, id: DataId, func: &mut Function) -> ir::GlobalValue {
        self.inner.declare_data_in_func(id, func)
    }

    fn define_data(&mut self, id: DataId, data: &DataDescription) -> ModuleResult<()> {
        self.inner.define_data(id, data)?;
        let has_remarks = self.report.log.has_remarks();
        self.knowledge
            .learn_data(self.inner.declarations(), id, data, has_remarks);
        Ok(())
    }
}
