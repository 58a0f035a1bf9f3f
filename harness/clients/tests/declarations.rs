//! Tests what the clients' own suites leave out: the rare paths of our helper bodies, and threads.
//! `./run test` runs these in each mode.

use std::collections::HashMap;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::SeqCst};

use gatelift_clients::java::{self, Exception, Thread};
use ristretto_classfile::ClassFile;
use ristretto_jit::{Compiler, Value};
use roto::value::{List, Val};
use roto::{Runtime, library};

fn output(command: &mut Command) -> String {
    let output = command.output();
    let output = output.unwrap_or_else(|error| panic!("this needs a JDK: {command:?}: {error}"));
    assert!(output.status.success(), "{command:?} failed: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// Compiles Edges.java into `folder`.
fn edges(folder: &Path) -> ClassFile<'static> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/Edges.java");
    output(Command::new("javac").arg("-d").args([folder, &source]));
    ClassFile::from_bytes(&std::fs::read(folder.join("Edges.class")).unwrap()).unwrap()
}

#[test]
fn java_returns_and_throws_what_a_jvm_does() {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("outcomes");
    let class = edges(&folder);
    let expected = output(Command::new("java").arg("-cp").arg(folder).arg("Edges"));
    assert!(expected.contains("Exception"));

    let compiler = Compiler::new().unwrap();
    let mut functions = HashMap::new();
    for line in expected.lines() {
        let [name, index, expected] = line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("cannot read {line:?}");
        };
        let function = functions.entry(name).or_insert_with(|| {
            let method = java::find_method(&class, name).unwrap();
            compiler.compile(&class, method, &java::helpers()).unwrap()
        });
        let thread = Thread::new(&class);
        let index = Value::I32(index.parse().unwrap());
        let result = function.execute(&[index], thread.as_context()).unwrap();
        let outcome = match (thread.exception(), result) {
            (None, Some(Value::I64(answer))) => &answer.to_string(),
            (Some(Exception::IndexOutOfBounds { .. }), None) => "ArrayIndexOutOfBoundsException",
            (Some(Exception::NegativeArraySize { .. }), None) => "NegativeArraySizeException",
            (Some(Exception::NullPointer { .. }), None) => "NullPointerException",
            other => panic!("{line}: {other:?}"),
        };
        assert_eq!(outcome, expected, "{line}");
    }
}

/// Otherwise every mode could pass by being the same one.
#[test]
fn only_the_bodies_replace_the_helpers() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn nothing_pending(_thread: &Thread) -> i64 {
        CALLS.fetch_add(1, SeqCst);
        0
    }
    let mut helpers = java::helpers();
    helpers.push(("jit_pending_exception", nothing_pending as _));

    let class = edges(&Path::new(env!("CARGO_TARGET_TMPDIR")).join("calls"));
    let method = java::find_method(&class, "loop").unwrap();
    let function = Compiler::new().unwrap().compile(&class, method, &helpers);
    let thread = Thread::new(&class);
    let result = function
        .unwrap()
        .execute(&[Value::I32(4)], thread.as_context());
    assert_eq!(result.unwrap(), Some(Value::I64(2)));

    let has_bodies = std::env::var("GATELIFT").unwrap() == "attributes";
    assert_eq!(CALLS.load(SeqCst) == 0, has_bodies);
}

/// Compiles a script that is given as text.
macro_rules! compile {
    ($runtime:expr, $script:expr) => {
        match $runtime.compile(roto::load::FileTree::test_file("test.roto", $script, 0)) {
            Ok(package) => package,
            Err(report) => panic!("{report}"),
        }
    };
}

#[test]
fn roto_threads_share_a_list() {
    let script = "
        fn main(list: List[u64], n: u64) {
            let i = 0;
            while i < n {
                list.push(i);
                list.swap(0, list.len() - 1);
                i += 1;
            }
        }";
    let mut package = compile!(Runtime::new(), script);
    let main = package.get_function::<fn(List<u64>, u64)>("main").unwrap();
    let list = List::new();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| main.call(list.clone(), 20_000));
        }
    });

    let mut found = list.to_vec();
    found.sort_unstable();
    let expected: Vec<u64> = (0..20_000).flat_map(|i| [i; 4]).collect();
    assert!(found == expected);
}

/// A lost release would leave a token alive, and a lost retain would drop one early or twice.
#[test]
fn roto_drops_each_element_once() {
    static LIVE: AtomicIsize = AtomicIsize::new(0);

    #[derive(Debug, PartialEq)]
    struct Token(u64);
    impl Token {
        fn new(number: u64) -> Self {
            LIVE.fetch_add(1, SeqCst);
            Self(number)
        }
    }
    impl Clone for Token {
        fn clone(&self) -> Self {
            Self::new(self.0)
        }
    }
    impl Drop for Token {
        fn drop(&mut self) {
            LIVE.fetch_sub(1, SeqCst);
        }
    }

    let runtime = Runtime::from_lib(library! {
        #[clone] type Token = Val<Token>;
        fn token(number: u64) -> Val<Token> { Val(Token::new(number)) }
        fn live() -> u64 { LIVE.load(SeqCst) as u64 }
    });
    // The outer list has the only other reference to the row that `set` replaces.
    let script = "
        fn main(n: u64) -> u64 {
            let rows = [[token(0)]];
            let total = 0;
            let i = 0;
            while i < n {
                match rows.get(0) {
                    Some(row) => {
                        rows.set(0, [token(i)]);
                        row.push(token(i));
                        row.set(9, token(i));
                        total += live() + row.len();
                    }
                    None => {}
                }
                i += 1;
            }
            total
        }";
    let mut package = compile!(runtime.unwrap(), script);
    let main = package.get_function::<fn(u64) -> u64>("main").unwrap();
    assert_eq!(main.call(10), 10 * (3 + 2));
    assert_eq!(LIVE.load(SeqCst), 0);
}

/// `set` drops an element that has no place. The script's own reference must outlive that.
#[test]
fn roto_keeps_a_list_that_a_method_drops() {
    let script = "
        fn main() -> u64 {
            let rows = [[0]];
            let row = [1, 2];
            rows.set(9, row);
            row.len()
        }";
    let mut package = compile!(Runtime::new(), script);
    let main = package.get_function::<fn() -> u64>("main").unwrap();
    assert_eq!(main.call(), 2);
}
