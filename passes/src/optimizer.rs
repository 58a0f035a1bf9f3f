//! The settings, and the ways in for one function and for a program.

use std::sync::Arc;

use cranelift_codegen::Context;
use cranelift_codegen::ir::{Function, UserFuncName};
use cranelift_codegen::isa::{OwnedTargetIsa, TargetIsa};
use rustc_hash::FxHashSet;

use crate::clif::target::Target;
use crate::fallback::{self, SavedIsa, Trial};
use crate::pipeline::{Level, Pass, Pipeline, Schedule};
use crate::program::CallGraph;
use crate::transform::RewriteLog;
use crate::{Attributes, Error, Program, Report, Visibility, parallel};

/// The most times that a program is optimised before all of it is left as it was. Each attempt
/// leaves alone the functions that did not compile after the one before, and that seldom stops
/// another from compiling.
const MAX_ATTEMPTS: usize = 4;

/// What becomes of one function of a program.
enum Fate {
    Unchanged,
    Optimized(Box<Function>),
    Removed,
}

impl Fate {
    fn optimized(&self) -> Option<&Function> {
        match self {
            Self::Optimized(optimized) => Some(optimized),
            Self::Unchanged | Self::Removed => None,
        }
    }
}

/// Optimises functions. Build one, and use it for any number of them, from any thread.
///
/// ```
/// use gatelift::{Level, Optimizer, Pass};
///
/// let quick = Optimizer::new().level(Level::O1);
/// let scalar = Optimizer::new().skip(Pass::named("vectorize")?);
/// let passes = [Pass::named("slots")?, Pass::named("sccp")?];
/// let chosen = Optimizer::new().passes(passes).verify_each(true);
/// # Ok::<(), gatelift::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Optimizer {
    schedule: Schedule,
    skipped: Vec<&'static Pass>,
    traced: FxHashSet<UserFuncName>,
    /// What the targets of `also_for` have in common.
    other_targets: Option<Target>,
    other_isas: Vec<SavedIsa>,
    attributes: Arc<Attributes>,
    volatile_regions: Vec<u32>,
    has_program_wide_regions: bool,
    links_libcalls: Option<bool>,
    /// Whether to verify the input. `None` leaves it to the target's `enable_verifier` flag.
    verifies_input: Option<bool>,
    verifies_each: bool,
    /// The empty log that each run starts from. It holds the fuel, and says what to record.
    log: RewriteLog,
}

impl Default for Optimizer {
    fn default() -> Self {
        Self::new()
    }
}

impl Optimizer {
    /// An optimiser at [`Level::O2`].
    pub fn new() -> Self {
        Self {
            schedule: Schedule::standard(Level::default()),
            skipped: Vec::new(),
            traced: FxHashSet::default(),
            other_targets: None,
            other_isas: Vec::new(),
            attributes: Arc::default(),
            volatile_regions: Vec::new(),
            has_program_wide_regions: false,
            links_libcalls: None,
            verifies_input: None,
            verifies_each: false,
            log: RewriteLog::default(),
        }
    }

    /// Runs the standard passes of `level`.
    pub fn level(self, level: Level) -> Self {
        Self {
            schedule: Schedule::standard(level),
            ..self
        }
    }

    /// Runs just these passes, in this order, instead of a level's. Any order is sound.
    pub fn passes(self, passes: impl IntoIterator<Item = &'static Pass>) -> Self {
        Self {
            schedule: Schedule::exactly(passes),
            ..self
        }
    }

    /// Leaves out `pass`, wherever it would run. A [required](Pass::is_required) pass still runs.
    pub fn skip(mut self, pass: &'static Pass) -> Self {
        self.skipped.push(pass);
        self
    }

    /// Keeps the output valid for `isa` too, whatever target it is optimised for.
    pub fn also_for(mut self, isa: &dyn TargetIsa) -> Self {
        self.other_isas.push(SavedIsa::new(isa));
        Self {
            other_targets: Some(self.target(isa)),
            ..self
        }
    }

    /// Takes these facts on trust, in place of any that were given before. A clone of the optimiser
    /// shares them.
    pub fn attributes(self, attributes: Attributes) -> Self {
        Self {
            attributes: Arc::new(attributes),
            ..self
        }
    }

    /// Leaves alone every access in the alias region with this `user_id`, and moves no other across
    /// it. This is for memory that another thread changes while plain loads poll it.
    ///
    /// The id counts in every function, and a function with such an access is never inlined.
    pub fn volatile_region(mut self, user_id: u32) -> Self {
        self.volatile_regions.push(user_id);
        self
    }

    /// Declares that an alias region's `user_id` means the same memory in every function, so that
    /// accesses with different ids never overlap even if they are in different functions.
    /// Cranelift's own inliner asks the same.
    ///
    /// Inlined accesses then keep their regions. By default each function may number its own, and
    /// they lose them.
    pub fn program_wide_regions(self, is_declared: bool) -> Self {
        Self {
            has_program_wide_regions: is_declared,
            ..self
        }
    }

    /// Whether the `Memset` and `Memmove` libcalls can be linked, so that loops may become calls of
    /// them. By default they can if the input declares either, or `Memcpy`.
    pub fn libcalls(self, can_link: bool) -> Self {
        Self {
            links_libcalls: Some(can_link),
            ..self
        }
    }

    /// Stops after this many rewrites, so that a search can find the one that matters.
    /// Functions are then optimised on one thread.
    pub fn fuel(mut self, rewrites: u64) -> Self {
        self.log.fuel = Some(rewrites);
        self
    }

    /// Whether to run Cranelift's verifier on the input. By default the target's `enable_verifier`
    /// flag decides. Like Cranelift, the passes may panic on invalid input that was not verified.
    pub fn verify_input(self, is_on: bool) -> Self {
        Self {
            verifies_input: Some(is_on),
            ..self
        }
    }

    /// Whether to run Cranelift's verifier, and check the cached analyses, after every pass. This
    /// is slow.
    pub fn verify_each(self, is_on: bool) -> Self {
        Self {
            verifies_each: is_on,
            ..self
        }
    }

    /// Whether to keep [`Report::remarks`].
    pub fn remarks(mut self, is_on: bool) -> Self {
        self.log.remarks = is_on.then(Vec::new);
        self
    }

    /// Keeps a copy of this function, in [`Report::snapshots`], after each pass that changes it.
    pub fn trace(mut self, function: UserFuncName) -> Self {
        self.traced.insert(function);
        self
    }

    /// Whether to keep [`Report::inlined_calls`].
    pub fn inlined_calls(mut self, is_on: bool) -> Self {
        self.log.inlined_calls = is_on.then(Vec::new);
        self
    }

    /// Whether to keep [`Report::timings`].
    pub fn timings(mut self, is_on: bool) -> Self {
        self.log.timings = is_on.then(Vec::new);
        self
    }

    /// Optimises one function for `isa`, knowing only the attributes of those that it calls.
    ///
    /// Its own attributes are those of its name, unless that is the default, `u0:0`.
    ///
    /// ```
    /// # use cranelift_codegen::settings;
    /// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
    /// let mut func = cranelift_reader::parse_functions(
    ///     "function %same(i64) -> i64 {
    ///         ss0 = explicit_slot 8
    ///     block0(v0: i64):
    ///         v1 = stack_addr.i64 ss0
    ///         store v0, v1
    ///         v2 = load.i64 v1
    ///         return v2
    ///     }",
    /// )?
    /// .remove(0);
    ///
    /// gatelift::Optimizer::new().optimize_function(&mut func, &*isa)?;
    /// assert!(func.sized_stack_slots.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn optimize_function(
        &self,
        func: &mut Function,
        isa: &dyn TargetIsa,
    ) -> Result<Report, Error> {
        self.check_input(func, isa)?;
        let pipeline = self.pipeline(isa);
        let mut report = self.empty_report();

        // The function gets no name in the graph, so even its calls of itself lead outside.
        let mut graph = self.empty_program(pipeline.target);
        let prepared = pipeline.prepare(vec![func], &mut report.log).remove(0);
        let id = graph.add(None, prepared, true);
        // Front ends often leave the default name, which then says nothing of who this is.
        if func.name == UserFuncName::default() {
            graph.members[id].symbol = None;
        }
        pipeline.warn(&graph, &[id], &mut report.log);
        pipeline.run(&mut graph, &mut report.log)?;
        let bodies = vec![(id, graph.take_body(id))];
        let Some(optimized) = pipeline.finish(&graph, bodies, &mut report.log)?.remove(0) else {
            return Ok(report);
        };

        let other_isas = self.other_isas();
        let trial = Trial::new(vec![func], Some(isa), &other_isas);
        if let Some(reason) = trial.objection(0, &optimized) {
            // The rewrites are thrown away, and so is their record.
            let mut report = self.empty_report();
            fallback::remark(&mut report.log, func, None, &reason);
            return Ok(report);
        }
        *func = optimized;
        Ok(report)
    }

    /// Optimises the function in `context`, which is then ready for [`Context::compile`].
    ///
    /// ```
    /// use cranelift_codegen::{Context, control::ControlPlane};
    /// # use cranelift_codegen::settings;
    /// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
    ///
    /// let text = "function %nothing() { block0: return }";
    /// let func = cranelift_reader::parse_functions(text)?.remove(0);
    /// let mut context = Context::for_function(func);
    /// gatelift::Optimizer::new().optimize_context(&mut context, &*isa)?;
    /// assert!(context.compile(&*isa, &mut ControlPlane::default()).is_ok());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn optimize_context(
        &self,
        context: &mut Context,
        isa: &dyn TargetIsa,
    ) -> Result<Report, Error> {
        let report = self.optimize_function(&mut context.func, isa)?;
        forget_analyses(context);
        Ok(report)
    }

    /// Optimises functions together, which adds inlining, constants across calls, and the removal
    /// of unused functions.
    ///
    /// ```
    /// use gatelift::{Optimizer, Program, Visibility};
    /// # use cranelift_codegen::settings;
    /// # let isa = cranelift_native::builder()?.finish(settings::Flags::new(settings::builder()))?;
    ///
    /// let mut functions = cranelift_reader::parse_functions(
    ///     "function %square(i32) -> i32 {
    ///     block0(v0: i32):
    ///         v1 = imul v0, v0
    ///         return v1
    ///     }
    ///     function %main() -> i32 {
    ///         fn0 = %square(i32) -> i32
    ///     block0:
    ///         v0 = iconst.i32 7
    ///         v1 = call fn0(v0)
    ///         return v1
    ///     }",
    /// )?;
    /// let mut program = Program::new();
    /// program.add(functions.remove(0), Visibility::Private);
    /// program.add(functions.remove(0), Visibility::Exported);
    ///
    /// Optimizer::new().optimize_program(&mut program, &*isa)?;
    /// let functions: Vec<_> = program.into_functions().collect();
    /// assert_eq!(functions.len(), 1);
    /// assert!(functions[0].to_string().contains("iconst.i32 49"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn optimize_program(
        &self,
        program: &mut Program,
        isa: &dyn TargetIsa,
    ) -> Result<Report, Error> {
        let functions = program.functions().collect();
        for verdict in parallel::map(functions, |func| self.check_input(func, isa)) {
            verdict?;
        }
        if self.schedule.is_empty() {
            return Ok(self.empty_report());
        }
        let (fates, report) = self.optimize_until_all_compile(program, isa)?;

        // Nothing can fail from here on, so the caller's functions may be replaced.
        let originals = std::mem::take(&mut program.functions);
        for ((original, visibility), fate) in originals.into_iter().zip(fates) {
            match fate {
                Fate::Unchanged => program.add(original, visibility),
                Fate::Optimized(optimized) => program.add(*optimized, visibility),
                Fate::Removed => {}
            }
        }
        Ok(report)
    }

    /// Optimises `program`, and starts again whenever some function comes out unable to compile.
    /// Its original cannot simply be put back, since its callees may have changed their signatures,
    /// or gone.
    fn optimize_until_all_compile(
        &self,
        program: &Program,
        isa: &dyn TargetIsa,
    ) -> Result<(Vec<Fate>, Report), Error> {
        let other_isas = self.other_isas();
        let trial = Trial::new(program.functions().collect(), Some(isa), &other_isas);
        let mut reasons_to_keep: Vec<Option<String>> = vec![None; program.functions.len()];
        for _ in 0..MAX_ATTEMPTS {
            let mut report = self.empty_report();
            let fates = self.attempt(program, &reasons_to_keep, isa, &mut report.log)?;
            let objections = objections(&trial, &fates);
            if objections.iter().all(Option::is_none) {
                remark_on_kept(program, &reasons_to_keep, &mut report.log);
                return Ok((fates, report));
            }
            for (reason, objection) in reasons_to_keep.iter_mut().zip(objections) {
                if reason.is_none() {
                    *reason = objection;
                }
            }
        }

        // Give up, and keep every original.
        for reason in &mut reasons_to_keep {
            reason.get_or_insert_with(|| {
                "other functions of the program kept failing to compile".to_owned()
            });
        }
        let mut report = self.empty_report();
        remark_on_kept(program, &reasons_to_keep, &mut report.log);
        let fates = program.functions().map(|_| Fate::Unchanged).collect();
        Ok((fates, report))
    }

    /// Runs the passes on the functions of `program` that there is no reason to keep.
    fn attempt(
        &self,
        program: &Program,
        reasons_to_keep: &[Option<String>],
        isa: &dyn TargetIsa,
        log: &mut RewriteLog,
    ) -> Result<Vec<Fate>, Error> {
        let pipeline = self.pipeline(isa);
        let all_prepared = pipeline.prepare(program.functions().collect(), log);
        let mut graph = self.empty_program(pipeline.target);
        let mut ids = Vec::with_capacity(all_prepared.len());
        for (position, mut prepared) in all_prepared.into_iter().enumerate() {
            let (original, visibility) = &program.functions[position];
            if reasons_to_keep[position].is_some() {
                prepared = prepared.into_opaque(original);
            }
            let is_visible = *visibility == Visibility::Exported;
            ids.push(graph.add(Some(original.name.clone()), prepared, is_visible));
        }
        graph.expose_functions_named_by_attributes();
        graph.link(&ids);
        pipeline.warn(&graph, &ids, log);
        pipeline.run(&mut graph, log)?;

        // The functions that have no body left were removed.
        let mut fates: Vec<_> = ids.iter().map(|_| Fate::Removed).collect();
        let mut positions = Vec::new();
        let mut bodies = Vec::new();
        for (position, id) in ids.into_iter().enumerate() {
            if let Some(body) = graph.members[id].body.take() {
                positions.push(position);
                bodies.push((id, *body));
            }
        }
        let finished = pipeline.finish(&graph, bodies, log)?;
        for (position, optimized) in positions.into_iter().zip(finished) {
            fates[position] = match optimized {
                Some(optimized) => Fate::Optimized(Box::new(optimized)),
                None => Fate::Unchanged,
            };
        }
        Ok(fates)
    }

    /// Builds the targets that `also_for` was given.
    pub(crate) fn other_isas(&self) -> Vec<OwnedTargetIsa> {
        self.other_isas.iter().map(SavedIsa::build).collect()
    }

    pub(crate) fn check_input(&self, func: &Function, isa: &dyn TargetIsa) -> Result<(), Error> {
        if !self.verifies_input.unwrap_or(isa.flags().enable_verifier()) {
            return Ok(());
        }
        cranelift_codegen::verify_function(func, isa).map_err(|errors| Error::InvalidInput {
            function: func.name.clone(),
            errors,
        })
    }

    pub(crate) fn pipeline<'a>(&'a self, isa: &'a dyn TargetIsa) -> Pipeline<'a> {
        Pipeline {
            schedule: &self.schedule,
            skipped: &self.skipped,
            traced: &self.traced,
            isa,
            target: self.target(isa),
            verifies_each: self.verifies_each,
        }
    }

    pub(crate) fn empty_program(&self, target: Target) -> CallGraph {
        let mut program = CallGraph::new(target, self.attributes.clone());
        program.volatile_regions.clone_from(&self.volatile_regions);
        program.has_program_wide_regions = self.has_program_wide_regions;
        program.links_libcalls = self.links_libcalls;
        program
    }

    pub(crate) fn empty_report(&self) -> Report {
        Report {
            log: self.log.fork(),
        }
    }

    /// Returns what `isa` and the targets of `also_for` have in common.
    pub(crate) fn target(&self, isa: &dyn TargetIsa) -> Target {
        match self.other_targets {
            Some(others) => Target::of(isa).shared_with(others),
            None => Target::of(isa),
        }
    }
}

/// Returns, for each function, why its optimised body cannot be used, if it cannot.
fn objections(trial: &Trial, fates: &[Fate]) -> Vec<Option<String>> {
    parallel::map_heaviest_first(
        fates.iter().map(Fate::optimized).enumerate().collect(),
        |(_, optimized)| optimized.map_or(0, |func| func.dfg.num_insts()),
        |(position, optimized)| trial.objection(position, optimized?),
    )
}

/// Leaves a remark on each function of `program` that there was a reason to keep.
fn remark_on_kept(program: &Program, reasons_to_keep: &[Option<String>], log: &mut RewriteLog) {
    for (original, reason) in program.functions().zip(reasons_to_keep) {
        if let Some(reason) = reason {
            fallback::remark(log, original, None, reason);
        }
    }
}

/// Clears the analyses of the function that `context` held before. `compile` checks the graph and
/// tree that it finds against the function, before it computes new ones.
pub(crate) fn forget_analyses(context: &mut Context) {
    context.cfg.clear();
    context.domtree.clear();
    context.loop_analysis.clear();
}
