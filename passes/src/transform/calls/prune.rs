//! Removes the functions that nothing visible reaches.
//!
//! Only a name can lead to a function that is not visible, so one whose name no remaining
//! instruction mentions can never run.

use cranelift_codegen::entity::EntitySet;

use crate::program::CallGraph;
use crate::transform::{RemarkKind, RewriteLog};

pub fn run(program: &mut CallGraph, log: &mut RewriteLog) {
    let roots = program
        .members
        .iter()
        .filter(|(_, member)| member.is_visible)
        .map(|(id, _)| id);
    let mut reached = EntitySet::new();
    reached.extend(program.postorder(roots));
    let unreached: Vec<_> = program
        .bodies()
        .map(|(id, _)| id)
        .filter(|&id| !reached.contains(id))
        .collect();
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
