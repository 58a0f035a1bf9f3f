//! What it costs to compile a function of one small loop, as a JIT would:
//! `cargo bench --bench small_loop`.
//!
//! The times are too short to trust, so this runs itself under cachegrind and counts instructions.

use std::error::Error;
use std::process::Command;

use cranelift_codegen::Context;
use cranelift_codegen::control::ControlPlane;
use cranelift_codegen::settings::{self, Configurable};
use gatelift::{Level, Optimizer};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const REPEATS: usize = 20;

/// Sums an array. With `notrap` for `FLAGS` the loop is vectorised, and otherwise it is unrolled.
const SUM: &str = "
function %sum(i64, i64) -> i64 {
block0(v0: i64, v1: i64):
    v2 = iconst.i64 0
    jump block1(v2, v2)
block1(v3: i64, v4: i64):
    v5 = icmp slt v3, v1
    brif v5, block2, block3
block2:
    v6 = iconst.i64 8
    v7 = imul v3, v6
    v8 = iadd v0, v7
    v9 = load.i64 FLAGS v8
    v10 = iadd v4, v9
    v11 = iconst.i64 1
    v12 = iadd v3, v11
    jump block1(v12, v10)
block3:
    return v4
}";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let [mode, flags] = &arguments[..] {
        return work(mode, flags);
    }

    println!("As multiples of stock's instructions; in brackets, Cranelift's own part.");
    for (name, flags) in [("vectorised", "notrap"), ("unrolled", "")] {
        let idle = count("idle", flags)?;
        let stock = count("stock", flags)? - idle;
        print!("{name:>10}:");
        for level in ["O1", "O2", "no-fuel"] {
            let total = count(level, flags)? - idle;
            let passes = count(&format!("{level}/passes"), flags)? - idle;
            print!(
                "  {level} {:.2} ({:.2})",
                total / stock,
                (total - passes) / stock
            );
        }
        println!();
    }
    Ok(())
}

/// Returns the instructions that this program takes to do `work`.
fn count(mode: &str, flags: &str) -> Result<f64> {
    let output = Command::new("valgrind")
        .args([
            "--tool=cachegrind",
            "--cache-sim=no",
            "--cachegrind-out-file=/dev/null",
        ])
        .arg(std::env::current_exe()?)
        .args([mode, flags])
        .output()
        .map_err(|error| format!("cannot run valgrind: {error}"))?;
    let log = String::from_utf8(output.stderr)?;
    let total = log.lines().find_map(|line| line.split_once("refs:"));
    match total {
        Some((_, total)) if output.status.success() => Ok(total.trim().replace(',', "").parse()?),
        _ => Err(log.into()),
    }
}

/// Optimises and compiles the function several times, leaving out what `mode` does not ask for.
fn work(mode: &str, flags: &str) -> Result<()> {
    let mut settings = settings::builder();
    settings.set("opt_level", "speed")?;
    settings.set("enable_verifier", "false")?;
    let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings))?;
    let func = cranelift_reader::parse_functions(&SUM.replace("FLAGS", flags))?.remove(0);

    let optimizer = match mode.trim_end_matches("/passes") {
        "O1" => Some(Optimizer::new().level(Level::O1)),
        "O2" => Some(Optimizer::new()),
        "no-fuel" => Some(Optimizer::new().fuel(0)),
        _ => None,
    };
    let compiles = mode != "idle" && !mode.ends_with("/passes");
    let mut context = Context::new();
    for _ in 0..REPEATS {
        context.clear();
        context.func = func.clone();
        if let Some(optimizer) = &optimizer {
            optimizer.optimize_context(&mut context, &*isa)?;
        }
        if compiles {
            let compiled = context.compile(&*isa, &mut ControlPlane::default());
            compiled.map_err(|error| error.inner)?;
        }
    }
    Ok(())
}
