//! If-conversion: turns the body of a loop into a kernel.
//!
//! Both arms of a branch are computed, and where they join, its gate picks between their values.
//! Each cell of memory is treated as a pair of variables: what has been stored to it, and whether
//! anything has. So arms that store to one place become one store of a blend:
//!
//! ```text
//! if c { a[i] = x } else { a[i] = y }        a[i] = c ? x : y
//! if c { a[i] = x }                          a[i] = x, where c
//! ```

use cranelift_codegen::ir::{Block, Function, Inst, InstructionData, Opcode, Value};
use rustc_hash::FxHashMap;

use super::legality::LegalLoop;
use super::obstacle::Obstacle;
use crate::analysis::gated::{Gate, Gated};
use crate::analysis::loops::NaturalLoop;
use crate::analysis::symbolic::{Prover, Sign};
use crate::clif;
use crate::clif::access::Access;
use crate::clif::constant::Constant;
use crate::clif::edges::{self, Edge};
use crate::transform::vector::kernel::{Carried, Expr, Exprs, Kernel, Kind, Scatter, Store};
use crate::transform::vector::vector_flags;

/// A kernel in which every value that is handed on, other than a counter, is still a `Carried`.
pub struct Body {
    pub kernel: Kernel,
    /// Where each of the kernel's carried values comes from.
    pub origins: Vec<Origin>,
    /// The expression for each value of the loop.
    pub values: FxHashMap<Value, Expr>,
    /// The instructions without operands that the kernel takes for invariants. They must be hoisted.
    pub invariants: Vec<Inst>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// The header's parameter at this position.
    Param(usize),
    /// A cell that holds what the previous iteration stored to another.
    Cell(usize),
}

/// What the iteration has stored to a cell so far.
#[derive(Clone, Copy)]
struct Contents {
    value: Option<Expr>,
    is_stored: Expr,
}

struct Converter<'a, 'b> {
    prover: &'a mut Prover<'b>,
    func: &'b Function,
    lp: &'a NaturalLoop<'a>,
    legal: &'a LegalLoop,
    body: Body,
    /// The contents of each cell at the end of each block.
    contents: FxHashMap<Block, Vec<Contents>>,
    /// The mask of the iterations that reach each block, if none leaves the loop.
    arrivals: FxHashMap<Block, Expr>,
}

impl Body {
    pub fn of(prover: &mut Prover, lp: &NaturalLoop, legal: &LegalLoop) -> Result<Self, Obstacle> {
        let cells = &legal.accesses.cells;
        let handed_on = cells
            .iter()
            .filter(|cell| cell.forwarded_from.is_some())
            .count();
        if prover.func.dfg.num_block_params(lp.header) + handed_on > Exprs::MAX_CARRIED {
            return Err(Obstacle::of_loop("carries too many values"));
        }
        let arrays = legal.accesses.arrays.iter();
        let kernel = Kernel {
            arrays: arrays.map(|array| array.movement).collect(),
            ..Kernel::default()
        };
        let mut converter = Converter {
            func: prover.func,
            prover,
            lp,
            legal,
            body: Self {
                kernel,
                origins: Vec::new(),
                values: FxHashMap::default(),
                invariants: Vec::new(),
            },
            contents: FxHashMap::default(),
            arrivals: FxHashMap::default(),
        };
        for &block in &legal.blocks {
            converter.block(block)?;
        }
        converter.close_iteration();
        Ok(converter.body)
    }
}

impl Converter<'_, '_> {
    fn exprs(&mut self) -> &mut Exprs {
        &mut self.body.kernel.exprs
    }

    fn value(&mut self, value: Value) -> Expr {
        match self.body.values.get(&value) {
            Some(&expr) => expr,
            None => {
                let analyses = self.prover.analyses;
                self.exprs().leaf(analyses, value, Kind::Invariant)
            }
        }
    }

    fn argument(&mut self, edge: Edge, position: usize) -> Expr {
        let argument = edge.value(self.func, position);
        self.value(argument.expect("a plain edge passes values"))
    }

    fn block(&mut self, block: Block) -> Result<(), Obstacle> {
        let mut contents = if block == self.lp.header {
            self.open_iteration()
        } else {
            let first = clif::first_inst(self.func, block);
            let merged = self.join(block);
            merged.ok_or(Obstacle::at(first, "follows too many branches"))?
        };
        let arrival = self.arrival(block);
        self.arrivals.insert(block, arrival);
        for inst in self.func.layout.block_insts(block) {
            match self.prover.analyses.access(inst) {
                Some(access) if access.stored.is_some() => self.store(inst, access, &mut contents),
                Some(access) => self.load(inst, access, &contents, arrival),
                None if self.func.dfg.has_results(inst) => self.compute(inst),
                None => self.add_exit(block, inst, arrival),
            }
        }
        self.contents.insert(block, contents);
        Ok(())
    }

    /// Defines the header's parameters, and returns the contents of cells that nothing has stored.
    fn open_iteration(&mut self) -> Vec<Contents> {
        for (position, &param) in self
            .func
            .dfg
            .block_params(self.lp.header)
            .iter()
            .enumerate()
        {
            let first = self.argument(self.lp.entry, position);
            let node = self.prover.node(param);
            let linear = Gated::linear(self.prover, node, self.lp.depth);
            let step = linear.and_then(|linear| self.prover.graph.as_constant(linear.step));
            let expr = match step {
                Some(step) => self.exprs().counter(first, step.signed()),
                None => self.carry(Origin::Param(position), first, linear.is_none()),
            };
            self.body.values.insert(param, expr);
        }
        let untouched = Contents {
            value: None,
            is_stored: self.exprs().truth_value(false),
        };
        vec![untouched; self.legal.accesses.cells.len()]
    }

    /// Returns the `Carried` for `origin`. `close_iteration` gives it its next value.
    fn carry(&mut self, origin: Origin, first: Expr, is_live_out: bool) -> Expr {
        let Body {
            kernel, origins, ..
        } = &mut self.body;
        let known = origins.iter().position(|&other| other == origin);
        if known.is_none() {
            origins.push(origin);
            kernel.carried.push(Carried {
                first,
                next: first,
                is_live_out,
            });
        }
        let index = known.unwrap_or(origins.len() - 1);
        kernel
            .exprs
            .intern(Kind::Carried(index), kernel.exprs[first].ty, &[])
    }

    /// Makes the stores, and hands values on to the next iteration.
    fn close_iteration(&mut self) {
        let latch = self.lp.latches()[0];
        let cells = &self.legal.accesses.cells;
        let contents = self.contents[&latch.from].clone();
        for (cell, &Contents { value, is_stored }) in cells.iter().zip(&contents) {
            let Some(value) = value else {
                continue;
            };
            let mask_type = cell.ty().as_int();
            let mask = self.exprs().resize(is_stored, mask_type, Sign::Signed);
            self.body.kernel.stores.push(Store {
                place: cell.place,
                value,
                mask: (!cell.is_always_stored).then_some(mask),
            });
        }
        for index in 0..self.body.origins.len() {
            self.body.kernel.carried[index].next = match self.body.origins[index] {
                Origin::Param(position) => self.argument(latch, position),
                Origin::Cell(cell) => {
                    let source = cells[cell]
                        .forwarded_from
                        .and_then(|source| contents[source].value);
                    source.expect("every iteration stores the source")
                }
            };
        }
    }

    /// Defines the parameters of `block`, and returns the contents of cells on entering it.
    fn join(&mut self, block: Block) -> Option<Vec<Contents>> {
        let edges = self.lp.cfg.forward_edges(block);
        let gate = self.prover.gate_into(block)?;
        for (position, &param) in self.func.dfg.block_params(block).iter().enumerate() {
            let arguments = edges
                .iter()
                .map(|&edge| Some(self.argument(edge, position)));
            let arguments: Vec<_> = arguments.collect();
            let merged = self.choose(&gate, &arguments, Exprs::select)?;
            self.body.values.insert(param, merged);
        }

        let mut contents = Vec::new();
        for cell in 0..self.legal.accesses.cells.len() {
            let incoming = || edges.iter().map(|edge| self.contents[&edge.from][cell]);
            let values: Vec<_> = incoming().map(|contents| contents.value).collect();
            let masks: Vec<_> = incoming()
                .map(|contents| Some(contents.is_stored))
                .collect();
            contents.push(Contents {
                value: self.choose(&gate, &values, Exprs::select),
                is_stored: self.choose(&gate, &masks, Exprs::select_mask)?,
            });
        }
        Some(contents)
    }

    /// Picks among `leaves` as `gate` picks among its edges. A leaf that is `None` does not matter.
    fn choose(
        &mut self,
        gate: &Gate,
        leaves: &[Option<Expr>],
        select: fn(&mut Exprs, Expr, Expr, Expr) -> Expr,
    ) -> Option<Expr> {
        gate.fold(leaves, |block, arms| match *arms {
            [Some(yes), Some(no)] => {
                let mask = self.takes(Edge::new(block, 0));
                Some(select(self.exprs(), mask, yes, no))
            }
            _ => arms.iter().copied().flatten().next(),
        })
    }

    /// The mask of the iterations that take `edge`, among those that reach its block.
    fn takes(&mut self, edge: Edge) -> Expr {
        let branch = clif::terminator(self.func, edge.from);
        let Some(condition) = edges::selector(self.func, branch) else {
            return self.exprs().truth_value(true);
        };
        let condition = self.value(condition);
        let mask = self.exprs().truth(condition);
        match edge.index {
            0 => mask,
            _ => self.exprs().not(mask),
        }
    }

    fn arrival(&mut self, block: Block) -> Expr {
        if self.lp.always_runs(block) {
            return self.exprs().truth_value(true);
        }
        let mut arrival = self.exprs().truth_value(false);
        for &edge in self.lp.cfg.forward_edges(block) {
            let so_far = self.arrivals[&edge.from];
            let takes = self.takes(edge);
            let by_edge = self.exprs().on_masks(Opcode::Band, so_far, takes);
            arrival = self.exprs().on_masks(Opcode::Bor, arrival, by_edge);
        }
        arrival
    }

    /// Notes when `inst` traps or takes an early exit, if it can.
    fn add_exit(&mut self, block: Block, inst: Inst, arrival: Expr) {
        let leaves = match self.func.dfg.insts[inst] {
            InstructionData::CondTrap { opcode, arg, .. } => {
                let condition = self.value(arg);
                let mask = self.exprs().truth(condition);
                match opcode {
                    Opcode::Trapnz => mask,
                    _ => self.exprs().not(mask),
                }
            }
            InstructionData::Brif { .. } if block != self.legal.exit.stays.from => {
                let Some(exit) = self.lp.exits().find(|exit| exit.from == block) else {
                    return;
                };
                self.takes(exit)
            }
            _ => return,
        };
        let mask = self.exprs().on_masks(Opcode::Band, arrival, leaves);
        self.body.kernel.exits.push(mask);
    }

    fn compute(&mut self, inst: Inst) {
        let func = self.func;
        let result = func.dfg.first_result(inst);
        let args = func.dfg.inst_args(inst);
        if args.is_empty() {
            if Constant::of(func, result).is_none() {
                self.body.invariants.push(inst);
            }
            return;
        }
        let operands: Vec<Expr> = args.iter().map(|&arg| self.value(arg)).collect();
        let expr = self.exprs().lift(func, inst, &operands);
        self.body.values.insert(result, expr);
    }

    fn address(&mut self, access: &Access) -> Expr {
        let base = self.value(access.address);
        self.exprs()
            .with_number(Opcode::Iadd, base, access.offset.into())
    }

    fn store(&mut self, inst: Inst, access: Access, contents: &mut [Contents]) {
        let value = self.value(access.stored.expect("it is a store"));
        let value = self.exprs().resize(value, access.ty, Sign::Unsigned);
        let Some(&cell) = self.legal.accesses.cell_of.get(&inst) else {
            let scatter = Scatter {
                address: self.address(&access),
                flags: vector_flags(&access),
                value,
            };
            return self.body.kernel.scatters.push(scatter);
        };
        contents[cell] = Contents {
            value: Some(value),
            is_stored: self.exprs().truth_value(true),
        };
    }

    fn load(&mut self, inst: Inst, access: Access, contents: &[Contents], arrival: Expr) {
        let loaded = match self.legal.accesses.cell_of.get(&inst) {
            Some(&cell) => {
                let old = self.before_iteration(cell, arrival);
                let Contents { value, is_stored } = contents[cell];
                self.exprs().select(is_stored, value.unwrap_or(old), old)
            }
            None => {
                let address = self.address(&access);
                let gather = Kind::Gather(vector_flags(&access));
                self.exprs().intern(gather, access.ty, &[address])
            }
        };
        let func = self.func;
        let result = self.exprs().extend_as(func, inst, loaded);
        self.body.values.insert(func.dfg.first_result(inst), result);
    }

    /// What the cell at `index` holds when the iteration begins, in the lanes of `arrival`.
    fn before_iteration(&mut self, index: usize, arrival: Expr) -> Expr {
        let accesses = &self.legal.accesses;
        let cell = &accesses.cells[index];
        let ty = cell.ty();
        let initial = self.exprs().intern(Kind::InitialLoad(cell.place), ty, &[]);
        if accesses.arrays[cell.place.array].movement.step == 0 {
            initial
        } else if cell.forwarded_from.is_some() {
            self.carry(Origin::Cell(index), initial, false)
        } else if cell.is_readable {
            self.exprs().intern(Kind::Load(cell.place), ty, &[])
        } else {
            let mask = self.exprs().resize(arrival, ty.as_int(), Sign::Signed);
            self.exprs().intern(Kind::Load(cell.place), ty, &[mask])
        }
    }
}
