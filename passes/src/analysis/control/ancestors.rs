//! Searches the path from a node of a growing tree to its root, in logarithmic time: Myers's
//! skew-binary jumps.

#[derive(Clone, Copy)]
struct Node {
    parent: u32,
    /// An ancestor that may be far above the parent.
    jump: u32,
    depth: u32,
}

/// Nodes are numbered in the order in which they are added. Node 0 is the root.
pub struct Ancestors(Vec<Node>);

impl Ancestors {
    pub fn with_capacity(nodes: usize) -> Self {
        let mut tree = Self(Vec::with_capacity(nodes));
        tree.0.push(Node {
            parent: 0,
            jump: 0,
            depth: 0,
        });
        tree
    }

    pub fn add_child(&mut self, parent: usize) {
        let near = self.0[parent];
        let far = self.0[near.jump as usize];
        let farthest = self.0[far.jump as usize];
        // Two consecutive jumps of equal length combine into one.
        let jumps_are_equal = near.depth - far.depth == far.depth - farthest.depth;
        let parent = parent as u32;
        self.0.push(Node {
            parent,
            jump: if jumps_are_equal { far.jump } else { parent },
            depth: near.depth + 1,
        });
    }

    pub fn parent(&self, node: usize) -> usize {
        self.0[node].parent as usize
    }

    /// Returns the highest ancestor of `node` that `is_below` accepts. It must accept the path from
    /// `node` up to some point, and nothing above that, so never the root.
    pub fn highest(&self, mut node: usize, is_below: impl Fn(usize) -> bool) -> usize {
        while is_below(self.parent(node)) {
            let jump = self.0[node].jump as usize;
            node = if is_below(jump) {
                jump
            } else {
                self.parent(node)
            };
        }
        node
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jumping_finds_what_climbing_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut tree = Ancestors::with_capacity(0);
        for node in 1..2000usize {
            tree.add_child(node.saturating_sub(rng.usize(1..5)));
            let line = rng.usize(..node);
            let climbed = std::iter::successors(Some(node), |&node| Some(tree.parent(node)))
                .take_while(|&node| node > line);
            assert_eq!(Some(tree.highest(node, |node| node > line)), climbed.last());
        }
    }
}
