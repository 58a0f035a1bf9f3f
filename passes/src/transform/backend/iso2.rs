use cranelift_codegen::ir::{Function, Inst, InstBuilder, Opcode, Value};
use rustc_hash::FxHashMap;
use crate::analysis::loops::NaturalLoop;
use crate::clif::{self, placement, effects, duplicate};
use crate::tables::knob;
use crate::transform::Editor;

pub fn run(editor: &mut Editor) {
    let cfg = editor.cfg();
    let loops = cfg.loops();
    let all: Vec<_> = loops.all().collect();
    let freq = editor.analyses().frequencies().clone();
    for id in all {
        let Some(mut lp) = NaturalLoop::new(editor.func(), &cfg, id) else { continue };
        if knob("INNER", 0.0) > 0.0 && !loops.is_innermost(id) { continue; }
        if knob("CALLS", 1.0) == 0.0 && lp.makes_calls(editor.func()) { continue; }
        if lp.size(editor.func()) as f32 > knob("SIZE", 1e9) { continue; }
        if (crate::analysis::cost::size::Size::of(editor.func()).code as f32) < knob("FSIZE", 0.0) { continue; }
        editor.settle();
        if editor.cfg().size() != cfg.size() { lp.entry = editor.cfg().forward_edges(lp.header)[0]; }
        let analyses = editor.analyses();
        let func = analyses.func;
        let mut weights: Vec<(Value, f32)> = Vec::new();
        let mut users = Vec::new();
        for inst in lp.hot_insts(func) {
            let inv = |v| analyses.is_invariant(analyses.cfg.loops().innermost(lp.header).unwrap(), v);
            if effects::is_pure(func.dfg.insts[inst].opcode()) && func.dfg.inst_args(inst).iter().all(|&a| inv(a)) { continue; }
            let f = freq[clif::block_of(func, inst)] / freq[lp.header];
            let mut pending: Vec<Value> = func.dfg.inst_values(inst).filter(|&v| inv(v)).collect();
            if !pending.is_empty() { users.push(inst); }
            let mut n = 0;
            while let Some(v) = pending.pop() {
                n += 1; if n > 32 { break; }
                if is_fused(func, v) { pending.extend(func.dfg.inst_args(func.dfg.value_def(v).unwrap_inst())); continue; }
                if placement::is_leaf(func, v) || !clif::is_word(func.dfg.value_type(v)) { continue; }
                match weights.iter_mut().find(|w| w.0 == v) { Some(w) => w.1 += f, None => weights.push((v, f)) }
            }
        }
        weights.sort_by(|a, b| b.1.total_cmp(&a.1));
        weights.retain(|w| w.1 >= knob("TH", 0.3));
        let carried = func.dfg.block_params(lp.header).iter().filter(|&&p| func.dfg.value_type(p).is_int()).count();
        weights.truncate((knob("K", 10.0) as usize).saturating_sub(carried));
        if weights.is_empty() || !editor.permit_block(lp.header, "loops isolated", |_| String::new()) { continue; }
        let func = editor.func_mut();
        let mut copies = FxHashMap::default();
        let mut list = Vec::new();
        for &(v, _) in &weights {
            lp.hoist_value(func, v);
            let ty = func.dfg.value_type(v);
            let p = func.dfg.append_block_param(lp.header, ty);
            copies.insert(v, p);
            list.push((v, p, ty));
        }
        for inst in users {
            let vals: Vec<Value> = func.dfg.inst_values(inst).collect();
            let new: Vec<Value> = vals.into_iter().map(|v| localise(func, &copies, v, inst, 4)).collect();
            func.dfg.overwrite_inst_values(inst, new.into_iter());
        }
        for (v, p, ty) in list {
            lp.entry.append_arg(func, v);
            let first = clif::first_inst(func, lp.header);
            let mut at = clif::before(func, first);
            let z = at.ins().iconst(ty, 0);
            let same = at.ins().iadd(p, z);
            for l in lp.latches() { l.append_arg(func, same); }
        }
    }
}

fn is_fused(func: &Function, v: Value) -> bool {
    placement::rematerialized_from(func, v).is_some() || matches!(clif::definition(func, v), Some((Opcode::Icmp | Opcode::Ireduce, _)))
}

fn localise(func: &mut Function, copies: &FxHashMap<Value, Value>, v: Value, user: Inst, depth: u32) -> Value {
    if let Some(&c) = copies.get(&v) { return c; }
    if depth == 0 || !is_fused(func, v) { return v; }
    let def = func.dfg.value_def(v).unwrap_inst();
    let old = func.dfg.inst_args(def).to_vec();
    let new: Vec<Value> = old.iter().map(|&a| localise(func, copies, a, user, depth - 1)).collect();
    if new == old { return v; }
    let c = duplicate::copy_inst(func, def);
    func.dfg.inst_args_mut(c).copy_from_slice(&new);
    func.layout.insert_inst(c, user);
    func.dfg.first_result(c)
}
