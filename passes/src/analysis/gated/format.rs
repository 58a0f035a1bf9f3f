//! Nodes as text, for people.

use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::{Opcode, Value};

use super::{Graph, Kind, Node};

const DEEPEST: u32 = 5;

impl Graph {
    /// `name` gives the value to print for a node, if there is one.
    pub fn format(&self, node: Node, name: &dyn Fn(Node) -> Option<Value>) -> String {
        self.format_within(node, name, DEEPEST, false)
    }

    fn format_within(
        &self,
        node: Node,
        name: &dyn Fn(Node) -> Option<Value>,
        depth: u32,
        is_operand: bool,
    ) -> String {
        let term = &self[node];
        let part = |position: usize, is_operand| {
            self.format_within(term.operands[position], name, depth - 1, is_operand)
        };
        let infix = |text: String| {
            if is_operand {
                format!("({text})")
            } else {
                text
            }
        };
        let call = |head: &str| {
            format!(
                "{head}({})",
                (0..term.operands.len())
                    .map(|position| part(position, false))
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        };
        match term.kind {
            Kind::Constant(constant) => constant.to_string(),
            _ if let Some(value) = name(node) => value.to_string(),
            Kind::Opaque(value) => value.to_string(),
            _ if depth == 0 => "…".to_owned(),
            _ if let Some((_, offset)) = self
                .as_offset(node)
                .filter(|(_, offset)| offset.signed() < 0) =>
            {
                infix(format!(
                    "{} - {}",
                    part(0, true),
                    offset.signed().unsigned_abs()
                ))
            }
            Kind::Operation(data, 0) => match data.opcode() {
                Opcode::Iadd => infix(format!("{} + {}", part(0, true), part(1, true))),
                Opcode::Isub => infix(format!("{} - {}", part(0, true), part(1, true))),
                Opcode::Imul => infix(format!("{} × {}", part(0, true), part(1, true))),
                Opcode::StackAddr => data
                    .stack_slot()
                    .map(|slot| slot.to_string())
                    .unwrap_or_default(),
                opcode => call(&opcode.to_string()),
            },
            Kind::Test(IntCC::Equal) => infix(format!("{} = {}", part(0, true), part(1, true))),
            Kind::Test(cond) => infix(format!("{} {cond} {}", part(0, true), part(1, true))),
            Kind::Gamma | Kind::Branch { .. } => call("γ"),
            Kind::Eta(_) => call("η"),
            _ => "?".to_owned(),
        }
    }
}
