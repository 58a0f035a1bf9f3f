//! Finds the μs that are congruent: twin recurrences in one loop, and those of twin loops.
//!
//! Hashing cannot see through a cycle. So two μs are supposed equal, and so is each other pair that
//! their initial and next values then call for. If nothing contradicts that, it holds by induction
//! on the iterations.

use rustc_hash::FxHashMap;

use super::{Gated, Kind, Node, Recurrence, normal};

/// For one pair of μs. This also bounds the recursion.
const MAX_STEPS: u32 = 200;
/// How deep two μs must look alike to be compared.
const LIKENESS: u32 = 3;

impl Gated<'_> {
    /// Returns whether it found any, which numbering again will then use.
    pub(super) fn find_twins(&mut self) -> bool {
        let (func, nest, known) = (self.func, self.cfg.loops(), self.tables.twins.len());
        let mut models = FxHashMap::default();
        for &param in nest
            .preorder()
            .flat_map(|lp| func.dfg.block_params(nest.header(lp)))
        {
            let mu = self.node(param);
            let is_own = matches!(self.graph[mu].kind, Kind::Mu(_, Recurrence::Param(other)) if other == param);
            let Some(next) = is_own.then(|| self.next(mu)).flatten() else {
                continue;
            };
            if next == mu || next == self.graph[mu].operands[0] {
                self.tables.twins.insert(param, None);
                continue;
            }
            let model = *models
                .entry([mu, next].map(|node| self.graph.shape(node, LIKENESS)))
                .or_insert(mu);
            let mut supposed = Vec::new();
            if model != mu && self.are_alike(model, mu, &mut supposed, &mut { MAX_STEPS }) {
                supposed.into_iter().for_each(|pair| self.note_twins(pair));
            }
        }
        self.tables.twins.len() != known
    }

    /// The later of two follows the earlier, so that no two follow each other.
    fn note_twins(&mut self, mut pair: [Node; 2]) {
        pair.sort_by_key(|&mu| {
            (
                matches!(self.graph[mu].kind, Kind::Mu(_, Recurrence::Param(_))),
                mu,
            )
        });
        if let [Kind::Mu(_, model), Kind::Mu(_, Recurrence::Param(param))] =
            pair.map(|mu| self.graph[mu].kind)
        {
            let followed = if let Recurrence::Param(model) = model {
                self.tables.twins.get(&model).copied().flatten()
            } else {
                None
            };
            self.tables
                .twins
                .entry(param)
                .or_insert(followed.or(Some(model)));
        }
    }

    fn are_alike(
        &mut self,
        x: Node,
        y: Node,
        supposed: &mut Vec<[Node; 2]>,
        steps: &mut u32,
    ) -> bool {
        if x == y || supposed.contains(&[x, y]) {
            return true;
        }
        let Some(left) = steps.checked_sub(1).filter(|_| self.work().spend(1)) else {
            return false;
        };
        *steps = left;
        let ([this, that], before) = ([x, y].map(|node| self.graph[node].clone()), supposed.len());
        let (mut these, mut those) = (this.operands, that.operands);
        match (this.kind, that.kind) {
            _ if this.ty != that.ty || these.len() != those.len() || these.is_empty() => {
                return false;
            }
            (Kind::Mu(depth, _), Kind::Mu(other, _)) if depth == other => {
                let Some(nexts) = self.next(x).zip(self.next(y)) else {
                    return false;
                };
                supposed.push([x, y]);
                these.push(nexts.0);
                those.push(nexts.1);
            }
            (kind, other) if kind != other || kind == Kind::HiddenUpdate => return false,
            _ => {}
        }
        for _ in 0..1 + usize::from(normal::is_commutative(this.kind)) {
            if these
                .iter()
                .zip(&those)
                .all(|(&x, &y)| self.are_alike(x, y, supposed, steps))
            {
                return true;
            }
            supposed.truncate(before);
            those.reverse();
        }
        false
    }
}
