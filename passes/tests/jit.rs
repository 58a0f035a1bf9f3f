//! What a JIT tells gatelift, and what it is told, through a real module.
#![cfg(feature = "jit")]

use std::sync::atomic::{AtomicU64, Ordering};

use cranelift_codegen::Context;
use cranelift_codegen::ir::{Function, SourceLoc, UserFuncName};
use cranelift_jit::JITBuilder;
use cranelift_module::{DataDescription, DataId, FuncId, Linkage, Module, default_libcall_names};
use gatelift::{Attributes, Error, JITModule, Level, Library, Memory, Optimizer, Returns, Symbol};

fn builder() -> JITBuilder {
    let mut builder = JITBuilder::with_flags(&[("opt_level", "speed")], default_libcall_names());
    let symbols = [
        ("triple", triple as *const u8),
        ("negate", negate as *const u8),
    ];
    builder.as_mut().unwrap().symbols(symbols);
    builder.unwrap()
}

extern "C" fn triple(x: i64) -> i64 {
    3 * x
}

extern "C" fn negate(x: i64) -> i64 {
    -x
}

/// Parses one function, with the host's calling convention throughout.
fn parse(text: &str) -> Function {
    let convention = JITModule::new(builder()).isa().default_call_conv();
    let mut func = cranelift_reader::parse_functions(text).unwrap().remove(0);
    func.signature.call_conv = convention;
    for signature in func.dfg.signatures.values_mut() {
        signature.call_conv = convention;
    }
    func
}

/// Every function here takes an `i64` and returns one.
fn declare(module: &mut JITModule, name: &str, linkage: Linkage) -> FuncId {
    let signature = parse(IDENTITY).signature.clone();
    module.declare_function(name, linkage, &signature).unwrap()
}

/// Defines `text` as `name`, and returns its id and the text of what was compiled.
fn define(module: &mut JITModule, name: &str, text: &str) -> (FuncId, String) {
    let id = declare(module, name, Linkage::Export);
    let mut context = Context::for_function(parse(text));
    module.define_function(id, &mut context).unwrap();
    (id, context.func.to_string())
}

fn call(module: &mut JITModule, id: FuncId, argument: i64) -> i64 {
    module.finalize_definitions().unwrap();
    let code = module.get_finalized_function(id);
    // SAFETY: `declare` has given it this signature.
    unsafe { std::mem::transmute::<*const u8, extern "C" fn(i64) -> i64>(code)(argument) }
}

fn count_calls(text: &str) -> usize {
    text.matches("call fn").count() + text.matches("call_indirect").count()
}

const IDENTITY: &str = "function u0:0(i64) -> i64 { block0(v0: i64): return v0 }";

/// Adds two calls of the module's first function.
const TWICE: &str = "function u0:0(i64) -> i64 {
    fn0 = u0:0(i64) -> i64
block0(v0: i64):
    @0010 v1 = call fn0(v0)
    @0020 v2 = call fn0(v0)
    v3 = iadd v1, v2
    return v3
}";

#[test]
fn attributes_attach_to_a_name_an_id_or_an_address() {
    let address = triple as *const u8 as u64;
    let by_address = format!(
        "function u0:0(i64) -> i64 {{
            sig0 = (i64) -> i64
        block0(v0: i64):
            v4 = iconst.i64 {address:#x}
            v1 = call_indirect sig0, v4(v0)
            v2 = call_indirect sig0, v4(v0)
            v3 = iadd v1, v2
            return v3
        }}"
    );
    let cases = [
        (Symbol::from("triple"), TWICE, 1),
        (FuncId::from_u32(0).into(), TWICE, 1),
        (Symbol::Address(address), &*by_address, 1),
        (Symbol::from("negate"), TWICE, 2),
        (DataId::from_u32(0).into(), TWICE, 2),
        (Symbol::Address(address + 1), &*by_address, 2),
    ];
    for (symbol, text, calls) in cases {
        let mut module = JITModule::new(builder());
        declare(&mut module, "triple", Linkage::Import);
        module
            .attributes_mut()
            .function(symbol.clone())
            .memory(Memory::None);
        let (id, compiled) = define(&mut module, "twice", text);
        assert_eq!(count_calls(&compiled), calls, "{symbol}");
        assert_eq!(call(&mut module, id, 7), 42);
    }
}

/// Defines a data object, which is `u1:0` if it is the first.
fn define_data(module: &mut JITModule, linkage: Linkage, writable: bool, data: &DataDescription) {
    let id = module
        .declare_data("data", linkage, writable, false)
        .unwrap();
    module.define_data(id, data).unwrap();
}

const DIVIDE: &str = "function u0:0(i64) -> i64 {
    gv0 = symbol u1:0
block0(v0: i64):
    v1 = symbol_value.i64 gv0
    v2 = load.i64 v1
    v3 = urem v0, v2
    return v3
}";

fn sixty_four() -> DataDescription {
    let mut data = DataDescription::new();
    data.define(64u64.to_ne_bytes().into());
    data
}

#[test]
fn only_final_data_that_is_not_writable_is_constant() {
    let cases = [
        (Linkage::Local, false, true),
        (Linkage::Export, false, true),
        (Linkage::Local, true, false),
        (Linkage::Preemptible, false, false),
    ];
    for (linkage, writable, folds) in cases {
        let mut module = JITModule::new(builder());
        define_data(&mut module, linkage, writable, &sixty_four());
        let (id, compiled) = define(&mut module, "divide", DIVIDE);
        assert_eq!(!compiled.contains("load"), folds, "{linkage:?} {writable}");
        assert_eq!(call(&mut module, id, 200), 8);
    }
}

#[test]
fn data_that_becomes_preemptible_is_no_longer_constant() {
    let mut module = JITModule::new(builder());
    define_data(&mut module, Linkage::Local, false, &sixty_four());
    module
        .declare_data("data", Linkage::Preemptible, false, false)
        .unwrap();
    assert!(define(&mut module, "divide", DIVIDE).1.contains("load"));
}

#[test]
fn a_call_through_a_constant_table_is_inlined() {
    let mut module = JITModule::new(builder());
    let negate = declare(&mut module, "negate", Linkage::Import);
    let (identity, _) = define(&mut module, "identity", IDENTITY);
    let mut table = DataDescription::new();
    table.define([0; 16].into());
    for (offset, id) in [(0, negate), (8, identity)] {
        let callee = module.declare_func_in_data(id, &mut table);
        table.write_function_addr(offset, callee);
    }
    define_data(&mut module, Linkage::Local, false, &table);

    let text = "function u0:0(i64) -> i64 {
        gv0 = symbol u1:0
        sig0 = (i64) -> i64
    block0(v0: i64):
        v1 = symbol_value.i64 gv0
        v2 = load.i64 v1
        v3 = load.i64 v1+8
        v4 = call_indirect sig0, v2(v0)
        v5 = call_indirect sig0, v3(v4)
        return v5
    }";
    let (id, compiled) = define(&mut module, "dispatch", text);
    assert!(
        !compiled.contains("load") && !compiled.contains("call_indirect"),
        "{compiled}"
    );
    assert_eq!(count_calls(&compiled), 1);
    assert_eq!(call(&mut module, id, 5), -5);
}

#[test]
fn a_range_of_the_hosts_memory_is_constant_only_within_its_bounds() {
    static CELLS: [AtomicU64; 2] = [AtomicU64::new(64), AtomicU64::new(0)];
    let address = CELLS.as_ptr() as u64;
    let mut module = JITModule::new(builder());
    module
        .attributes_mut()
        .data(Symbol::Address(address))
        .bytes(64u64.to_ne_bytes());
    let text = format!(
        "function u0:0(i64) -> i64 {{
        block0(v0: i64):
            v1 = iconst.i64 {address:#x}
            v2 = load.i64 v1
            v3 = load.i64 v1+8
            v4 = iadd v2, v3
            return v4
        }}"
    );
    let (id, compiled) = define(&mut module, "sum", &text);
    assert_eq!(compiled.matches("load").count(), 1);
    CELLS[1].store(5, Ordering::Relaxed);
    assert_eq!(call(&mut module, id, 0), 69);
}

/// `triple`, which leaves negative numbers to the helper, and uses one that no module declares.
const TRIPLE_BODY: &str = "function %triple(i64) -> i64 {
    fn0 = %triple(i64) -> i64
    fn1 = %negate(i64) -> i64
block0(v0: i64):
    v1 = iconst.i64 0
    v2 = icmp slt v0, v1
    brif v2, block2, block1
block1:
    v3 = iadd v0, v0
    v4 = iadd v3, v0
    return v4
block2:
    v5 = call fn1(v0)
    v6 = call fn0(v0)
    v7 = iadd v5, v0
    v8 = iadd v6, v7
    return v8
}";

fn with_triple_body() -> Optimizer {
    let module = JITModule::new(builder());
    let library = Library::new([parse(TRIPLE_BODY)], &Optimizer::new(), module.isa()).unwrap();
    let mut attributes = Attributes::new();
    attributes.library(&library);
    Optimizer::new().attributes(attributes).inlined_calls(true)
}

#[test]
fn one_library_serves_many_modules_and_threads() {
    let optimizer = with_triple_body();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let mut module = JITModule::with_optimizer(builder(), optimizer.clone());
                declare(&mut module, "triple", Linkage::Import);
                let (id, _) = define(&mut module, "twice", TWICE);
                // The slow paths stay calls.
                assert_eq!(module.report().inlined_calls().len(), 2);
                assert_eq!(module.report().warnings(), [""; 0]);
                assert_eq!(call(&mut module, id, 7), 42);
                assert_eq!(call(&mut module, id, -7), -42);
                // SAFETY: its code is not used again.
                unsafe { module.free_memory() };
            });
        }
    });
}

#[test]
fn a_definition_wins_over_a_body_for_its_name() {
    let mut module = JITModule::with_optimizer(builder(), with_triple_body());
    define(&mut module, "triple", IDENTITY);
    let (id, _) = define(&mut module, "twice", TWICE);
    assert_eq!(call(&mut module, id, 7), 14);

    // So does one that comes later, or that another may replace.
    for linkage in [Linkage::Local, Linkage::Preemptible] {
        let mut module = JITModule::with_optimizer(builder(), with_triple_body());
        let triple = declare(&mut module, "triple", linkage);
        let (id, _) = define(&mut module, "twice", TWICE);
        let mut context = Context::for_function(parse(IDENTITY));
        module.define_function(triple, &mut context).unwrap();
        assert_eq!(call(&mut module, id, 7), 14);
    }
}

#[test]
fn what_the_embedder_says_of_data_outlasts_what_is_learned() {
    let mut module = JITModule::new(builder());
    define_data(&mut module, Linkage::Local, false, &sixty_four());
    module
        .attributes_mut()
        .data(DataId::from_u32(0))
        .bytes(64u64.to_ne_bytes());
    module.forget_definitions();
    assert!(!define(&mut module, "divide", DIVIDE).1.contains("load"));
}

#[test]
fn a_library_refuses_two_bodies_of_one_name() {
    let module = JITModule::new(builder());
    let bodies = [parse(TRIPLE_BODY), parse(TRIPLE_BODY)];
    let error = Library::new(bodies, &Optimizer::new(), module.isa()).unwrap_err();
    assert!(matches!(error, Error::UnusableBody { .. }));
    assert!(
        error
            .to_string()
            .starts_with("%triple cannot stand for an import")
    );
}

#[test]
fn remarks_and_inlined_calls_use_the_modules_names_and_ids() {
    let optimizer = Optimizer::new().remarks(true).inlined_calls(true);
    let mut module = JITModule::with_optimizer(builder(), optimizer);
    let (identity, _) = define(&mut module, "identity", IDENTITY);
    let (twice, _) = define(&mut module, "twice", TWICE);

    let report = module.take_report();
    assert!(module.report().remarks().is_empty());
    let remarks: Vec<_> = report.remarks().iter().map(ToString::to_string).collect();
    assert!(
        remarks.contains(&"%twice block0 @0010: inline: inlined %identity".to_owned()),
        "{remarks:?}"
    );
    assert_eq!(report.remarks()[0].function, UserFuncName::default());

    let mut locations = Vec::new();
    for inlined in report.inlined_calls() {
        assert_eq!(
            (&inlined.caller, &inlined.callee),
            (&twice.into(), &identity.into())
        );
        locations.push(inlined.location);
    }
    locations.sort_by_key(|location| location.bits());
    assert_eq!(locations, [0x10, 0x20].map(SourceLoc::new));
}

#[test]
fn each_function_may_have_its_own_level() {
    for is_whole in [false, true] {
        let mut module = JITModule::with_optimizer(builder(), Optimizer::new().inlined_calls(true));
        if is_whole {
            module = module.whole_program();
        }
        define(&mut module, "identity", IDENTITY);
        let plain = declare(&mut module, "plain", Linkage::Export);
        module.set_level(plain, Level::O0);
        define(&mut module, "plain", TWICE);
        let hot = declare(&mut module, "hot", Linkage::Export);
        module.set_level(hot, Level::O2);
        define(&mut module, "hot", TWICE);

        assert_eq!(call(&mut module, plain, 4), 8);
        assert_eq!(call(&mut module, hot, 4), 8);
        let callers: Vec<_> = module
            .report()
            .inlined_calls()
            .iter()
            .map(|call| &call.caller)
            .collect();
        assert_eq!(callers, [&hot.into(); 2]);
    }
}

#[test]
fn a_module_can_forget_its_definitions_and_keep_its_attributes() {
    let mut module = JITModule::new(builder());
    define(&mut module, "identity", IDENTITY);
    define_data(&mut module, Linkage::Local, false, &sixty_four());
    module.forget_definitions();
    assert_eq!(count_calls(&define(&mut module, "first", TWICE).1), 2);
    assert!(define(&mut module, "divide", DIVIDE).1.contains("load"));

    module
        .attributes_mut()
        .function("identity")
        .memory(Memory::None);
    module.forget_definitions();
    let (id, compiled) = define(&mut module, "second", TWICE);
    assert_eq!(count_calls(&compiled), 1);
    assert_eq!(call(&mut module, id, 4), 8);
}

#[test]
fn a_full_module_keeps_what_is_in_use() {
    let mut module = JITModule::new(builder());
    module.set_memory_limit(20_000);
    define(&mut module, "identity", IDENTITY);
    define(&mut module, "unused", IDENTITY);
    for number in 0..100 {
        assert_eq!(
            count_calls(&define(&mut module, &format!("f{number}"), TWICE).1),
            0
        );
    }
    let (id, compiled) = define(
        &mut module,
        "last",
        &TWICE.replace("fn0 = u0:0", "fn0 = u0:1"),
    );
    assert_eq!(count_calls(&compiled), 2);
    assert_eq!(call(&mut module, id, 4), 8);
}

#[test]
fn the_report_warns_once_of_an_unoptimised_back_end() {
    let mut module = JITModule::new(JITBuilder::new(default_libcall_names()).unwrap());
    define(&mut module, "identity", IDENTITY);
    define(&mut module, "twice", TWICE);
    let [warning] = module.report().warnings() else {
        panic!("{:?}", module.report());
    };
    assert!(warning.contains("`opt_level` is `none`"));
}

#[test]
fn the_report_warns_of_an_attribute_that_does_not_fit() {
    let mut module = JITModule::new(builder());
    declare(&mut module, "triple", Linkage::Import);
    let triple = module.attributes_mut().function("triple");
    triple.memory(Memory::ReadsArguments).pointers([3]);
    assert_eq!(count_calls(&define(&mut module, "twice", TWICE).1), 2);
    let [warning] = module.report().warnings() else {
        panic!("{:?}", module.report());
    };
    assert!(
        warning.contains("%triple") && warning.contains("are ignored"),
        "{warning}"
    );
}

#[test]
fn recorded_input_has_the_modules_names_and_attributes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("input.clif");
    let mut module = JITModule::new(builder());
    module.record_input(&path).unwrap();
    declare(&mut module, "triple", Linkage::Import);
    let triple = module.attributes_mut().function("triple");
    triple.memory(Memory::None).returns(Returns::Always);
    module.attributes_mut().function("unused").cold();
    define_data(&mut module, Linkage::Local, false, &sixty_four());
    define(&mut module, "my::twice", TWICE);
    define(&mut module, "my__twice", DIVIDE);
    define(&mut module, "Memcpy", IDENTITY);

    let text = std::fs::read_to_string(&path).unwrap();
    let file = cranelift_reader::parse_test(&text, Default::default()).unwrap();
    let names: Vec<_> = file
        .functions
        .iter()
        .map(|(func, _)| func.name.to_string())
        .collect();
    assert_eq!(names, ["%my__twice", "%my__twice_3", "%Memcpy_4"]);
    assert_eq!(count_calls(&text), 2);
    let lines = [
        "set opt_level=speed",
        ";;! [functions.\"%triple\"]\n;;! memory = \"none\"\n;;! returns = \"always\"",
        ";;! [data.\"%data\"]\n;;! bytes = \"",
        "= symbol %data",
    ];
    for line in lines {
        assert!(text.contains(line), "{line} in {text}");
    }
    assert!(!text.contains("unused"));
    assert!(
        module
            .record_input(folder.path().join("no/such/folder"))
            .is_err()
    );
}
