//! Nodes as text, for people: `γ(v0 slt v1, (v1 - v0) × 4, 0)`.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Opcode, Value};

use super::{Graph, Kind, Node};

/// Terms that are nested deeper than this are shown as an ellipsis.
const MAX_DEPTH: u32 = 5;

impl Graph {
    /// `name` gives the value to print for a node, if there is one.
    pub fn format(&self, node: Node, name: &dyn Fn(Node) -> Option<Value>) -> String {
        let printer = Printer { graph: self, name };
        printer.print(node, MAX_DEPTH).bare()
    }
}

struct Printer<'a> {
    graph: &'a Graph,
    name: &'a dyn Fn(Node) -> Option<Value>,
}

enum Text {
    Atomic(String),
    /// Needs parentheses as an operand of another infix operator.
    Infix(String),
}

impl Text {
    fn bare(self) -> String {
        let (Self::Atomic(text) | Self::Infix(text)) = self;
        text
    }

    fn as_operand(&self) -> String {
        match self {
            Self::Atomic(text) => text.clone(),
            Self::Infix(text) => format!("({text})"),
        }
    }
}

impl Printer<'_> {
    fn print(&self, node: Node, depth_left: u32) -> Text {
        let kind = self.graph[node].kind;
        if let Kind::Constant(constant) = kind {
            return Text::Atomic(constant.to_string());
        }
        if let Some(value) = (self.name)(node) {
            return Text::Atomic(value.to_string());
        }
        if let Kind::Opaque(value) = kind {
            return Text::Atomic(value.to_string());
        }
        match depth_left.checked_sub(1) {
            Some(depth_left) => self.print_term(node, depth_left),
            None => Text::Atomic("…".to_owned()),
        }
    }

    fn print_term(&self, node: Node, depth_left: u32) -> Text {
        if let Some((base, offset)) = self.graph.as_offset(node)
            && offset.signed() < 0
        {
            let base = self.print(base, depth_left).as_operand();
            return Text::Infix(format!("{base} - {}", offset.signed().unsigned_abs()));
        }
        let infix = |operator: &str| self.infix(operator, node, depth_left);
        let call = |function: &str| self.call(function, node, depth_left);
        match self.graph[node].kind {
            Kind::Operation(data, 0) => match data.opcode() {
                Opcode::Iadd => infix("+"),
                Opcode::Isub => infix("-"),
                Opcode::Imul => infix("×"),
                Opcode::StackAddr => {
                    let slot = data.stack_slot().map(|slot| slot.to_string());
                    Text::Atomic(slot.unwrap_or_default())
                }
                opcode => call(&opcode.to_string()),
            },
            Kind::Test(IntCC::Equal) => infix("="),
            Kind::Test(cond) => infix(&cond.to_string()),
            Kind::Gamma | Kind::Branch { .. } => call("γ"),
            Kind::Eta(_) => call("η"),
            _ => Text::Atomic("?".to_owned()),
        }
    }

    fn infix(&self, operator: &str, node: Node, depth_left: u32) -> Text {
        let operands = &self.graph[node].operands;
        let lhs = self.print(operands[0], depth_left).as_operand();
        let rhs = self.print(operands[1], depth_left).as_operand();
        Text::Infix(format!("{lhs} {operator} {rhs}"))
    }

    fn call(&self, function: &str, node: Node, depth_left: u32) -> Text {
        let print = |&operand: &Node| self.print(operand, depth_left).bare();
        let arguments: Vec<_> = self.graph[node].operands.iter().map(print).collect();
        Text::Atomic(format!("{function}({})", arguments.join(", ")))
    }
}
