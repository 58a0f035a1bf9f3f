//! CLIF as text: reading it as people save it, and writing it so that it reads back the same.

mod calls;
mod file;
mod find;
mod limits;
mod local_names;
mod nearest;
mod old_syntax;
mod output;
mod print;
mod shared_tables;
mod source;
mod tidy;

pub use calls::{Call, spell_call};
pub use file::{ClifFile, UnsupportedTarget};
pub use find::find_files;
pub use local_names::has_local_names;
pub use nearest::nearest;
pub use output::{save, write};
pub use print::print_function;
pub use shared_tables::{SHARED_TABLES, has_shared_tables, separate_tables, share_equal_tables};
pub use source::Source;
pub use tidy::without_unused_declarations;
