//! Holds the library's modules to the direction of their imports.
//!
//! ```text
//! pipeline → transform → analysis and program → presburger and clif
//! ```
//!
//! No family of passes imports another, and `transform::edit` imports none.

use std::path::Path;

use syn::visit::{self, Visit};
use syn::{ItemMod, ItemUse, Macro, UseTree};

/// These import nothing of the crate, and anyone may use them.
const LEAVES: [&str; 4] = ["links", "multimap", "parallel", "tables"];
const FAMILIES: [&str; 7] = [
    "backend", "calls", "loops", "memory", "nests", "scalar", "vector",
];

/// The other top-level modules that `module` may import. `None` if it is above all the layers.
fn allowed_imports(module: &str) -> Option<&'static [&'static str]> {
    Some(match module {
        "pipeline" => &[
            "error",
            "transform",
            "analysis",
            "program",
            "presburger",
            "clif",
        ],
        "transform" => &["analysis", "program", "presburger", "clif"],
        "analysis" | "program" => &["analysis", "program", "presburger", "clif"],
        "presburger" | "clif" => &[],
        leaf if LEAVES.contains(&leaf) => &[],
        _ => return None,
    })
}

/// Whether `module` may name `path`, which starts with `crate` or with another crate's name.
fn is_allowed(module: &[&str], path: &[&str]) -> bool {
    match (module, path) {
        (["presburger", ..], [other, ..]) if other.starts_with("cranelift") => false,
        // Through the whole of `transform`, a pass could name any family unseen.
        (["transform", _, ..], ["crate", "transform"] | ["crate", "transform", "*"]) => false,
        (["transform", own, ..], ["crate", "transform", other, ..]) => {
            let is_restricted = *own == "edit" || FAMILIES.contains(own);
            !is_restricted || own == other || !FAMILIES.contains(other)
        }
        ([own, ..], ["crate", rest @ ..]) => {
            let Some(allowed) = allowed_imports(own) else {
                return true;
            };
            let Some(other) = rest.first() else {
                return false;
            };
            let is_leaf = LEAVES.contains(other) && !LEAVES.contains(own);
            // `testing` exists only in tests.
            own == other || allowed.contains(other) || is_leaf || *other == "testing"
        }
        _ => true,
    }
}

struct Checker {
    /// The path of the module that is being read, without `crate`.
    module: Vec<String>,
    paths_seen: usize,
    violations: Vec<String>,
}

impl Checker {
    fn check(&mut self, written: &[String]) {
        let module: Vec<&str> = self.module.iter().map(String::as_str).collect();
        let mut path = Vec::new();
        if matches!(written[0].as_str(), "self" | "super") {
            path.push("crate");
            path.extend(&module);
        }
        for segment in written {
            match segment.as_str() {
                "self" => {}
                "super" => path.truncate(path.len() - 1),
                name => path.push(name),
            }
        }
        self.paths_seen += usize::from(path.first() == Some(&"crate"));
        if !is_allowed(&module, &path) {
            self.violations
                .push(format!("{} names {}", module.join("::"), path.join("::")));
        }
    }

    fn check_tree(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |last: String| [prefix, &[last]].concat();
        match tree {
            UseTree::Path(path) => self.check_tree(&with(path.ident.to_string()), &path.tree),
            UseTree::Name(name) => self.check(&with(name.ident.to_string())),
            UseTree::Rename(rename) => self.check(&with(rename.ident.to_string())),
            UseTree::Glob(_) => self.check(&with("*".to_owned())),
            UseTree::Group(group) => {
                for item in &group.items {
                    self.check_tree(prefix, item);
                }
            }
        }
    }
}

impl Visit<'_> for Checker {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.check_tree(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        // A single name is a local one, or the `crate` of `pub(crate)`.
        if path.segments.len() > 1 {
            let segments = path.segments.iter();
            self.check(
                &segments
                    .map(|segment| segment.ident.to_string())
                    .collect::<Vec<_>>(),
            );
        }
        visit::visit_path(self, path);
    }

    fn visit_item_mod(&mut self, item: &ItemMod) {
        self.module.push(item.ident.to_string());
        visit::visit_item_mod(self, item);
        self.module.pop();
    }

    /// The arguments of a macro have no grammar, so their paths are picked out of the text.
    fn visit_macro(&mut self, call: &Macro) {
        let text = call.tokens.to_string().replace(" :: ", "::");
        for word in text.split(|c: char| !c.is_alphanumeric() && !matches!(c, '_' | ':')) {
            let names = word.split("::").filter(|name| !name.is_empty());
            let path: Vec<_> = names.map(str::to_owned).collect();
            if path.len() > 1 {
                self.check(&path);
            }
        }
        visit::visit_macro(self, call);
    }
}

/// Checks the source of `file`, which is a path within `src`.
fn check_source(file: &Path, source: &str) -> Checker {
    let names = file.with_extension("");
    let names = names.iter().map(|name| name.to_str().unwrap().to_owned());
    let mut checker = Checker {
        module: names
            .filter(|name| name != "mod" && name != "lib")
            .collect(),
        paths_seen: 0,
        violations: Vec::new(),
    };
    match syn::parse_file(source) {
        Ok(syntax) => checker.visit_file(&syntax),
        Err(error) => panic!("{}: {error}", file.display()),
    }
    checker
}

#[test]
fn imports_point_one_way() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut pending = vec![root.clone()];
    let mut paths_seen = 0;
    let mut violations = Vec::new();
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let source = std::fs::read_to_string(&path).unwrap();
            let checker = check_source(path.strip_prefix(&root).unwrap(), &source);
            paths_seen += checker.paths_seen;
            violations.extend(checker.violations);
        }
    }
    assert!(violations.is_empty(), "{violations:#?}");
    assert!(paths_seen > 1000, "only {paths_seen} paths were seen");
}

#[test]
fn every_family_is_listed() {
    let transform = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/transform");
    for entry in transform.read_dir().unwrap() {
        let entry = entry.unwrap();
        let name = entry.file_name().into_string().unwrap();
        let is_family = entry.path().is_dir() && name != "edit";
        assert!(!is_family || FAMILIES.contains(&name.as_str()), "{name}");
    }
}

#[test]
fn a_wrong_import_is_found_however_it_is_written() {
    for (file, source) in [
        ("analysis/cache.rs", "use crate::transform::Editor;"),
        (
            "analysis/cache.rs",
            "use crate::{clif::{self, edges}, transform::{Editor as E}};",
        ),
        (
            "analysis/cache.rs",
            "fn f(_: Vec<crate::pipeline::Pass>) {}",
        ),
        (
            "analysis/cache.rs",
            "fn f() { assert!(crate::transform::g()); }",
        ),
        ("analysis/cache.rs", "use crate::Optimizer;"),
        ("analysis/mod.rs", "fn f() { super::transform::g() }"),
        ("analysis/mod.rs", "mod inner { use super::super::*; }"),
        ("clif/edges.rs", "use crate::program::Scope;"),
        ("clif/edges.rs", "use crate::presburger::Affine;"),
        ("presburger/set.rs", "use crate::clif;"),
        (
            "presburger/set.rs",
            "fn f(_: cranelift_codegen::ir::Value) {}",
        ),
        ("multimap.rs", "use crate::clif;"),
        ("transform/scalar/gvn.rs", "use crate::pipeline::Pass;"),
        ("transform/scalar/gvn.rs", "use super::super::loops::hoist;"),
        (
            "transform/scalar/gvn.rs",
            "use crate::transform::{self, Editor};",
        ),
        ("transform/edit/editor.rs", "use crate::transform::scalar;"),
        ("pipeline/mod.rs", "use crate::optimizer::Optimizer;"),
    ] {
        let violations = check_source(Path::new(file), source).violations;
        assert_eq!(violations.len(), 1, "{file}: {source}: {violations:?}");
    }
}

#[test]
fn a_right_import_is_accepted() {
    for (file, source) in [
        (
            "analysis/cache.rs",
            "use crate::{program::Scope, multimap::Multimap};",
        ),
        ("analysis/mod.rs", "pub(crate) mod inner { use super::*; }"),
        (
            "transform/scalar/gvn.rs",
            "use super::{thread, super::edit::ssa};",
        ),
        (
            "pipeline/table.rs",
            "use crate::transform::{loops, scalar};",
        ),
    ] {
        let violations = check_source(Path::new(file), source).violations;
        assert!(violations.is_empty(), "{file}: {source}: {violations:?}");
    }
}
