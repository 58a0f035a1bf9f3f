//! A small language, compiled by `JITModule` with and without gatelift.
//!
//! The front end is as plain as they come: every variable is a stack slot, and arguments are passed
//! by reference. Run it with `cargo run --release --example jit`.

use std::collections::HashMap;
use std::error::Error;
use std::time::Instant;

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{
    AbiParam, InstBuilder, MemFlagsData, StackSlotData, StackSlotKind, Value, types::I64,
};
use cranelift_frontend::{FunctionBuilder, FunctionBuilderContext};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{FuncId, Linkage, Module, default_libcall_names};
use gatelift::OptimizingModule;

/// The most steps that the Collatz sequence takes from any start below 300,000.
const SOURCE: &str = "
    (def is-odd (n) (% n 2))
    (def larger (a b) (if (< a b) b a))
    (def advance (n) (set n (if (is-odd n) (+ (* 3 n) 1) (/ n 2))))
    (def increment (n) (set n (+ n 1)))
    (def steps (n) (do (set count 0) (while (< 1 n) (do (advance n) (increment count))) count))
    (def main () (do
        (set best 0)
        (set start 1)
        (while (< start 300000) (do (set best (larger best (steps (+ start 0)))) (increment start)))
        best))
";

enum Tree<'a> {
    Word(&'a str),
    List(Vec<Tree<'a>>),
}

use Tree::{List, Word};

fn parse<'a>(words: &mut impl Iterator<Item = &'a str>) -> Vec<Tree<'a>> {
    let next = || match words.next()? {
        "(" => Some(List(parse(words))),
        ")" => None,
        word => Some(Word(word)),
    };
    std::iter::from_fn(next).collect()
}

struct Translator<'a, M> {
    builder: FunctionBuilder<'a>,
    module: &'a mut M,
    functions: &'a HashMap<&'a str, FuncId>,
    addresses: HashMap<&'a str, Value>,
}

impl<'a, M: Module> Translator<'a, M> {
    fn new_cell(&mut self) -> Value {
        let slot = self.builder.create_sized_stack_slot(StackSlotData::new(
            StackSlotKind::ExplicitSlot,
            8,
            3,
        ));
        self.builder.ins().stack_addr(I64, slot, 0)
    }

    fn store(&mut self, tree: &'a Tree, address: Value) -> Value {
        let value = self.value(tree);
        self.builder
            .ins()
            .store(MemFlagsData::trusted(), value, address, 0);
        value
    }

    /// A variable's own address, or else that of a temporary.
    fn address(&mut self, tree: &'a Tree) -> Value {
        if let Word(name) = tree
            && let Some(&address) = self.addresses.get(name)
        {
            return address;
        }
        let address = self.new_cell();
        self.store(tree, address);
        address
    }

    fn value(&mut self, tree: &'a Tree) -> Value {
        match tree {
            Word(word) => match word.parse::<i64>() {
                Ok(number) => self.builder.ins().iconst(I64, number),
                Err(_) => {
                    self.builder
                        .ins()
                        .load(I64, MemFlagsData::trusted(), self.addresses[word], 0)
                }
            },
            List(items) => self.form(items),
        }
    }

    fn form(&mut self, items: &'a [Tree]) -> Value {
        match items {
            [Word("do"), steps @ ..] => steps
                .iter()
                .fold(None, |_, step| Some(self.value(step)))
                .expect("`do` has a step"),
            [Word("set"), Word(name), tree] => {
                let address = self
                    .addresses
                    .get(name)
                    .copied()
                    .unwrap_or_else(|| self.new_cell());
                self.addresses.insert(name, address);
                self.store(tree, address)
            }
            [Word("if"), condition, yes, no] => {
                let (result, condition) = (self.new_cell(), self.value(condition));
                let [on_yes, on_no, after] = [(); 3].map(|()| self.builder.create_block());
                self.builder.ins().brif(condition, on_yes, &[], on_no, &[]);
                for (block, tree) in [(on_yes, yes), (on_no, no)] {
                    self.builder.switch_to_block(block);
                    self.store(tree, result);
                    self.builder.ins().jump(after, &[]);
                }
                self.builder.switch_to_block(after);
                self.builder
                    .ins()
                    .load(I64, MemFlagsData::trusted(), result, 0)
            }
            [Word("while"), condition, body] => {
                let [test, again, after] = [(); 3].map(|()| self.builder.create_block());
                self.builder.ins().jump(test, &[]);
                self.builder.switch_to_block(test);
                let condition = self.value(condition);
                self.builder.ins().brif(condition, again, &[], after, &[]);
                self.builder.switch_to_block(again);
                self.value(body);
                self.builder.ins().jump(test, &[]);
                self.builder.switch_to_block(after);
                condition
            }
            [Word(operator @ ("+" | "*" | "/" | "%" | "<")), x, y] => {
                let (x, y) = (self.value(x), self.value(y));
                match *operator {
                    "+" => self.builder.ins().iadd(x, y),
                    "*" => self.builder.ins().imul(x, y),
                    "/" => self.builder.ins().udiv(x, y),
                    "%" => self.builder.ins().urem(x, y),
                    _ => {
                        let flag = self.builder.ins().icmp(IntCC::UnsignedLessThan, x, y);
                        self.builder.ins().uextend(I64, flag)
                    }
                }
            }
            [Word(name), arguments @ ..] => {
                let arguments: Vec<_> = arguments
                    .iter()
                    .map(|argument| self.address(argument))
                    .collect();
                let callee = self
                    .module
                    .declare_func_in_func(self.functions[name], self.builder.func);
                let call = self.builder.ins().call(callee, &arguments);
                self.builder.inst_results(call)[0]
            }
            _ => panic!("a form starts with a word"),
        }
    }
}

/// Knows nothing of gatelift. Returns `main`.
fn compile(module: &mut impl Module) -> Result<FuncId, Box<dyn Error>> {
    let spaced = SOURCE.replace('(', " ( ").replace(')', " ) ");
    let definitions = parse(&mut spaced.split_whitespace());
    let (mut functions, mut context, mut scratch) = (
        HashMap::new(),
        module.make_context(),
        FunctionBuilderContext::new(),
    );
    for definition in &definitions {
        let List(parts) = definition else {
            return Err("expected a list".into());
        };
        let [Word("def"), Word(name), List(params), body] = &parts[..] else {
            return Err("expected `def`".into());
        };
        context.func.signature.params = vec![AbiParam::new(I64); params.len()];
        context.func.signature.returns = vec![AbiParam::new(I64)];
        let id = module.declare_function(name, Linkage::Local, &context.func.signature)?;
        functions.insert(*name, id);

        let (target, mut builder) = (
            module.target_config(),
            FunctionBuilder::new(&mut context.func, &mut scratch),
        );
        let entry = builder.create_block();
        builder.append_block_params_for_function_params(entry);
        builder.switch_to_block(entry);
        let names = params.iter().filter_map(|param| {
            if let Word(name) = param {
                Some(*name)
            } else {
                None
            }
        });
        let addresses = names
            .zip(builder.block_params(entry).iter().copied())
            .collect();
        let mut translator = Translator {
            builder,
            module,
            functions: &functions,
            addresses,
        };
        let result = translator.value(body);
        translator.builder.ins().return_(&[result]);
        translator.builder.seal_all_blocks();
        translator.builder.finalize(target);

        module.define_function(id, &mut context)?;
        module.clear_context(&mut context);
    }
    Ok(functions["main"])
}

fn time(label: &str, started: Instant, code: *const u8) -> i64 {
    let compiled = Instant::now();
    // SAFETY: `main` has this signature, and its module is never freed.
    let result = unsafe { std::mem::transmute::<*const u8, extern "C" fn() -> i64>(code)() };
    println!(
        "{label:<14} compiles in {:>7.2?} and runs in {:>8.2?}, giving {result}",
        compiled - started,
        compiled.elapsed()
    );
    result
}

fn main() -> Result<(), Box<dyn Error>> {
    let settings = [("opt_level", "speed"), ("enable_verifier", "false")];
    let new_jit = || {
        JITBuilder::with_flags(&settings, default_libcall_names())
            .map(JITModule::new)
            .map_err(Box::new)
    };

    let (started, mut module) = (Instant::now(), new_jit()?);
    let main = compile(&mut module)?;
    module.finalize_definitions()?;
    let expected = time("Cranelift", started, module.get_finalized_function(main));

    let (started, mut module) = (Instant::now(), OptimizingModule::new(new_jit()?));
    let main = compile(&mut module)?;
    module.finalize_definitions()?;
    assert_eq!(
        time(
            "with gatelift",
            started,
            module.get_finalized_function(main)
        ),
        expected
    );
    Ok(())
}
