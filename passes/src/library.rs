//! Bodies for imports, optimised once.

use std::sync::Arc;

use cranelift_codegen::ir::{Function, GlobalValueData};
use cranelift_codegen::isa::TargetIsa;
use rustc_hash::FxHashMap;

use crate::clif::{self, calls, copy};
use crate::program::{Attributes, Body, Symbol};
use crate::{Error, Optimizer, Report};

/// CLIF versions of the host's helpers. A call of a helper is inlined where that pays, and
/// otherwise stays a call of the import.
///
/// Each must do just what the helper does. It may leave its rare cases to the helper, by calling
/// its own name. The imports that it names must be there to link with, under the calling
/// conventions that it gives them. A library is cheap to clone, and any thread or module for its
/// target can use it.
///
/// ```
/// use gatelift::{Attributes, Library, Optimizer};
/// # use cranelift_codegen::settings;
/// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
///
/// let mut functions = cranelift_reader::parse_functions(
///     "function %user(i64) -> i32 {
///         fn0 = %length(i64) -> i32
///     block0(v0: i64):
///         v1 = call fn0(v0)
///         return v1
///     }
///     function %length(i64) -> i32 {
///     block0(v0: i64):
///         v1 = load.i32 notrap v0+8
///         return v1
///     }",
/// )?;
/// let mut func = functions.remove(0);
/// let library = Library::new(functions, &Optimizer::new(), &*isa)?;
///
/// let mut attributes = Attributes::new();
/// attributes.library(&library);
/// Optimizer::new().attributes(attributes).optimize_function(&mut func, &*isa)?;
/// assert!(func.dfg.ext_funcs.is_empty());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Library {
    bodies: Arc<FxHashMap<Symbol, Body>>,
    report: Arc<Report>,
}

impl Library {
    /// Optimises `functions` together, with the settings and attributes of `optimizer`.
    ///
    /// It is an error if two have one name, or if one is of a kind that the passes leave alone.
    pub fn new(
        functions: impl IntoIterator<Item = Function>,
        optimizer: &Optimizer,
        isa: &dyn TargetIsa,
    ) -> Result<Self, Error> {
        let originals: Vec<_> = functions.into_iter().collect();
        let pipeline = optimizer.pipeline(isa);
        let mut report = optimizer.empty_report();
        let mut graph = optimizer.empty_program(pipeline.target);
        graph.is_library = true;

        let mut ids = Vec::with_capacity(originals.len());
        for original in &originals {
            optimizer.check_input(original, isa)?;
            let refuse = |reason| Error::UnusableBody {
                function: original.name.clone(),
                reason,
            };
            if let Some(reason) = clif::normalize::obstacle(original, pipeline.target) {
                return Err(refuse(reason));
            }
            if graph.is_named(&original.name) {
                return Err(refuse("another body has the same name"));
            }
            let portable = portable_copy(original);
            let prepared = pipeline.prepare(vec![&portable], &mut report.log).remove(0);
            ids.push(graph.add(Some(original.name.clone()), prepared, true));
        }
        graph.link(&ids);
        pipeline.run_on(&mut graph, &ids, &mut report.log)?;
        pipeline.measure(&mut graph, &ids, &mut report.log)?;

        let mut bodies = FxHashMap::default();
        for (original, id) in originals.into_iter().zip(ids) {
            let optimized = copy::dense(graph.body(id));
            let info = graph.members[id].info.take();
            let info = info.expect("every body has been measured");
            let symbol = Symbol::from(original.name.clone());
            bodies.insert(symbol, Body::new(original, optimized, info));
        }
        Ok(Self {
            bodies: Arc::new(bodies),
            report: Arc::new(report),
        })
    }

    /// The function with this name, to be given to an import that has another name or only an
    /// address. See [`FunctionAttributes::body`](crate::FunctionAttributes::body).
    pub fn body(&self, name: impl Into<Symbol>) -> Option<Body> {
        self.bodies.get(&name.into()).cloned()
    }

    /// What the passes did to the bodies.
    pub fn report(&self) -> &Report {
        &self.report
    }
}

impl Attributes {
    /// Lets each function of `library` stand for the import that has its name.
    pub fn library(&mut self, library: &Library) -> &mut Self {
        for (symbol, body) in &*library.bodies {
            self.function(symbol.clone()).body(body.clone());
        }
        self
    }
}

/// Returns a copy that can be inlined anywhere: without `colocated`, and with its calls of its own
/// name marked cold.
fn portable_copy(original: &Function) -> Function {
    let mut func = original.clone();
    for callee in func.dfg.ext_funcs.values_mut() {
        // A patchable call must be near, and the inliner refuses to move one.
        callee.colocated &= callee.patchable;
    }
    for global in func.global_values.values_mut() {
        if let GlobalValueData::Symbol { colocated, .. } = global {
            *colocated = false;
        }
    }

    for inst in clif::insts(original) {
        let Some(callee) = calls::direct_callee(original, inst) else {
            continue;
        };
        let name = calls::defined_name(original, &original.dfg.ext_funcs[callee].name);
        let block = clif::block_of(original, inst);
        if name.as_ref() == Some(&original.name) && block != clif::entry(original) {
            func.layout.set_cold(block);
        }
    }
    func
}
