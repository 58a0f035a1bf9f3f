//! The part of a function that a pass will ask about. What the rest tests is not looked at.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::Block;

use crate::analysis::control::ControlFlow;
use crate::tables::DenseSet;

pub enum Focus {
    All,
    Blocks(DenseSet<Block>),
}

impl Focus {
    /// The innermost loop of each of `places`, and all that dominates it.
    pub fn around(cfg: &ControlFlow, places: impl IntoIterator<Item = Block>) -> Self {
        let (nest, mut blocks, mut loops) =
            (cfg.loops(), DenseSet::new(cfg.size()), EntitySet::new());
        for place in places {
            let mut above = Some(place);
            while let Some(block) = above.filter(|&block| blocks.insert(block)) {
                above = cfg.dominators().parent(block);
            }
            loops.extend(nest.innermost(place));
        }
        for lp in nest.all().rev() {
            match nest.parent(lp) {
                Some(parent) if loops.contains(parent) => _ = loops.insert(lp),
                _ if loops.contains(lp) => blocks.extend(nest.blocks(lp).iter().copied()),
                _ => {}
            }
        }
        Self::Blocks(blocks)
    }

    /// In the dominator tree's preorder.
    pub fn blocks<'a>(&'a self, cfg: &'a ControlFlow) -> impl Iterator<Item = Block> + 'a {
        cfg.dominators()
            .preorder()
            .iter()
            .copied()
            .filter(move |&block| match self {
                Self::All => true,
                Self::Blocks(blocks) => blocks.contains(block),
            })
    }
}
