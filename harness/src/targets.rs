//! Cranelift's targets: this machine, the same with other settings, and what can run here.

use anyhow::{Result, anyhow};
use cranelift_codegen::isa::{self, OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::{self, Configurable, Flags};
use target_lexicon::Triple;

/// This machine, with all its features.
pub fn host(flags: &Flags) -> Result<OwnedTargetIsa> {
    let builder = cranelift_native::builder()
        .map_err(|cause| anyhow!("Cranelift does not support this machine: {cause}"))?;
    Ok(builder.finish(flags.clone())?)
}

/// `isa` with some of its shared settings changed.
pub fn with_settings(isa: &dyn TargetIsa, changes: &[(&str, &str)]) -> Result<OwnedTargetIsa> {
    let mut builder = settings::builder();
    isa.flags().iter().try_for_each(|flag| builder.set(flag.name, &flag.value_string()))?;
    changes.iter().try_for_each(|(name, value)| builder.set(name, value))?;
    Ok(isa::Builder::from_target_isa(isa).finish(Flags::new(builder))?)
}

/// What stands in for `target` on this machine, or why nothing can. It has just the target's features.
pub fn stand_in(target: &OwnedTargetIsa) -> Result<Result<OwnedTargetIsa, String>> {
    let (host, triple) = (host(target.flags())?, target.triple());
    if is_pulley(&**target) {
        let fits = target.pointer_type() == host.pointer_type() && target.endianness() == host.endianness();
        return Ok(if fits {
            Ok(target.clone())
        } else {
            Err(format!("this machine cannot run {}", triple.architecture))
        });
    }
    if target.name() != host.name() || target.pointer_type() != host.pointer_type() {
        return Ok(Err(format!("this machine cannot run {}", triple.architecture)));
    }
    let mut builder = isa::lookup(Triple::host())?;
    for (wanted, present) in target.isa_flags().iter().zip(host.isa_flags()) {
        if wanted.as_bool() == Some(true) && present.as_bool() == Some(false) {
            return Ok(Err(format!("this machine lacks {}", wanted.name)));
        }
        builder.set(wanted.name, &wanted.value_string())?;
    }
    Ok(Ok(builder.finish(target.flags().clone())?))
}

pub fn is_pulley(isa: &dyn TargetIsa) -> bool {
    isa.name().starts_with("pulley")
}

/// `isa` with Cranelift's own optimiser on.
pub fn for_speed(isa: &dyn TargetIsa) -> Result<OwnedTargetIsa> {
    with_settings(isa, &[("opt_level", "speed")])
}
