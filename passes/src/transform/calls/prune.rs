//! Dead function elimination: removes the functions that nothing visible reaches.
//!
//! ```text
//! exported %main: call %used          exported %main: call %used
//! private  %used                  →   private  %used
//! private  %unused: call %used
//! ```
//!
//! Only a name can lead to a function that is not visible, so one whose name no remaining
//! instruction mentions can never run. A function whose address is taken stays.

use cranelift_codegen::entity::EntitySet;

use crate::program::{CallGraph, FuncId};
use crate::transform::{RemarkKind, RewriteLog};

pub fn run(program: &mut CallGraph, log: &mut RewriteLog) {
    let unreached = unreached_functions(program);
    // They may call each other, so none can go alone.
    if unreached.is_empty() || !log.spend() {
        return;
    }
    log.count("functions removed", unreached.len() as u64);
    for id in unreached {
        let body = program.remove(id);
        log.remark(&body, None, RemarkKind::Applied, |_| {
            "nothing visible reaches this function".to_owned()
        });
    }
}

fn unreached_functions(program: &CallGraph) -> Vec<FuncId> {
    let roots = program
        .members
        .keys()
        .filter(|&id| program.members[id].is_visible);
    let mut reached = EntitySet::new();
    reached.extend(program.postorder(roots));
    program
        .bodies()
        .map(|(id, _)| id)
        .filter(|&id| !reached.contains(id))
        .collect()
}
