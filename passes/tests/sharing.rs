//! Functions in which two edges share a table or a list of arguments. Cranelift's API allows that,
//! and its text cannot say it. Each must come out just as it does without the sharing.

use cranelift_codegen::ir::{Function, Inst, Opcode};
use cranelift_codegen::{settings, verify_function};
use gatelift::Optimizer;

/// Promoting the slot gives `block3` a parameter, whose argument differs between the two branches.
fn two_branches(branch: &str) -> Function {
    let text = format!(
        "function %f(i32, i32) -> i32 tail {{
            ss0 = explicit_slot 4
            sig0 = () tail
            fn0 = %g sig0
        block0(v0: i32, v1: i32):
            v2 = stack_addr.i64 ss0
            brif v0, block1, block2
        block1:
            store notrap v0, v2
            {branch}
        block2:
            store notrap v1, v2
            {branch}
        block3:
            v3 = load.i32 notrap v2
            return v3
        block4:
            return v0
        }}"
    );
    cranelift_reader::parse_functions(&text).unwrap().remove(0)
}

fn find_two(func: &Function, opcode: Opcode) -> [Inst; 2] {
    let terminators = func
        .layout
        .blocks()
        .filter_map(|block| func.layout.last_inst(block));
    let found: Vec<_> = terminators
        .filter(|&inst| func.dfg.insts[inst].opcode() == opcode)
        .collect();
    found.try_into().unwrap()
}

fn optimized(mut func: Function) -> String {
    let isa = cranelift_native::builder()
        .unwrap()
        .finish(settings::Flags::new(settings::builder()))
        .unwrap();
    verify_function(&func, &*isa).unwrap();
    Optimizer::new()
        .verify_each(true)
        .optimize_function(&mut func, &*isa)
        .unwrap();
    assert!(
        func.sized_stack_slots.is_empty(),
        "the edges were not edited:\n{func}"
    );
    func.to_string()
}

fn check_copied_branch(branch: &str, opcode: Opcode) {
    let plain = two_branches(branch);
    let mut shared = plain.clone();
    let [first, second] = find_two(&shared, opcode);
    shared.dfg.insts[second] = shared.dfg.insts[first];
    assert_eq!(optimized(shared), optimized(plain));
}

#[test]
fn two_branches_share_a_jump_table() {
    check_copied_branch(
        "br_table v1, block4, [block3, block4, block3]",
        Opcode::BrTable,
    );
}

#[test]
fn two_calls_share_an_exception_table() {
    check_copied_branch(
        "try_call fn0(), sig0, block3, [default: block4]",
        Opcode::TryCall,
    );
}

#[test]
fn two_jumps_share_their_arguments() {
    check_copied_branch("jump block3", Opcode::Jump);
}

#[test]
fn two_entries_of_a_table_share_their_arguments() {
    let plain = two_branches("br_table v1, block4, [block3, block4, block3]");
    let mut shared = plain.clone();
    for table in shared.dfg.jump_tables.values_mut() {
        let entries = table.as_mut_slice();
        entries[2] = entries[0];
    }
    assert_eq!(optimized(shared), optimized(plain));
}
