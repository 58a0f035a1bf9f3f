//! The part of a function that a pass will ask about. What the rest tests is not looked at.
//!
//! For a question about one of ten loops in a row, the focus is that loop and the blocks that
//! dominate it. Only their branches and checks can be part of its path conditions.

use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::Block;

use crate::analysis::control::ControlFlow;
use crate::tables::DenseSet;

pub enum Focus {
    All,
    Blocks(DenseSet<Block>),
}

impl Focus {
    /// The innermost loop of each of `places`, and all that dominates the place.
    pub fn around(cfg: &ControlFlow, places: impl IntoIterator<Item = Block>) -> Self {
        let nest = cfg.loops();
        let mut blocks = DenseSet::new(cfg.size());
        let mut loops = EntitySet::new();
        for place in places {
            // Climb the dominator tree until it joins the path of an earlier place.
            let mut next = Some(place);
            while let Some(block) = next
                && !blocks.contains(block)
            {
                blocks.insert(block);
                next = cfg.dominators().parent(block);
            }
            if let Some(lp) = nest.innermost(place) {
                loops.insert(lp);
            }
        }
        // Outer loops come first, and their blocks include those of inner loops.
        for lp in nest.all().rev() {
            if nest.parent(lp).is_some_and(|parent| loops.contains(parent)) {
                loops.insert(lp);
            } else if loops.contains(lp) {
                blocks.extend(nest.blocks(lp).iter().copied());
            }
        }
        Self::Blocks(blocks)
    }

    /// The blocks in focus, in the dominator tree's preorder.
    pub fn blocks<'a>(&'a self, cfg: &'a ControlFlow) -> impl Iterator<Item = Block> + 'a {
        let preorder = cfg.dominators().preorder().iter().copied();
        preorder.filter(|&block| self.contains(block))
    }

    fn contains(&self, block: Block) -> bool {
        match self {
            Self::All => true,
            Self::Blocks(blocks) => blocks.contains(block),
        }
    }
}
