//! Has z3 look for inputs that refute the prover's answers, along the first paths through wide
//! functions.

use std::fmt::Write;

use cranelift_codegen::ir::Inst;
use cranelift_codegen::ir::types::{I32, I64};

use super::*;
use crate::clif::edges;

const MAX_PATH_LENGTH: usize = 14;
const MAX_VISITS: usize = 40;

struct Encoder<'a> {
    func: &'a Function,
    answers: &'a Answers,
    script: String,
    names: usize,
    visits: usize,
    checks: usize,
}

fn literal(constant: Constant) -> String {
    format!("(_ bv{} {})", constant.bits(), constant.ty().bits())
}

fn relation(cond: IntCC, x: &str, y: &str) -> String {
    match cond {
        IntCC::Equal => format!("(= {x} {y})"),
        IntCC::NotEqual => format!("(distinct {x} {y})"),
        _ => format!("(bv{cond} {x} {y})"),
    }
}

impl Encoder<'_> {
    fn term(&mut self, inst: Inst, terms: &SecondaryMap<Value, String>) -> String {
        use Opcode::*;
        let data = self.func.dfg.insts[inst];
        let result = self.func.dfg.first_result(inst);
        let args = self.func.dfg.inst_args(inst);
        let Some(&first) = args.first() else {
            return literal(Constant::of(self.func, result).unwrap());
        };
        let ty = self.func.dfg.value_type(first);
        let wide = self.func.dfg.value_type(result).bits();
        let x = &terms[first];
        let y = &terms[args[args.len() - 1]];
        let number = |number: i128| literal(Constant::new(ty, number as u128));
        if data.opcode().can_trap() {
            writeln!(self.script, "(assert (distinct {y} {}))", number(0)).unwrap();
        }
        if data.opcode() == Sdiv {
            let minus_one = number(-1);
            let least = number(1 << (ty.bits() - 1));
            writeln!(
                self.script,
                "(assert (or (distinct {y} {minus_one}) (distinct {x} {least})))"
            )
            .unwrap();
        }
        let shift = |name| {
            format!(
                "({name} {x} (bvand {y} {}))",
                number(i128::from(ty.bits()) - 1)
            )
        };
        match data.opcode() {
            Icmp => format!(
                "(ite {} #x01 #x00)",
                relation(data.cond_code().unwrap(), x, y)
            ),
            Ishl => shift("bvshl"),
            Ushr => shift("bvlshr"),
            Sshr => shift("bvashr"),
            Umin => format!("(ite (bvult {x} {y}) {x} {y})"),
            Smax => format!("(ite (bvsgt {x} {y}) {x} {y})"),
            Uextend => format!("((_ zero_extend {}) {x})", wide - ty.bits()),
            Sextend => format!("((_ sign_extend {}) {x})", wide - ty.bits()),
            Ireduce => format!("((_ extract {} 0) {x})", wide - 1),
            opcode @ (Iadd | Isub | Imul | Band | Bor) => {
                format!("(bv{} {x} {y})", &opcode.to_string()[1..])
            }
            opcode => format!("(bv{opcode} {x} {y})"),
        }
    }

    fn visit(&mut self, block: Block, mut terms: SecondaryMap<Value, String>, length: usize) {
        let func = self.func;
        let branch = clif::terminator(self.func, block);
        self.visits += 1;
        for inst in func
            .layout
            .block_insts(block)
            .filter(|&inst| inst != branch)
        {
            let term = self.term(inst, &terms);
            let result = func.dfg.first_result(inst);
            self.names += 1;
            terms[result] = format!("t{}", self.names);
            let bits = func.dfg.value_type(result).bits();
            writeln!(
                self.script,
                "(define-fun t{} () (_ BitVec {bits}) {term})",
                self.names
            )
            .unwrap();
        }
        for &Comparison { cond, x, y, truth } in &self.answers.claims[block] {
            let claim = relation(cond, &terms[x], &terms[y]);
            writeln!(
                self.script,
                "(push) (assert (xor {truth} {claim})) (check-sat) (pop)"
            )
            .unwrap();
            self.checks += 1;
        }
        for edge in edges::leaving(func, block) {
            if length == MAX_PATH_LENGTH || self.visits >= MAX_VISITS {
                return;
            }
            let mut next = terms.clone();
            let target = edge.target(func);
            let taken = edges::selector(func, branch).map_or("true".to_owned(), |flag| {
                format!("(= {} #x0{})", terms[flag], 1 - edge.index)
            });
            for (arg, &param) in edge.args(func).zip(func.dfg.block_params(target)) {
                let arg = func.dfg.resolve_aliases(arg.as_value().unwrap());
                next[param] = terms[arg].clone();
            }
            writeln!(self.script, "(push) (assert {taken})").unwrap();
            self.visit(target, next, length + 1);
            self.script += "(pop)\n";
        }
    }
}

#[test]
#[ignore = "needs z3 on the path"]
fn no_answer_about_wide_integers_is_refuted() {
    let mut confirmed = 0;
    let mut undecided = 0;
    for seed in 0..200 {
        let ty = [I32, I64][seed as usize % 2];
        with_answers(seed, ty, |func, answers| {
            let mut encoder = Encoder {
                func,
                answers,
                script: "(set-option :rlimit 200000)\n".to_owned(),
                names: 0,
                visits: 0,
                checks: 0,
            };
            let mut terms = SecondaryMap::new();
            for &param in func.dfg.block_params(clif::entry(func)) {
                writeln!(
                    encoder.script,
                    "(declare-const {param} (_ BitVec {}))",
                    ty.bits()
                )
                .unwrap();
                terms[param] = param.to_string();
            }
            encoder.visit(clif::entry(func), terms, 0);
            let output = testing::z3(&[], &encoder.script);
            let count = |verdict| output.lines().filter(|&line| line == verdict).count();
            assert_eq!(
                count("unsat") + count("unknown"),
                encoder.checks,
                "seed {seed}: {output}\n{func}"
            );
            confirmed += count("unsat");
            undecided += count("unknown");
        });
    }
    println!("z3 confirmed {confirmed} answers on their paths, and gave up on {undecided}");
    assert!(confirmed > 4 * undecided);
}
