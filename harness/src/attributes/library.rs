//! Hands attributes to the library.

use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use gatelift::{Error, Library, Optimizer, Report};

use super::{Attributes, FunctionAttributes, ValueAttributes};

impl Attributes {
    /// Returns `optimizer` with the settings of alias regions that these have.
    pub fn declare_regions(&self, mut optimizer: Optimizer) -> Optimizer {
        if self.program_wide_regions {
            optimizer = optimizer.program_wide_regions(true);
        }
        let ids = self.volatile_regions.iter().copied();
        ids.fold(optimizer, Optimizer::volatile_region)
    }

    /// The library's form of these, and what `optimizer` did to their bodies.
    pub fn to_library(
        &self,
        optimizer: &Optimizer,
        isa: &dyn TargetIsa,
    ) -> Result<(gatelift::Attributes, Report), Error> {
        let mut declared = self.without_bodies();
        // Several symbols may have one body.
        let mut bodies: Vec<Function> = Vec::new();
        for body in self.bodies() {
            if bodies.iter().all(|other| other.name != body.name) {
                bodies.push(body.clone());
            }
        }
        if bodies.is_empty() {
            return Ok((declared, Report::default()));
        }

        let optimizer = optimizer.clone().attributes(declared.clone());
        let library = Library::new(bodies, &optimizer, isa)?;
        for (symbol, function) in &self.functions {
            let name = function.body.as_ref().map(|body| body.name.clone());
            if let Some(body) = name.and_then(|name| library.body(name)) {
                declared.function(symbol.to_library()).body(body);
            }
        }
        Ok((declared, library.report().clone()))
    }

    /// The library's form of these, for the analyses of single functions.
    pub fn for_inspection(&self, isa: &dyn TargetIsa) -> Result<gatelift::Attributes, Error> {
        let optimizer = self.declare_regions(Optimizer::new());
        Ok(self.to_library(&optimizer, isa)?.0)
    }

    fn without_bodies(&self) -> gatelift::Attributes {
        let mut declared = gatelift::Attributes::new();
        for (symbol, function) in &self.functions {
            declare_function(function, declared.function(symbol.to_library()));
        }
        for (&id, length) in &self.lengths {
            declared.region(id).length_at(length.offset, length.region);
        }
        for (symbol, data) in &self.data {
            let declared = declared.data(symbol.to_library());
            declared.bytes(data.bytes.clone()).size(data.size);
            for (&offset, (target, addend)) in &data.pointers {
                declared.pointer(offset, target.to_library(), *addend);
            }
        }
        declared
    }
}

fn declare_function(function: &FunctionAttributes, declared: &mut gatelift::FunctionAttributes) {
    declared
        .memory(function.memory.clone())
        .returns(function.returns)
        .inline(function.inline)
        .family(&function.family);
    if let Some(pointers) = &function.pointers {
        declared.pointers(pointers.iter().copied());
    }
    for &position in &function.noescape {
        declared.noescape(position);
    }
    if function.releases_nothing {
        declared.releases_nothing();
    }
    if function.is_nothrow {
        declared.nothrow();
    }
    if function.is_cold {
        declared.cold();
    }

    if let Some(allocation) = &function.allocates {
        let mut new = gatelift::Allocation::new(allocation.bytes).align(allocation.align);
        for &position in &allocation.times {
            new = new.times_argument(position);
        }
        if allocation.is_zeroed {
            new = new.zeroed();
        }
        declared.allocates(new);
    }
    if let Some(position) = function.frees {
        declared.frees(position);
    }
    if let Some(position) = function.retains {
        declared.retains(position);
    }
    if let Some(position) = function.releases {
        declared.releases(position);
    }

    for (&position, parameter) in &function.parameters {
        declare_value(parameter, declared.parameter(position));
    }
    for (&position, result) in &function.results {
        declare_value(result, declared.result(position));
    }
}

fn declare_value(value: &ValueAttributes, declared: &mut gatelift::ValueAttributes) {
    declared.readable(value.readable);
    if value.is_noalias {
        declared.noalias();
    }
    if value.is_nonnull {
        declared.nonnull();
    }
    if let Some(range) = &value.range {
        declared.range(range.clone());
    }
    if let Some(bytes) = &value.bytes {
        declared.bytes(bytes.clone());
    }
}
