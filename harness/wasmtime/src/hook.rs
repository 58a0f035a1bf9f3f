//! What the patched Wasmtime calls before it compiles a function.
//!
//! Wasmtime is built without `parallel-compilation`, so that is on the thread that asked for the
//! module.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;

use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use gatelift::{Attributes, Optimizer};

/// What gatelift was given, and what it did.
#[derive(Default)]
pub struct Observed {
    pub functions: u64,
    pub rewrites: BTreeMap<&'static str, u64>,
}

thread_local! {
    static CURRENT: RefCell<Option<(Optimizer, Observed)>> = const { RefCell::new(None) };
}

/// Runs `work`, in which Wasmtime is stock unless there is an `optimizer`.
pub fn compiling_with<T>(optimizer: Option<&Optimizer>, work: impl FnOnce() -> T) -> (T, Observed) {
    wasmtime_internal_cranelift::BEFORE_COMPILE.get_or_init(|| before_compile);
    CURRENT.set(optimizer.map(|optimizer| (optimizer.clone(), Observed::default())));
    let result = work();
    (
        result,
        CURRENT
            .take()
            .map(|(_, observed)| observed)
            .unwrap_or_default(),
    )
}

fn before_compile(
    func: &mut Function,
    isa: &dyn TargetIsa,
    [epoch_region, base_region, length_region]: [u32; 3],
) -> Result<(), String> {
    CURRENT.with_borrow_mut(|current| {
        let Some((optimizer, observed)) = current else {
            return Ok(());
        };
        if observed.functions == 0 {
            // Another thread advances the epoch, and Wasmtime polls it with a plain load.
            *optimizer = optimizer.clone().volatile_region(epoch_region);
            // Wasmtime numbers its regions across a whole compilation, for the sake of its own
            // inliner.
            *optimizer = optimizer.clone().program_wide_regions(true);
            // A `VMMemoryDefinition` is a memory's base, and then its current length.
            let mut attributes = Attributes::new();
            let offset = isa.pointer_bytes().into();
            attributes
                .region(base_region)
                .length_at(offset, length_region);
            *optimizer = optimizer.clone().attributes(attributes);
        }
        observed.functions += 1;
        if let Some(folder) = std::env::var_os("GATELIFT_DUMP").map(PathBuf::from) {
            let path = folder.join(format!("{}.clif", observed.functions));
            let text = format!(
                "{}target {}\n\n{func}",
                flags(isa),
                isa.triple().architecture
            );
            std::fs::write(&path, text).map_err(|error| format!("{}: {error}", path.display()))?;
        }
        let report = optimizer
            .optimize_function(func, isa)
            .map_err(|error| error.to_string())?;
        for statistic in report.statistics() {
            *observed.rewrites.entry(statistic.pass).or_default() += statistic.count;
        }
        Ok(())
    })
}

fn flags(isa: &dyn TargetIsa) -> String {
    isa.flags()
        .iter()
        .map(|flag| format!("set {flag}\n").replace('"', ""))
        .collect()
}
