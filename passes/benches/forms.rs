//! Measures the papers' forms on CLIF files, and both ways to place φs on those and on ladder
//! graphs.
//!
//!     cargo bench --bench forms -- FILE.clif…

use std::error::Error;
use std::hint::black_box;
use std::time::{Duration, Instant};

use cranelift_codegen::ir::{Block, Function};
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::settings;
use gatelift::inspect::{
    ControlFlow, GatedForm, Placement, TermId, TermKind, Thinning, ValueNumbers,
};

fn fastest<T>(mut work: impl FnMut() -> T) -> Duration {
    let time = |_| {
        let start = Instant::now();
        black_box(work());
        start.elapsed()
    };
    (0..5).map(time).min().unwrap_or_default()
}

/// Sizes are nodes plus edges, as Havlak counts them.
#[derive(Default)]
struct Sizes {
    instructions: usize,
    ssa: usize,
    gated: usize,
    mus: usize,
    etas: usize,
    dependences: usize,
}

impl Sizes {
    fn add(&mut self, func: &Function, flow: &ControlFlow, form: &GatedForm) {
        for &block in flow.blocks() {
            let count = func.layout.block_insts(block).count();
            let operands: usize = func
                .layout
                .block_insts(block)
                .map(|inst| func.dfg.inst_args(inst).len())
                .sum();
            let arguments: usize = flow
                .edges(block)
                .iter()
                .map(|edge| func.dfg.num_block_params(edge.to))
                .sum();
            self.instructions += count;
            self.ssa += count + operands + func.dfg.num_block_params(block) + arguments;
            self.gated += count + operands;
            self.dependences += count
                * (flow.controlling_edges(block).len() + usize::from(flow.depends_on_entry(block)));
        }
        // Memory is left out, since SSA form has none. A parameter without a gate keeps its size.
        let (mut is_seen, mut pending) = (vec![false; form.terms().len()], Vec::<TermId>::new());
        for definition in form
            .definitions()
            .iter()
            .filter(|definition| matches!(form[definition.subject].kind, TermKind::Value(_)))
        {
            match form[definition.term].kind {
                TermKind::Unknown => {
                    self.gated += 1 + flow
                        .blocks()
                        .iter()
                        .flat_map(|&from| flow.edges(from))
                        .filter(|edge| edge.to == definition.block)
                        .count()
                }
                TermKind::Access | TermKind::Operation(_) => {}
                _ => pending.push(definition.term),
            }
        }
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut is_seen[id.index()], true) && !form[id].operands.is_empty() {
                self.gated += 1 + form[id].operands.len();
                self.mus += usize::from(matches!(form[id].kind, TermKind::Mu(..)));
                self.etas += usize::from(matches!(form[id].kind, TermKind::Eta(_)));
                pending.extend(&form[id].operands);
            }
        }
    }
}

/// For each slot, the blocks that store straight to it.
fn variables(func: &Function) -> Vec<Vec<Block>> {
    let mut blocks = vec![Vec::new(); func.sized_stack_slots.len()];
    for inst in func
        .layout
        .blocks()
        .flat_map(|block| func.layout.block_insts(block))
    {
        let is_store = func.dfg.insts[inst].opcode().can_store();
        let address = func
            .dfg
            .inst_args(inst)
            .last()
            .filter(|_| is_store)
            .and_then(|&address| func.dfg.value_def(address).inst());
        if let Some(slot) = address.and_then(|address| func.dfg.insts[address].stack_slot()) {
            blocks[slot.as_u32() as usize].extend(func.layout.inst_block(inst));
        }
    }
    blocks
}

/// The time on the fly over the time by frontiers. Both include the graph and its dominators.
fn placement_ratio(problems: &[(&Function, Vec<Vec<Block>>)]) -> f64 {
    let place = |method| {
        problems
            .iter()
            .filter_map(|(func, variables)| {
                Some(ControlFlow::new(func)?.place_phis(variables, method))
            })
            .collect::<Vec<_>>()
    };
    assert_eq!(place(Placement::Frontiers), place(Placement::OnTheFly));
    fastest(|| place(Placement::OnTheFly)).div_duration_f64(fastest(|| place(Placement::Frontiers)))
}

fn measure(path: &str, isa: &dyn TargetIsa) -> Result<(), Box<dyn Error>> {
    let functions = cranelift_reader::parse_functions(&std::fs::read_to_string(path)?)?;
    let mut sizes = Sizes::default();
    for func in &functions {
        ControlFlow::new(func)
            .zip(GatedForm::new(func, isa, Thinning::Thinned))
            .iter()
            .for_each(|(flow, form)| sizes.add(func, flow, form));
    }
    let each = |time: Duration| time.as_nanos() as f64 / sizes.instructions as f64;
    let gating = fastest(|| {
        functions
            .iter()
            .for_each(|func| drop(black_box(GatedForm::new(func, isa, Thinning::Thinned))))
    });
    let numbering = fastest(|| {
        functions
            .iter()
            .for_each(|func| drop(black_box(ValueNumbers::new(func, isa))))
    });
    println!(
        "{:>9} {:>9.2} {:>7.2} {:>11.2} {:>9.0} {:>9.0} {:>10.2}  {path}",
        sizes.instructions,
        sizes.gated as f64 / sizes.ssa as f64,
        sizes.etas as f64 / sizes.mus as f64,
        sizes.dependences as f64 / sizes.instructions as f64,
        each(gating),
        each(numbering),
        placement_ratio(
            &functions
                .iter()
                .map(|func| (func, variables(func)))
                .collect::<Vec<_>>()
        ),
    );
    Ok(())
}

/// Cytron and Ferrante's Fig. 1: two chains, and an edge from each block of the first to the
/// second.
fn ladder(rungs: u32) -> Result<Function, Box<dyn Error>> {
    let rung = |n: u32| {
        format!(
            "block{}: brif.i8 v0, block{}, block{}\nblock{2}: jump block{}\n",
            2 * n + 1,
            2 * n + 3,
            2 * n + 2,
            2 * n + 4
        )
    };
    let body: String = (0..rungs).map(rung).collect();
    let text = format!(
        "function %ladder(i8) {{\nblock0(v0: i8): jump block1\n{body}block{}: jump block{}\nblock{1}: return\n}}",
        2 * rungs + 1,
        2 * rungs + 2
    );
    Ok(cranelift_reader::parse_functions(&text)?.remove(0))
}

fn main() -> Result<(), Box<dyn Error>> {
    let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
    println!("    insts gated/SSA     η/μ deps a inst  ns gated ns number fly/frontiers");
    std::env::args()
        .skip(1)
        .filter(|arg| !arg.starts_with("--"))
        .try_for_each(|path| measure(&path, &*isa))?;
    for rungs in [10, 75, 1000, 5000] {
        let variable = vec![Block::from_u32(2 * rungs - 1)];
        println!(
            "ladder of {rungs} rungs, fly/frontiers: {:.3}",
            placement_ratio(&[(&ladder(rungs)?, vec![variable])])
        );
    }
    Ok(())
}
