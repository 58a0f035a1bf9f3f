//! Gives the inner module an optimised body, or the original if that does not compile.

use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::Function;
use cranelift_module::{FuncId, FuncOrDataId, Module, ModuleError, ModuleResult};

use super::{OptimizingModule, names};
use crate::clif::lowering;
use crate::fallback::{self, Trial};
use crate::optimizer::forget_analyses;

impl<M: Module> OptimizingModule<M> {
    /// Defines `optimized` in the inner module if it compiles, and otherwise the original, which is
    /// in `context`.
    pub(super) fn define(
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
        match result {
            Ok(()) => _ = self.levels.remove(&id),
            Err(_) => self.forget(id),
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
        self.knowledge.forget(FuncOrDataId::Func(id));
        let original = context.func.clone();
        let result = self
            .inner
            .define_function_with_control_plane(id, context, plane);
        if result.is_ok() {
            let name = self.knowledge.program.module_name(&id.into(), &original);
            fallback::remark(&mut self.report.log, &original, name, &reason);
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
        mut optimized: Function,
        plane: &mut ControlPlane,
    ) -> ModuleResult<Attempt> {
        let other_isas = self.optimizer.other_isas();
        let trial = Trial::new(vec![&context.func], None, &other_isas);
        if let Some(reason) = trial.objection(0, &optimized) {
            return Ok(Attempt::DoesNotCompile(reason));
        }

        names::declare_new_names(
            &mut self.inner,
            &context.func,
            &mut optimized,
            &mut self.report.log,
        )?;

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
