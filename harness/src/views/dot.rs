//! Graphviz's language. Every name and label is quoted, so text from the input stays text.

use std::fmt::{Display, Write};

#[derive(Default)]
pub struct Graph {
    statements: String,
}

impl Graph {
    pub fn node(&mut self, name: impl Display, label: impl Display) {
        _ = writeln!(self.statements, "    {} [label={}];", quote(name), quote(label));
    }

    pub fn edge(&mut self, from: impl Display, to: impl Display, label: impl Display) {
        _ = writeln!(self.statements, "    {} -> {} [label={}];", quote(from), quote(to), quote(label));
    }

    pub fn dashed_edge(&mut self, from: impl Display, to: impl Display) {
        _ = writeln!(self.statements, "    {} -> {} [style=dashed];", quote(from), quote(to));
    }

    pub fn open_cluster(&mut self, label: impl Display) {
        let name = quote(format_args!("cluster {label}"));
        _ = writeln!(self.statements, "    subgraph {name} {{ label={};", quote(label));
    }

    pub fn close_cluster(&mut self) {
        self.statements += "    }\n";
    }

    pub fn render(&self, title: &str) -> String {
        format!(
            "digraph {0} {{\n    label={0};\n    node [shape=box];\n{1}}}\n",
            quote(title),
            self.statements
        )
    }
}

fn quote(text: impl Display) -> String {
    format!("\"{}\"", text.to_string().replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}

#[test]
fn text_cannot_end_its_quotes() {
    assert_eq!(quote("a\"];\\\nb"), r#""a\"];\\\nb""#);
}
