//! Eliminates integer variables exactly: Pugh's Omega test.
//!
//! A variable that is in an equality is substituted away. One that is only in inequalities goes by
//! Fourier-Motzkin elimination, corrected for integers.
//!
//! Between a lower bound `b·x ≥ β` and an upper bound `a·x ≤ α` there is a rational `x` if
//! `a·β ≤ b·α`: the real shadow. There is sure to be an integer if the gap is at least
//! `(a - 1)(b - 1)`: the dark shadow. Any other solution lies just above a lower bound, on one of a
//! few planes: the splinters.
//!
//! ```text
//! eliminating x from    m ≤ 3x ≤ n
//!
//! real shadow           m ≤ n
//! dark shadow           m + 2 ≤ n
//! splinters             3x = m, and 3x = m + 1
//! ```

use smallvec::SmallVec;

use super::{Affine, Conjunct, Constraint, Relation, Result, Solver, Unknown, Var, multiply};

/// Bounds the constraints of a shadow, which has one for each pair of a lower and an upper bound.
const MAX_CONSTRAINTS: usize = 96;
/// Bounds the splinters of one lower bound.
const MAX_SPLINTERS: i128 = 256;
/// A temporary variable, within one step of Euclid's algorithm.
const QUOTIENT: Var = Var(u32::MAX);

impl Solver {
    /// Eliminates the hidden variables. The result holds where `conjunct` does for some values of
    /// them. Its conjuncts may overlap.
    pub fn eliminate(
        &mut self,
        conjunct: Conjunct,
        is_hidden: &impl Fn(Var) -> bool,
    ) -> Result<Vec<Conjunct>> {
        let mut pending = Vec::from_iter(self.with_bounds(conjunct, is_hidden)?);
        let mut done = Vec::new();
        while let Some(conjunct) = pending.pop() {
            self.spend(1 + conjunct.constraints.len())?;
            let Some(var) = cheapest_var(&conjunct, is_hidden) else {
                done.push(conjunct);
                continue;
            };
            if let Some(pivot) = find_pivot(&conjunct, var) {
                pending.extend(apply_pivot(&conjunct, var, pivot)?);
                continue;
            }

            // The projection is the dark shadow and the splinters. Where the two shadows agree, the
            // splinters add nothing.
            let bounds = Bounds::new(&conjunct, var);
            let dark_shadow = bounds.shadow(Shadow::Dark)?;
            if !bounds.is_exact() && dark_shadow != bounds.shadow(Shadow::Real)? {
                pending.extend(bounds.splinters(&conjunct)?);
            }
            pending.extend(dark_shadow);
        }
        Ok(done)
    }

    /// Whether `conjunct` has an integer solution.
    pub fn is_feasible(&mut self, conjunct: &Conjunct) -> Result<bool> {
        let problem = self.with_bounds(conjunct.clone(), &|_| true)?;
        self.has_solution(problem)
    }

    /// Adds to `conjunct` the known bounds of its wanted variables.
    fn with_bounds(
        &self,
        conjunct: Conjunct,
        is_wanted: &impl Fn(Var) -> bool,
    ) -> Result<Option<Conjunct>> {
        let mut constraints = Vec::new();
        for var in distinct_vars(&conjunct, is_wanted) {
            if let Some(&interval) = self.bounds.get(&var) {
                constraints.extend(Constraint::within(&var.into(), interval)?);
            }
        }
        Ok(conjunct.and(constraints))
    }

    /// Eliminates every variable of `problem`, in which `None` is a contradiction. It recurses at
    /// most once for each variable.
    fn has_solution(&mut self, mut problem: Option<Conjunct>) -> Result<bool> {
        while let Some(conjunct) = problem {
            self.spend(1 + conjunct.constraints.len())?;
            let Some(var) = cheapest_var(&conjunct, |_| true) else {
                return Ok(true);
            };
            if let Some(pivot) = find_pivot(&conjunct, var) {
                problem = apply_pivot(&conjunct, var, pivot)?;
                continue;
            }
            let bounds = Bounds::new(&conjunct, var);
            let real_shadow = bounds.shadow(Shadow::Real)?;
            if bounds.is_exact() {
                problem = real_shadow;
                continue;
            }

            // A point in the real shadow is necessary, and one in the dark shadow is sufficient.
            if !self.has_solution(real_shadow)? {
                return Ok(false);
            }
            if self.has_solution(bounds.shadow(Shadow::Dark)?)? {
                return Ok(true);
            }
            for splinter in bounds.splinters(&conjunct)? {
                let reduced = match find_pivot(&splinter, var) {
                    Some(pivot) => apply_pivot(&splinter, var, pivot)?,
                    None => Some(splinter),
                };
                if self.has_solution(reduced)? {
                    return Ok(true);
                }
            }
            return Ok(false);
        }
        Ok(false)
    }
}

#[derive(Clone, Copy)]
enum Shadow {
    Real,
    Dark,
}

/// The constraints of a conjunct, sorted by how they bound a variable that is only in inequalities.
struct Bounds<'a> {
    var: Var,
    lower: Vec<&'a Affine>,
    upper: Vec<&'a Affine>,
    /// The constraints that do not mention the variable.
    rest: Conjunct,
}

impl<'a> Bounds<'a> {
    fn new(conjunct: &'a Conjunct, var: Var) -> Self {
        let mut lower = Vec::new();
        let mut upper = Vec::new();
        let mut rest = Conjunct::default();
        for constraint in &conjunct.constraints {
            match constraint.affine.coefficient(var) {
                0 => rest.constraints.push(constraint.clone()),
                1.. => lower.push(&constraint.affine),
                _ => upper.push(&constraint.affine),
            }
        }
        Self {
            var,
            lower,
            upper,
            rest,
        }
    }

    /// Whether the two shadows are sure to be the same, because `(a - 1)(b - 1)` is always zero.
    fn is_exact(&self) -> bool {
        let is_unit = |bound: &&Affine| bound.coefficient(self.var).abs() == 1;
        self.lower.iter().all(is_unit) || self.upper.iter().all(is_unit)
    }

    /// Combines each lower bound with each upper bound. `None` is a contradiction.
    fn shadow(&self, kind: Shadow) -> Result<Option<Conjunct>> {
        let mut combined = Vec::new();
        for lower in &self.lower {
            for upper in &self.upper {
                let a = -upper.coefficient(self.var);
                let b = lower.coefficient(self.var);
                let min_gap = match kind {
                    Shadow::Real => 0,
                    Shadow::Dark => (a - 1).checked_mul(b - 1).ok_or(Unknown)?,
                };
                // The variable cancels, and leaves `b·α - a·β`.
                let gap = lower.scaled(a)?.plus(b, upper)?;
                combined.push(Constraint::not_negative(gap.offset(-min_gap)?));
            }
        }
        match self.rest.clone().and(combined) {
            Some(shadow) if shadow.constraints.len() > MAX_CONSTRAINTS => Err(Unknown),
            shadow => Ok(shadow),
        }
    }

    /// Returns `whole` on each plane `b·x = β + distance` that may have a solution outside the dark
    /// shadow.
    fn splinters(&self, whole: &Conjunct) -> Result<Vec<Conjunct>> {
        let upper_coefficients = self.upper.iter().map(|upper| -upper.coefficient(self.var));
        let a = upper_coefficients.max().unwrap_or(1);

        let mut splinters = Vec::new();
        for &lower in &self.lower {
            let b = lower.coefficient(self.var);
            let product = a.checked_mul(b).ok_or(Unknown)?;
            let max_distance = (product - a - b).div_euclid(a);
            if max_distance >= MAX_SPLINTERS {
                return Err(Unknown);
            }
            for distance in 0..=max_distance {
                let plane = Constraint::zero(lower.clone().offset(-distance)?);
                splinters.extend(whole.clone().and([plane]));
            }
        }
        Ok(splinters)
    }
}

/// Returns the equality, or else the divisibility, in which `var` has the smallest coefficient.
fn find_pivot(conjunct: &Conjunct, var: Var) -> Option<&Constraint> {
    let magnitude = |constraint: &Constraint| constraint.affine.coefficient(var).abs();
    conjunct
        .constraints
        .iter()
        .filter(|constraint| constraint.relation != Relation::NotNegative)
        .filter(|constraint| magnitude(constraint) != 0)
        .min_by_key(|constraint| (constraint.relation, magnitude(constraint)))
}

/// Removes `var` by an equality. With a divisibility, takes one step of Euclid's algorithm: `var`
/// comes to stand for the quotient, and the modulus shrinks.
fn apply_pivot(conjunct: &Conjunct, var: Var, pivot: &Constraint) -> Result<Option<Conjunct>> {
    let Relation::MultipleOf(modulus) = pivot.relation else {
        return eliminate_by_equality(conjunct, var, &pivot.affine);
    };
    // A multiple of the modulus equals `modulus × QUOTIENT`.
    let equality = pivot.affine.clone().plus(-modulus, &QUOTIENT.into())?;
    let Some(reduced) = eliminate_by_equality(conjunct, var, &equality)? else {
        return Ok(None);
    };
    reduced.substitute(&|other| (other == QUOTIENT).then(|| var.into()))
}

/// Removes `var` from `conjunct`, given that `equality` is zero.
fn eliminate_by_equality(
    conjunct: &Conjunct,
    var: Var,
    equality: &Affine,
) -> Result<Option<Conjunct>> {
    let scale = equality.coefficient(var).abs();
    let sign = equality.coefficient(var).signum();

    let mut constraints = Vec::new();
    for old in &conjunct.constraints {
        let coefficient = old.affine.coefficient(var);
        if coefficient == 0 {
            constraints.push(old.clone());
            continue;
        }
        // Scale the whole constraint, so that a multiple of the equality cancels `var`.
        let mut relation = old.relation;
        if let Relation::MultipleOf(modulus) = &mut relation {
            *modulus = multiply(*modulus, scale)?;
        }
        let affine = old
            .affine
            .scaled(scale)?
            .plus(-coefficient * sign, equality)?;
        constraints.push(Constraint::new(affine, relation));
    }

    // `var` is an integer only if its coefficient divides the rest of the equality.
    constraints.push(Constraint::new(
        equality.without(var),
        Relation::MultipleOf(scale),
    ));
    Ok(Conjunct::of(constraints))
}

/// How a variable would be eliminated, from the cheapest way to the dearest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Cost {
    UnitEquality,
    ExactShadow { new_constraints: usize },
    Equality { coefficient: i128 },
    Divisibility { modulus: i128 },
    Splinters { coefficient: i128 },
}

impl Cost {
    fn of(conjunct: &Conjunct, var: Var) -> Self {
        let Some(pivot) = find_pivot(conjunct, var) else {
            return Self::of_shadow(conjunct, var);
        };
        if let Relation::MultipleOf(modulus) = pivot.relation {
            return Self::Divisibility { modulus };
        }
        match pivot.affine.coefficient(var).abs() {
            1 => Self::UnitEquality,
            coefficient => Self::Equality { coefficient },
        }
    }

    fn of_shadow(conjunct: &Conjunct, var: Var) -> Self {
        let mut lower_count = 0;
        let mut upper_count = 0;
        let mut steepest_lower = 0;
        let mut steepest_upper = 0;
        for constraint in &conjunct.constraints {
            let coefficient = constraint.affine.coefficient(var);
            if coefficient > 0 {
                lower_count += 1;
                steepest_lower = steepest_lower.max(coefficient);
            } else if coefficient < 0 {
                upper_count += 1;
                steepest_upper = steepest_upper.max(-coefficient);
            }
        }
        let coefficient = steepest_lower.min(steepest_upper);
        if coefficient <= 1 {
            Self::ExactShadow {
                new_constraints: lower_count * upper_count,
            }
        } else {
            Self::Splinters { coefficient }
        }
    }
}

/// Returns the wanted variable that is cheapest to eliminate.
fn cheapest_var(conjunct: &Conjunct, is_wanted: impl Fn(Var) -> bool) -> Option<Var> {
    distinct_vars(conjunct, is_wanted)
        .into_iter()
        .min_by_key(|&var| Cost::of(conjunct, var))
}

fn distinct_vars(conjunct: &Conjunct, is_wanted: impl Fn(Var) -> bool) -> SmallVec<[Var; 16]> {
    let mut vars: SmallVec<_> = conjunct.vars().filter(|&var| is_wanted(var)).collect();
    vars.sort_unstable();
    vars.dedup();
    vars
}
