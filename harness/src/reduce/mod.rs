//! Finds the one rewrite that is wrong, and the smallest program on which it still is.

mod edits;

use std::time::Duration;

use anyhow::{Context, Result};
use gatelift::Pass;

use self::edits::Edit;
use crate::differential::{Case, Fault, FaultKind, Patience};
use crate::native::workers;
use crate::optimize::Options;

/// Judges `case` in a process of its own, since it may crash or hang.
pub fn fault_of(case: &Case) -> Result<Option<Fault>> {
    fault_with(case, Patience::Strict)
}

fn fault_with(case: &Case, patience: Patience) -> Result<Option<Fault>> {
    let outcome = workers::isolate(Duration::from_secs(30), || case.judge_with(patience).err())?;
    Ok(outcome.unwrap_or_else(|cause| Some(Fault::new(FaultKind::Death, cause))))
}

/// Returns the reduced case, and what is wrong with it.
pub fn reduce(mut case: Case) -> Result<(Case, String)> {
    let mut fault = fault_of(&case)?.context("the fault does not recur")?;
    case.calls = fault
        .call
        .map_or(case.calls.clone(), |call| vec![case.calls[call].clone()]);
    if fault.kind == FaultKind::FalseAttribute {
        shrink(&mut case, &mut fault)?;
        return Ok((
            case,
            format!("An attribute is to blame.\n{}", fault.description),
        ));
    }
    if fault_of(&with_fuel(&case, 0))?.is_some() {
        shrink(&mut case, &mut fault)?;
        return Ok((
            case,
            format!("No rewrite is to blame.\n{}", fault.description),
        ));
    }
    if let Some(alone) = isolate(&case)?
        && let Some(same) = fault_of(&alone)?
        && same.kind != FaultKind::FalseAttribute
    {
        (case, fault) = (alone, same);
    }
    shrink(&mut case, &mut fault)?;

    let fuel = bisect(&case)?;
    let blame = match last_rewrite(&case, fuel) {
        _ if !fault.is_ours => "Cranelift".to_owned(),
        Some((pass, remark)) => format!(
            "Rewrite {fuel}, by the pass `{}`{},",
            pass.name(),
            remark.map_or(String::new(), |remark| format!(" ({remark})"))
        ),
        None => format!("Rewrite {fuel}"),
    };
    Ok((case, format!("{blame} is wrong.\n{}", fault.description)))
}

fn with_fuel(case: &Case, fuel: u64) -> Case {
    Case {
        options: Options {
            fuel: Some(fuel),
            ..case.options.clone()
        },
        ..case.clone()
    }
}

/// An amount of fuel with which `case` fails, though with one less it does not.
fn bisect(case: &Case) -> Result<u64> {
    let fails = |fuel| Ok::<_, anyhow::Error>(fault_of(&with_fuel(case, fuel))?.is_some());
    let (mut good, mut bad) = (0, 1);
    while !fails(bad)? {
        (good, bad) = (bad, bad.checked_mul(2).context("the fault does not recur")?);
    }
    while bad - good > 1 {
        let middle = good.midpoint(bad);
        *(if fails(middle)? { &mut bad } else { &mut good }) = middle;
    }
    Ok(bad)
}

/// The pass that spends the last of this much fuel, and its remark. `None` if the optimiser fails.
fn last_rewrite(case: &Case, fuel: u64) -> Option<(&'static Pass, Option<String>)> {
    let optimize = |fuel| {
        let options = Options {
            fuel: Some(fuel),
            remarks: true,
            verify_each: false,
            ..case.options.clone()
        };
        Case {
            options,
            ..case.clone()
        }
        .run_passes()
        .ok()
    };
    let before = optimize(fuel - 1)?;
    let after = optimize(fuel)?;
    let (before, after) = if after.report.rewrites() == 0 && after.library_report.rewrites() != 0 {
        (before.library_report, after.library_report)
    } else {
        (before.report, after.report)
    };
    let pass = after
        .statistics()
        .iter()
        .find(|statistic| !before.statistics().contains(statistic))?
        .pass;
    let remark = after
        .remarks()
        .iter()
        .rfind(|remark| remark.pass == pass && remark.kind == gatelift::RemarkKind::Applied);
    Some((
        Pass::named(pass).ok()?,
        remark.map(|remark| remark.message.clone()),
    ))
}

/// The program as it stands just before the wrong rewrite, to be given to that pass alone.
fn isolate(case: &Case) -> Result<Option<Case>> {
    let fuel = bisect(case)?;
    let (Some((pass, _)), Ok(optimized)) = (
        last_rewrite(case, fuel),
        with_fuel(case, fuel - 1).run_passes(),
    ) else {
        return Ok(None);
    };
    let moved = |(entry, arguments): &(usize, Vec<_>)| {
        Some((optimized.new_position(*entry)?, arguments.clone()))
    };
    let originals: Vec<_> = case.functions.iter().collect();
    Ok(Some(Case {
        attributes: case
            .attributes
            .after_optimizing(&originals, &optimized.functions),
        calls: case.calls.iter().filter_map(moved).collect(),
        visibilities: optimized
            .functions
            .iter()
            .map(|&(position, _)| case.visibilities[position])
            .collect(),
        functions: optimized.into_functions(),
        options: Options {
            level: None,
            passes: Some(vec![pass]),
            fuel: None,
            ..case.options.clone()
        },
        targets: case.targets.clone(),
    }))
}

fn is_defined(case: &Case) -> bool {
    case.calls.iter().all(|call| case.is_defined(call))
}

/// Makes every edit that leaves a valid program with the same kind of fault, until none does.
fn shrink(case: &mut Case, fault: &mut Fault) -> Result<()> {
    // A wrong result means little once an edit has left it unspecified.
    let must_stay_defined = matches!(fault.kind, FaultKind::Different(_)) && is_defined(case);
    // Many edits make the optimised code endless, and to wait for each would take most of the time.
    let patience = if must_stay_defined {
        Patience::Brief
    } else {
        Patience::Strict
    };
    loop {
        let mut has_shrunk = false;
        for edit in Edit::all(case) {
            if let Some(smaller) = edit.apply(case)
                && (!must_stay_defined || is_defined(&smaller))
                && let Some(same) = fault_with(&smaller, patience)?
                    .filter(|other| other.kind == fault.kind && other.is_ours == fault.is_ours)
            {
                (*case, *fault, has_shrunk) = (smaller, same, true);
            }
        }
        if !has_shrunk {
            let tidy = edits::without_unused_declarations(case);
            if let Some(same) = fault_of(&tidy)? {
                (*case, *fault) = (tidy, same);
            }
            return Ok(());
        }
    }
}
