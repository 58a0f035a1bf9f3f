//! Compiles one program with one client, runs it, and prints its answer. `./run bench` counts the
//! instructions of each step.

mod counted;
mod rbpf;
mod ristretto;
mod roto;
mod rustpython;

use anyhow::{Result, bail};

const USAGE: &str = "usage: gatelift-clients roto FILE.roto N
       gatelift-clients ristretto FILE.class METHOD N
       gatelift-clients rustpython FILE.py FUNCTION [N...]
       gatelift-clients rbpf FILE.o PACKET";

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    let answer = match arguments[..] {
        ["roto", file, n] => roto::run(file, n.parse()?)?.to_string(),
        ["ristretto", file, method, n] => ristretto::run(file, method, n.parse()?)?.to_string(),
        ["rustpython", file, function, ref numbers @ ..] => {
            let numbers = numbers.iter().map(|number| number.parse());
            let numbers = numbers.collect::<Result<Vec<_>, _>>()?;
            rustpython::run(file, function, &numbers)?.to_string()
        }
        ["rbpf", file, packet] => rbpf::run(file, packet)?.to_string(),
        _ => bail!(USAGE),
    };
    println!("{answer}");
    Ok(())
}
