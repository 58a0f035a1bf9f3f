//! A stand-in for `cranelift_jit::JITModule`.

use std::ops::{Deref, DerefMut};

use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::ir::{FuncRef, Function, GlobalValue, Signature};
use cranelift_codegen::isa::TargetIsa;
use cranelift_jit::JITBuilder;
use cranelift_module::{
    DataDescription, DataId, FuncId, Linkage, Module, ModuleDeclarations, ModuleReloc, ModuleResult,
};

use super::OptimizingModule;
use crate::Optimizer;

type Wrapper = OptimizingModule<cranelift_jit::JITModule>;

/// Cranelift's `JITModule`, with gatelift in front of it. Import this one instead, and nothing else
/// need change. It dereferences to an [`OptimizingModule`].
///
/// ```
/// use cranelift_jit::JITBuilder;
/// use cranelift_module::default_libcall_names;
/// use gatelift::JITModule; // Was `cranelift_jit::JITModule`.
///
/// let builder = JITBuilder::with_flags(&[("opt_level", "speed")], default_libcall_names())?;
/// let mut module = JITModule::new(builder);
/// module.finalize_definitions()?;
/// // SAFETY: none of its code is running, or will be called.
/// unsafe { module.free_memory() };
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct JITModule(Wrapper);

impl JITModule {
    /// Makes a module, with the default [`Optimizer`].
    pub fn new(builder: JITBuilder) -> Self {
        Self::with_optimizer(builder, Optimizer::new())
    }

    /// Makes a module, with these settings.
    pub fn with_optimizer(builder: JITBuilder, optimizer: Optimizer) -> Self {
        let inner = cranelift_jit::JITModule::new(builder);
        Self(OptimizingModule::with_optimizer(inner, optimizer))
    }

    /// See [`OptimizingModule::whole_program`].
    #[must_use]
    pub fn whole_program(self) -> Self {
        Self(self.0.whole_program())
    }

    /// See [`OptimizingModule::into_inner`].
    pub fn into_inner(self) -> ModuleResult<cranelift_jit::JITModule> {
        self.0.into_inner()
    }

    /// See [`OptimizingModule::free_memory`].
    ///
    /// # Safety
    ///
    /// No code or data of the module may be in use, or be used later.
    #[expect(unsafe_code, reason = "Cranelift's method is unsafe")]
    pub unsafe fn free_memory(self) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.0.free_memory() }
    }
}

impl Wrapper {
    /// Compiles what is deferred, and then does what `JITModule::finalize_definitions` does.
    pub fn finalize_definitions(&mut self) -> ModuleResult<()> {
        self.flush()?;
        self.inner.finalize_definitions()
    }

    /// Does what `JITModule::free_memory` does. Deferred functions are dropped.
    ///
    /// # Safety
    ///
    /// No code or data of the module may be in use, or be used later.
    #[expect(unsafe_code, reason = "Cranelift's method is unsafe")]
    pub unsafe fn free_memory(self) {
        // SAFETY: the caller's promise is the same.
        unsafe { self.inner.free_memory() }
    }
}

impl Deref for JITModule {
    type Target = Wrapper;

    fn deref(&self) -> &Wrapper {
        &self.0
    }
}

impl DerefMut for JITModule {
    fn deref_mut(&mut self) -> &mut Wrapper {
        &mut self.0
    }
}

impl Module for JITModule {
    fn isa(&self) -> &dyn TargetIsa {
        self.0.isa()
    }

    fn declarations(&self) -> &ModuleDeclarations {
        self.0.declarations()
    }

    fn declare_function(
        &mut self,
        name: &str,
        linkage: Linkage,
        signature: &Signature,
    ) -> ModuleResult<FuncId> {
        self.0.declare_function(name, linkage, signature)
    }

    fn declare_anonymous_function(&mut self, signature: &Signature) -> ModuleResult<FuncId> {
        self.0.declare_anonymous_function(signature)
    }

    fn declare_data(
        &mut self,
        name: &str,
        linkage: Linkage,
        writable: bool,
        tls: bool,
    ) -> ModuleResult<DataId> {
        self.0.declare_data(name, linkage, writable, tls)
    }

    fn declare_anonymous_data(&mut self, writable: bool, tls: bool) -> ModuleResult<DataId> {
        self.0.declare_anonymous_data(writable, tls)
    }

    fn declare_func_in_func(&mut self, id: FuncId, func: &mut Function) -> FuncRef {
        self.0.declare_func_in_func(id, func)
    }

    fn declare_data_in_func(&self, id: DataId, func: &mut Function) -> GlobalValue {
        self.0.declare_data_in_func(id, func)
    }

    fn define_function_with_control_plane(
        &mut self,
        id: FuncId,
        context: &mut Context,
        plane: &mut ControlPlane,
    ) -> ModuleResult<()> {
        self.0
            .define_function_with_control_plane(id, context, plane)
    }

    fn define_function_bytes(
        &mut self,
        id: FuncId,
        alignment: u64,
        bytes: &[u8],
        relocs: &[ModuleReloc],
    ) -> ModuleResult<()> {
        self.0.define_function_bytes(id, alignment, bytes, relocs)
    }

    fn define_data(&mut self, id: DataId, data: &DataDescription) -> ModuleResult<()> {
        self.0.define_data(id, data)
    }
}
