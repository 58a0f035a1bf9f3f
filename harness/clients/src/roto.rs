//! Runs a Roto script.

use anyhow::{Result, anyhow};
use roto::Runtime;

use crate::counted;

/// Calls the script's `main(n: u64) -> u64`.
pub fn run(file: &str, n: u64) -> Result<u64> {
    let runtime = Runtime::new();
    let compiled = counted::compile(|| runtime.compile(file));
    let mut package = compiled.map_err(|report| anyhow!("{report}"))?;
    let main = package.get_function::<fn(u64) -> u64>("main");
    let main = main.map_err(|error| anyhow!("{error}"))?;
    Ok(counted::run(|| main.call(n)))
}
