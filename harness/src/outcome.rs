//! How a call ends.

use std::fmt;

use cranelift_codegen::data_value::{DataValue, DisplayDataValues};
use cranelift_codegen::ir::{SourceLoc, TrapCode};

#[derive(Clone, Debug)]
pub enum Outcome {
    Returned(Vec<DataValue>),
    Trapped(TrapCode, SourceLoc),
    /// Nothing caught this exception.
    Threw {
        tag: u32,
        payload: [u64; 2],
    },
    /// A simulated function has ended the program.
    Halted,
    RanOutOfTime,
    RanOutOfStack,
    /// It did something that CLIF gives no meaning, such as a fault in a `notrap` access.
    Crashed(String),
}

impl PartialEq for Outcome {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Returned(these), Self::Returned(those)) => {
                these.len() == those.len() && these.iter().zip(those).all(|(a, b)| a.bitwise_eq(b))
            }
            _ => self.to_string() == other.to_string(),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Returned(values) if values.is_empty() => f.write_str("[]"),
            Self::Returned(values) => DisplayDataValues(values).fmt(f),
            Self::Trapped(code, location) if location.is_default() => write!(f, "trap {code}"),
            Self::Trapped(code, location) => write!(f, "trap {code} at {location}"),
            Self::Threw {
                tag,
                payload: [first, second],
            } => {
                write!(f, "uncaught tag{tag}({first}, {second})")
            }
            Self::Halted => f.write_str("exit"),
            Self::RanOutOfTime => f.write_str("no end"),
            Self::RanOutOfStack => f.write_str("stack overflow"),
            Self::Crashed(cause) => write!(f, "crash: {cause}"),
        }
    }
}
