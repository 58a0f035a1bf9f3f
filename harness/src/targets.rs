//! Cranelift's targets: this machine, the same with other settings, and what can run here.

use anyhow::{Result, anyhow, ensure};
use cranelift_codegen::isa::{self, OwnedTargetIsa, TargetIsa};
use cranelift_codegen::settings::{self, Configurable, Flags};
use target_lexicon::Triple;

use crate::emulate;

/// This machine, with all its features.
pub fn host(flags: &Flags) -> Result<OwnedTargetIsa> {
    let builder = cranelift_native::builder()
        .map_err(|cause| anyhow!("Cranelift does not support this machine: {cause}"))?;
    Ok(builder.finish(flags.clone())?)
}

/// Whether `isa` is this machine, with all its features.
pub fn is_host(isa: &dyn TargetIsa) -> bool {
    host(isa.flags()).is_ok_and(|host| spell(&*host) == spell(isa))
}

/// `isa` with some of its shared settings changed.
pub fn with_settings(isa: &dyn TargetIsa, changes: &[(&str, &str)]) -> Result<OwnedTargetIsa> {
    let mut builder = settings::builder();
    isa.flags()
        .iter()
        .try_for_each(|flag| builder.set(flag.name, &flag.value_string()))?;
    changes
        .iter()
        .try_for_each(|(name, value)| builder.set(name, value))?;
    with_flags(isa, &Flags::new(builder))
}

/// `isa` with other shared settings.
pub fn with_flags(isa: &dyn TargetIsa, flags: &Flags) -> Result<OwnedTargetIsa> {
    Ok(isa::Builder::from_target_isa(isa).finish(flags.clone())?)
}

/// What stands in for `target` on this machine, or why nothing can. It has just the target's
/// features.
pub fn stand_in(target: &OwnedTargetIsa) -> Result<Result<OwnedTargetIsa, String>> {
    let (host, triple) = (host(target.flags())?, target.triple());
    if emulate::is_emulated(&**target) {
        return Ok(match emulate::check_support(&**target) {
            Ok(()) => Ok(target.clone()),
            Err(cause) => Err(format!(
                "this machine cannot run {}: {cause:#}",
                triple.architecture
            )),
        });
    }
    if target.name() != host.name() || target.pointer_type() != host.pointer_type() {
        return Ok(Err(format!(
            "this machine cannot run {}",
            triple.architecture
        )));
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

/// `isa` as code must be compiled that is to be called: at a known address, and with frames that
/// can be walked.
pub fn for_calling(isa: &dyn TargetIsa) -> Result<OwnedTargetIsa> {
    ensure!(
        !isa.flags().enable_pinned_reg(),
        "code with `enable_pinned_reg` cannot be called from here"
    );
    with_settings(
        isa,
        &[("is_pic", "false"), ("preserve_frame_pointers", "true")],
    )
}

/// `isa` as a `target` line spells it: its architecture, and the features that are not its
/// defaults.
pub fn spell(isa: &dyn TargetIsa) -> String {
    let mut text = isa.triple().architecture.to_string();
    let plain = isa::lookup(isa.triple().clone())
        .ok()
        .and_then(|plain| plain.finish(isa.flags().clone()).ok());
    let defaults = plain.map(|plain| plain.isa_flags()).unwrap_or_default();
    for (flag, default) in isa.isa_flags().iter().zip(defaults) {
        match flag.as_bool() {
            _ if flag.value_string() == default.value_string() => {}
            Some(true) => text += &format!(" {}", flag.name),
            _ => text += &format!(" {flag}"),
        }
    }
    text
}

pub fn is_pulley(isa: &dyn TargetIsa) -> bool {
    isa.name().starts_with("pulley")
}

/// `isa` with Cranelift's own optimiser on.
pub fn for_speed(isa: &dyn TargetIsa) -> Result<OwnedTargetIsa> {
    with_settings(isa, &[("opt_level", "speed")])
}
