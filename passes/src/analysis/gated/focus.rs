//! The part of a function that a pass will ask about. What the rest tests is not looked at.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::Block;

use crate::analysis::control::ControlFlow;

pub enum Focus {
    All,
    Blocks(EntitySet<Block>),
}

impl Focus {
    /// The innermost loop of each of `places`, and all that dominates it.
    pub fn around(flow: &ControlFlow, places: impl IntoIterator<Item = Block>) -> Self {
        let (nest, mut blocks, mut loops) =
            (flow.loops(), EntitySet::with_capacity(flow.size()), EntitySet::new());
        for place in places {
            let mut above = Some(place);
            while let Some(block) = above.filter(|&block| blocks.insert(block)) {
                above = flow.dominators().parent(block);
            }
            loops.extend(nest.innermost(place));
        }
        for cycle in nest.all().rev() {
            match nest.parent(cycle) {
                Some(parent) if loops.contains(parent) => _ = loops.insert(cycle),
                _ if loops.contains(cycle) => blocks.extend(nest.blocks(cycle).iter().copied()),
                _ => {}
            }
        }
        Self::Blocks(blocks)
    }

    /// In the dominator tree's preorder.
    pub fn blocks<'a>(&'a self, flow: &'a ControlFlow) -> impl Iterator<Item = Block> + 'a {
        flow.dominators().preorder().iter().copied().filter(move |&block| match self {
            Self::All => true,
            Self::Blocks(blocks) => blocks.contains(block),
        })
    }
}
