//! What depends on Cranelift's version, and cannot be said in a filetest.

use std::path::{Path, PathBuf};

use cranelift_codegen::settings;
use gatelift::{Allocation, Attributes, Optimizer, Pass};

/// Whether an allocation that is written, and then read by a load with `flags`, becomes a slot.
fn becomes_slot(flags: &str) -> bool {
    let text = format!(
        "function %f(i64) -> i64 {{
             fn0 = %allocate() -> i64
         block0(v0: i64):
             v1 = call fn0()
             store notrap v0, v1
             v2 = load.i64 {flags} v1
             return v2
         }}"
    );
    let mut func = cranelift_reader::parse_functions(&text).unwrap().remove(0);
    let mut attributes = Attributes::new();
    attributes
        .function("allocate")
        .allocates(Allocation::new(8));
    let flags = settings::Flags::new(settings::builder());
    let isa = cranelift_native::builder().unwrap().finish(flags).unwrap();
    let pass = Pass::named("allocations").unwrap();
    let optimizer = Optimizer::new().attributes(attributes).passes([pass]);
    optimizer.optimize_function(&mut func, &*isa).unwrap();
    !func.to_string().contains("call")
}

/// In a loop one slot would serve every iteration, and Cranelift would merge the loads of two.
#[test]
fn an_allocation_that_a_load_freezes_stays() {
    assert!(becomes_slot("notrap"));
    if cfg!(cranelift_since = "0.138") {
        assert!(!becomes_slot("notrap readonly"));
    }
}

#[test]
fn the_build_script_knows_which_cranelift_this_is() {
    let (version, _patch) = cranelift_codegen::VERSION.rsplit_once('.').unwrap();
    let minor: u32 = version.strip_prefix("0.").unwrap().parse().unwrap();
    assert_eq!(cfg!(cranelift_since = "0.135"), minor >= 135);
    assert_eq!(cfg!(cranelift_since = "0.136"), minor >= 136);
    assert_eq!(cfg!(cranelift_since = "0.138"), minor >= 138);
}

#[test]
fn only_clif_asks_for_the_version() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut pending = vec![source.clone()];
    let mut askers: Vec<PathBuf> = Vec::new();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if std::fs::read_to_string(&path)
            .unwrap()
            .contains("cranelift_since")
        {
            askers.push(path);
        }
    }
    assert!(!askers.is_empty());
    askers.retain(|path| !path.starts_with(source.join("clif")));
    assert_eq!(askers, [] as [PathBuf; 0]);
}
