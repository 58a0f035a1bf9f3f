//! Wasmtime, configured in one of a few ways, with gatelift on or off.

pub mod fuzz;
mod hook;
pub mod spec;
pub mod wasi;

use clap::{Args, ValueEnum};
use wasmtime::{Config, Engine, Result, Store, WasmFeatures};

pub use self::hook::{Observed, compiling_with};

/// How accesses to linear memory are kept within it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub enum Memory {
    /// Guard pages, so 32-bit memories need no checks
    #[default]
    Guarded,
    /// Explicit checks, by Spectre guards
    Checked,
    /// Explicit checks, by branches: no signals, and so no Spectre guards
    Branching,
}

#[derive(Args, Clone, Copy, Debug, Default)]
pub struct Mode {
    /// How accesses are kept within linear memory
    #[arg(long, value_enum, default_value_t)]
    pub memory: Memory,
    /// Count fuel
    #[arg(long)]
    pub fuel: bool,
    /// Check the epoch
    #[arg(long)]
    pub epochs: bool,
}

impl Mode {
    /// Each kind of memory, alone and with both kinds of interruption.
    pub fn all() -> Vec<Self> {
        let both = |&memory| {
            [false, true].map(|is_on| Self {
                memory,
                fuel: is_on,
                epochs: is_on,
            })
        };
        Memory::value_variants().iter().flat_map(both).collect()
    }

    /// With every proposal that both Wasmtime and the specification's tests have.
    pub fn config(self) -> Config {
        let mut config = Config::new();
        let proposals =
            WasmFeatures::WASM3 | WasmFeatures::CUSTOM_PAGE_SIZES | WasmFeatures::WIDE_ARITHMETIC;
        config.wasm_features(proposals, true).shared_memory(true);
        config
            .consume_fuel(self.fuel)
            .epoch_interruption(self.epochs);
        if self.memory != Memory::Guarded {
            config
                .memory_reservation(0)
                .memory_guard_size(0)
                .memory_reservation_for_growth(1 << 24);
        }
        config.signals_based_traps(self.memory != Memory::Branching);
        config
    }

    /// So that nothing interrupts it.
    pub fn provide<T>(self, store: &mut Store<T>) {
        store.set_epoch_deadline(1);
        if self.fuel {
            store.set_fuel(u64::MAX).expect("the engine counts fuel");
        }
    }

    pub fn engine(self) -> Result<Engine> {
        Engine::new(&self.config())
    }
}

/// As flags.
impl std::fmt::Display for Mode {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let flag = |is_on, name| if is_on { name } else { "" };
        let memory = format!("{:?}", self.memory).to_lowercase();
        write!(
            out,
            "--memory {memory}{}{}",
            flag(self.fuel, " --fuel"),
            flag(self.epochs, " --epochs")
        )
    }
}
