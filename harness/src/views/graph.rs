//! A graph with labels, and its spelling for Graphviz. Every name and label is quoted, so text from
//! the input stays text.

use std::fmt::Display;

#[derive(Default)]
pub struct Graph(pub Vec<Statement>);

pub enum Statement {
    Node {
        name: String,
        label: String,
    },
    /// It declares its ends, with their names as labels, unless a `Node` does. A dashed one has no
    /// label.
    Edge {
        from: String,
        to: String,
        label: Option<String>,
    },
    OpenCluster(String),
    CloseCluster,
}

impl Graph {
    pub fn node(&mut self, name: impl Display, label: impl Display) {
        self.0.push(Statement::Node {
            name: name.to_string(),
            label: label.to_string(),
        });
    }

    pub fn edge(&mut self, from: impl Display, to: impl Display, label: impl Display) {
        self.0.push(Statement::Edge {
            from: from.to_string(),
            to: to.to_string(),
            label: Some(label.to_string()),
        });
    }

    pub fn dashed_edge(&mut self, from: impl Display, to: impl Display) {
        self.0.push(Statement::Edge {
            from: from.to_string(),
            to: to.to_string(),
            label: None,
        });
    }

    pub fn open_cluster(&mut self, label: impl Display) {
        self.0.push(Statement::OpenCluster(label.to_string()));
    }

    pub fn close_cluster(&mut self) {
        self.0.push(Statement::CloseCluster);
    }

    pub fn to_dot(&self, title: &str) -> String {
        let line = |statement: &Statement| match statement {
            Statement::Node { name, label } => {
                format!("    {} [label={}];\n", quote(name), quote(label))
            }
            Statement::Edge { from, to, label } => {
                let look = label.as_ref().map_or("style=dashed".to_owned(), |label| {
                    format!("label={}", quote(label))
                });
                format!("    {} -> {} [{look}];\n", quote(from), quote(to))
            }
            Statement::OpenCluster(label) => {
                format!(
                    "    subgraph {} {{ label={};\n",
                    quote(&format!("cluster {label}")),
                    quote(label)
                )
            }
            Statement::CloseCluster => "    }\n".to_owned(),
        };
        format!(
            "digraph {0} {{\n    label={0};\n    node [shape=box];\n{1}}}\n",
            quote(title),
            self.0.iter().map(line).collect::<String>()
        )
    }
}

/// Graphviz reads entities even in quotes.
fn quote(text: &str) -> String {
    format!(
        "\"{}\"",
        text.replace('&', "&amp;")
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('\n', "\\n")
    )
}

#[test]
fn text_cannot_end_its_quotes() {
    assert_eq!(quote("a\"];\\\nb&lt;"), r#""a\"];\\\nb&amp;lt;""#);
}
