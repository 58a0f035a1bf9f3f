//! CLIF as text: reading it as people save it, and writing it so that it reads back the same.

mod calls;
mod file;
mod limits;
mod old_syntax;
mod output;
mod print;
mod source;

pub use calls::Call;
pub use file::{ClifFile, UnsupportedTarget};
pub use output::write;
pub use print::{print_function, spell};
pub use source::Source;
