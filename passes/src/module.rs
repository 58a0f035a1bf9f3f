//! A `Module` that optimises the functions that are defined in it.

#![expect(clippy::result_large_err, reason = "the errors are those of `Module`")]

use std::fmt;

use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::{self, Function, UserFuncName};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::{CodegenError, Context};
use cranelift_module::{
    DataDescription, DataId, FuncId, Linkage, Module, ModuleDeclarations, ModuleError, ModuleReloc,
    ModuleResult,
};
use rustc_hash::FxHashSet;

use crate::clif::lowering;
use crate::fallback::{self, Trial};
use crate::optimizer::forget_analyses;
use crate::program::{self, CallGraph};
use crate::transform::calls::inline;
use crate::{Error, Optimizer, Report};

/// Wraps a `JITModule`, an `ObjectModule` or any other [`Module`], and optimises what it is given.
///
/// By default each function is compiled by `define_function`, as callers of that expect, and can
/// inline the functions defined before it. Every function keeps its signature and is defined in the
/// end, whatever its linkage. A `Preemptible` one is never inlined. If an optimised body does not
/// compile, the original is defined instead, with a remark in the [report](Self::report).
///
/// ```
/// use cranelift_codegen::Context;
/// use cranelift_jit::{JITBuilder, JITModule};
/// use cranelift_module::{Linkage, Module, default_libcall_names};
///
/// let jit = JITModule::new(JITBuilder::new(default_libcall_names())?);
/// let mut module = gatelift::OptimizingModule::new(jit); // The one new line.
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
    /// What later functions need to know of those compiled so far.
    program: CallGraph,
    /// The functions that wait for `flush`. `None` unless definitions are deferred.
    deferred: Option<Vec<(FuncId, Function)>>,
    /// The functions that have been given a body, deferred ones included.
    defined: FxHashSet<FuncId>,
    /// The functions that `program` knows by name. Their linkage was final when they joined it.
    named: Vec<FuncId>,
    /// Whether a function of `named` may since have been declared `Preemptible`.
    may_be_redeclared: bool,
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
            program,
            deferred: None,
            defined: FxHashSet::default(),
            named: Vec::new(),
            may_be_redeclared: false,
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
                self.deferred = Some(deferred);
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
            self.program.forget(name(id));
        }
        self.deferred = Some(functions);
    }

    /// What has been done to all the functions so far. It includes the rewrites of a body that then
    /// did not compile.
    pub fn report(&self) -> &Report {
        &self.report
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
        self.notice_redeclarations();
        let pipeline = self.optimizer.pipeline(self.inner.isa());
        let log = &mut self.report.log;
        let all_prepared = pipeline.prepare(functions.iter().map(|&(_, func)| func).collect(), log);

        let mut members = Vec::with_capacity(functions.len());
        for (&(id, _), prepared) in functions.iter().zip(all_prepared) {
            // A call of a preemptible function may reach another body, so its name leads nowhere.
            let mut known_name = None;
            if linkage(&self.inner, id).is_final() {
                self.named.push(id);
                known_name = Some(name(id));
            }
            members.push(self.program.add(known_name, prepared, true));
        }
        self.program.link(&members);
        pipeline.run_on(&mut self.program, &members, log)?;

        let mut bodies = Vec::with_capacity(members.len());
        for member in members {
            bodies.push((member, body_to_compile(&mut self.program, member)));
        }
        Ok(pipeline.finish(&self.program, bodies, log)?)
    }

    /// Starts afresh if a known function has become `Preemptible`. To forget that one alone would
    /// not do, since what is known of its callers rests on it.
    fn notice_redeclarations(&mut self) {
        if !self.may_be_redeclared {
            return;
        }
        self.may_be_redeclared = false;
        let is_preemptible = |&id: &FuncId| !linkage(&self.inner, id).is_final();
        if self.named.iter().any(is_preemptible) {
            self.program = self
                .optimizer
                .empty_program(self.optimizer.target(self.inner.isa()));
            self.named.clear();
        }
    }

    /// Defines `optimized` in the inner module if it compiles, and otherwise the original, which is
    /// in `context`.
    fn define(
        &mut self,
        id: FuncId,
        context: &mut Context,
        optimized: Option<Function>,
        plane: &mut ControlPlane,
    ) -> ModuleResult<()> {
        forget_analyses(context);
        let result = match optimized {
            Some(optimized) => self.define_either(id, context, optimized, plane),
            None => self
                .inner
                .define_function_with_control_plane(id, context, plane),
        };
        if result.is_err() {
            self.forget(id);
        }
        result
    }

    /// Tries `optimized`, and then the original. After an error, `context` holds the original
    /// again.
    fn define_either(
        &mut self,
        id: FuncId,
        context: &mut Context,
        optimized: Function,
        plane: &mut ControlPlane,
    ) -> ModuleResult<()> {
        let reason = match self.try_to_define(id, context, optimized, plane)? {
            Attempt::Defined => return Ok(()),
            Attempt::DoesNotCompile(reason) => reason,
        };
        // A caller that inlined the optimised body would most likely fail in the same way.
        self.program.forget(name(id));
        let original = context.func.clone();
        let result = self
            .inner
            .define_function_with_control_plane(id, context, plane);
        if result.is_ok() {
            fallback::remark(&mut self.report.log, &original, &reason);
        } else {
            put_back(context, original);
        }
        result
    }

    /// Gives `optimized` to the inner module. Unless that defines it, `context` keeps the original.
    ///
    /// Cranelift's modules record nothing of a function until it has compiled, so they can then be
    /// given another.
    fn try_to_define(
        &mut self,
        id: FuncId,
        context: &mut Context,
        optimized: Function,
        plane: &mut ControlPlane,
    ) -> ModuleResult<Attempt> {
        let other_isas = self.optimizer.other_isas();
        let trial = Trial::new(vec![&context.func], None, &other_isas);
        if let Some(reason) = trial.objection(0, &optimized) {
            return Ok(Attempt::DoesNotCompile(reason));
        }

        // For the module's own target, defining the function is the trial.
        let original = std::mem::replace(&mut context.func, optimized);
        let outcome = lowering::catch_panic(|| {
            self.inner
                .define_function_with_control_plane(id, context, plane)
        });
        if !matches!(outcome, Ok(Ok(()))) {
            put_back(context, original);
        }
        let cause = match outcome {
            Ok(Ok(())) => return Ok(Attempt::Defined),
            Ok(Err(ModuleError::Compilation(error))) => error.to_string(),
            Ok(Err(error)) => return Err(error),
            Err(panic) => panic,
        };
        let reason = fallback::describe(self.inner.isa(), &cause);
        Ok(Attempt::DoesNotCompile(reason))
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
        self.program.forget(name(id));
    }
}

/// What came of giving the inner module an optimised body.
enum Attempt {
    Defined,
    /// The body does not compile, for this reason.
    DoesNotCompile(String),
}

/// Undoes a failed compilation, which leaves the function half rewritten.
fn put_back(context: &mut Context, original: Function) {
    context.func = original;
    context.take_compiled_code();
    forget_analyses(context);
}

/// Takes a body out of `program`, and leaves a copy if later functions may want to inline it.
fn body_to_compile(program: &mut CallGraph, id: program::FuncId) -> Function {
    let info = program.members[id].info.as_ref();
    if info.is_some_and(inline::is_ever_worthwhile) {
        program.body(id).clone()
    } else {
        program.take_body(id)
    }
}

fn linkage(module: &impl Module, id: FuncId) -> Linkage {
    module.declarations().get_function_decl(id).linkage
}

/// Returns the name that `declare_func_in_func` gives the function.
fn name(id: FuncId) -> UserFuncName {
    UserFuncName::user(0, id.as_u32())
}

impl From<Error> for ModuleError {
    fn from(error: Error) -> Self {
        match error {
            Error::InvalidInput { errors, .. } => Self::Compilation(CodegenError::Verifier(errors)),
            error => Self::Backend(error.into()),
        }
    }
}

#[cfg(feature = "jit")]
impl OptimizingModule<cranelift_jit::JITModule> {
    /// Compiles what is deferred, and then does what `JITModule::finalize_definitions` does.
    pub fn finalize_definitions(&mut self) -> ModuleResult<()> {
        self.flush()?;
        self.inner.finalize_definitions()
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
        self.may_be_redeclared |= linkage == Linkage::Preemptible;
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
        self.inner.define_data(id, data)
    }
}
