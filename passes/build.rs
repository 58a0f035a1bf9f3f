//! Tells the source which Cranelift it is built for. `cfg(cranelift_since = "0.138")` holds for
//! that version and every later one. In the library, only `src/clif/` may ask.

/// The oldest Cranelift that has a manifest in `versions/`.
const OLDEST: u32 = 134;

fn main() {
    let minor = env!("CARGO_PKG_VERSION_MINOR");
    let cranelift = match minor.parse().expect("a version is a number") {
        // The first release came before gatelift took Cranelift's numbers.
        1 => 135,
        minor => minor,
    };
    println!("cargo::rerun-if-env-changed=CARGO_PKG_VERSION_MINOR");
    println!("cargo::rustc-check-cfg=cfg(cranelift_since, values(any()))");
    for version in OLDEST..=cranelift {
        println!("cargo::rustc-cfg=cranelift_since=\"0.{version}\"");
    }
}
