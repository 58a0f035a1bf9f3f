//! Eliminates variables exactly: Pugh's Omega test.
//!
//! Between a lower bound `b·x ≥ β` and an upper bound `a·x ≤ α` there is a rational `x` if
//! `a·β ≤ b·α`: the real shadow. There is sure to be an integer if the gap is at least
//! `(a - 1)(b - 1)`: the dark shadow. Any other solution lies just above a lower bound, on one of a
//! few planes: the splinters.

use smallvec::SmallVec;

use super::{Affine, Conjunct, Constraint, Relation, Result, Solver, Unknown, Var};

const MAX_CONSTRAINTS: usize = 96;
const MAX_SPLINTERS: i128 = 256;
/// A temporary, within one step of Euclid's algorithm.
const QUOTIENT: Var = Var(u32::MAX);

/// The constraints of a conjunct, as they bear on a variable that is only in inequalities.
struct Bounds<'a> {
    var: Var,
    lower: Vec<&'a Affine>,
    upper: Vec<&'a Affine>,
    rest: Conjunct,
}

impl<'a> Bounds<'a> {
    fn new(conjunct: &'a Conjunct, var: Var) -> Self {
        let mut this = Self {
            var,
            lower: Vec::new(),
            upper: Vec::new(),
            rest: Conjunct::default(),
        };
        for constraint in &conjunct.0 {
            match constraint.affine.coefficient(var) {
                0 => this.rest.0.push(constraint.clone()),
                1.. => this.lower.push(&constraint.affine),
                _ => this.upper.push(&constraint.affine),
            }
        }
        this
    }

    /// Whether the two shadows are sure to be the same.
    fn is_exact(&self) -> bool {
        [&self.lower, &self.upper].iter().any(|side| {
            side.iter()
                .all(|bound| bound.coefficient(self.var).abs() == 1)
        })
    }

    fn shadow(&self, is_dark: bool) -> Result<Option<Conjunct>> {
        let combine = |(lower, upper): (&Affine, &Affine)| {
            let (b, a) = (lower.coefficient(self.var), -upper.coefficient(self.var));
            let gap = if is_dark {
                (a - 1).checked_mul(b - 1).ok_or(Unknown)?
            } else {
                0
            };
            Ok(Constraint::new(
                lower.scaled(a)?.plus(b, upper)?.offset(-gap)?,
                Relation::NotNegative,
            ))
        };
        let pairs = self
            .lower
            .iter()
            .flat_map(|&lower| self.upper.iter().map(move |&upper| (lower, upper)));
        let shadow = self
            .rest
            .clone()
            .and(pairs.map(combine).collect::<Result<Vec<_>>>()?);
        if shadow
            .as_ref()
            .is_some_and(|shadow| shadow.0.len() > MAX_CONSTRAINTS)
        {
            Err(Unknown)
        } else {
            Ok(shadow)
        }
    }

    fn splinters(&self, whole: &Conjunct) -> Result<Vec<Conjunct>> {
        let steepest = self
            .upper
            .iter()
            .map(|upper| -upper.coefficient(self.var))
            .max()
            .unwrap_or(1);
        let mut splinters = Vec::new();
        for &lower in &self.lower {
            let b = lower.coefficient(self.var);
            let last =
                (steepest.checked_mul(b).ok_or(Unknown)? - steepest - b).div_euclid(steepest);
            if last >= MAX_SPLINTERS {
                return Err(Unknown);
            }
            for distance in 0..=last {
                let plane = Constraint::new(lower.clone().offset(-distance)?, Relation::Zero);
                splinters.extend(whole.clone().and([plane]));
            }
        }
        Ok(splinters)
    }
}

/// Removes `var` by the equality `affine = 0`. Its coefficient must divide the rest of that.
fn substitute(conjunct: &Conjunct, var: Var, affine: &Affine) -> Result<Option<Conjunct>> {
    let (a, sign) = (
        affine.coefficient(var).abs(),
        affine.coefficient(var).signum(),
    );
    let replace = |old: &Constraint| match (old.affine.coefficient(var), old.relation) {
        (0, _) => Ok(old.clone()),
        (b, relation) => {
            let relation = if let Relation::MultipleOf(modulus) = relation {
                Relation::MultipleOf(<Affine>::number(modulus)?.scaled(a)?.constant)
            } else {
                relation
            };
            Ok(Constraint::new(
                old.affine.scaled(a)?.plus(-b * sign, affine)?,
                relation,
            ))
        }
    };
    let divisibility = Constraint::new(affine.without(var), Relation::MultipleOf(a));
    Ok(Conjunct::default().and(
        conjunct
            .0
            .iter()
            .map(replace)
            .chain([Ok(divisibility)])
            .collect::<Result<Vec<_>>>()?,
    ))
}

/// The equality, or else the divisibility, in which `var` is easiest to remove.
fn pivot(conjunct: &Conjunct, var: Var) -> Option<&Constraint> {
    let candidates = conjunct.0.iter().filter(|constraint| {
        constraint.relation != Relation::NotNegative && constraint.affine.coefficient(var) != 0
    });
    candidates.min_by_key(|constraint| {
        (
            constraint.relation,
            constraint.affine.coefficient(var).abs(),
        )
    })
}

/// One step of Euclid's algorithm: `var` comes to stand for the quotient of a divisibility, whose
/// modulus shrinks.
fn reduce(conjunct: &Conjunct, var: Var, pivot: &Constraint) -> Result<Option<Conjunct>> {
    let Relation::MultipleOf(modulus) = pivot.relation else {
        return substitute(conjunct, var, &pivot.affine);
    };
    let reduced = substitute(
        conjunct,
        var,
        &pivot.affine.clone().plus(-modulus, &QUOTIENT.into())?,
    )?;
    reduced.map_or(Ok(None), |reduced| {
        reduced.substitute(&|other| (other == QUOTIENT).then(|| var.into()))
    })
}

/// The variable that is cheapest to eliminate.
fn choose(conjunct: &Conjunct, is_wanted: impl Fn(Var) -> bool) -> Option<Var> {
    // From the cheapest: a unit equality, an exact shadow, any other equality, a divisibility, and
    // splinters.
    let cost = |var| match pivot(conjunct, var) {
        Some(Constraint {
            relation: Relation::Zero,
            affine,
        }) => (
            if affine.coefficient(var).abs() == 1 {
                0
            } else {
                2
            },
            affine.coefficient(var).abs(),
        ),
        Some(Constraint {
            relation: Relation::MultipleOf(modulus),
            ..
        }) => (3, *modulus),
        _ => {
            let coefficients = conjunct
                .0
                .iter()
                .map(|constraint| constraint.affine.coefficient(var));
            let side = |sign: i128| {
                coefficients
                    .clone()
                    .filter(|coefficient| coefficient.signum() == sign)
                    .fold((0, 0), |(count, most), next| {
                        (count + 1, next.abs().max(most))
                    })
            };
            let (lower, upper) = (side(1), side(-1));
            if lower.1.min(upper.1) <= 1 {
                (1, lower.0 * upper.0)
            } else {
                (4, lower.1.min(upper.1))
            }
        }
    };
    distinct_vars(conjunct, is_wanted)
        .into_iter()
        .min_by_key(|&var| cost(var))
}

fn distinct_vars(conjunct: &Conjunct, is_wanted: impl Fn(Var) -> bool) -> SmallVec<[Var; 16]> {
    let mut vars: SmallVec<_> = conjunct.vars().filter(|&var| is_wanted(var)).collect();
    vars.sort_unstable();
    vars.dedup();
    vars
}

impl Solver {
    /// Conjuncts whose union says that there are values for the variables that are `hidden`. They
    /// may overlap.
    pub fn eliminate(
        &mut self,
        conjunct: Conjunct,
        hidden: &impl Fn(Var) -> bool,
    ) -> Result<Vec<Conjunct>> {
        let (mut pending, mut done) = (Vec::from_iter(self.bounded(conjunct, hidden)?), Vec::new());
        while let Some(conjunct) = pending.pop() {
            self.spend(1 + conjunct.0.len())?;
            match choose(&conjunct, hidden).map(|var| (var, pivot(&conjunct, var))) {
                None => done.push(conjunct),
                Some((var, Some(pivot))) => pending.extend(reduce(&conjunct, var, pivot)?),
                Some((var, None)) => {
                    let bounds = Bounds::new(&conjunct, var);
                    let dark = bounds.shadow(true)?;
                    if !bounds.is_exact() && dark != bounds.shadow(false)? {
                        pending.extend(bounds.splinters(&conjunct)?);
                    }
                    pending.extend(dark);
                }
            }
        }
        Ok(done)
    }

    pub fn is_feasible(&mut self, conjunct: &Conjunct) -> Result<bool> {
        let bounded = self.bounded(conjunct.clone(), &|_| true)?;
        self.has_solution(bounded)
    }

    /// `conjunct`, with the bounds of those of its variables that are wanted.
    fn bounded(
        &self,
        conjunct: Conjunct,
        is_wanted: &impl Fn(Var) -> bool,
    ) -> Result<Option<Conjunct>> {
        let vars = distinct_vars(&conjunct, is_wanted);
        let limits = vars
            .into_iter()
            .filter_map(|var| Some(Constraint::within(&var.into(), *self.bounds.get(&var)?)));
        Ok(conjunct.and(limits.collect::<Result<Vec<_>>>()?.into_iter().flatten()))
    }

    /// It recurses at most once for each variable.
    fn has_solution(&mut self, mut problem: Option<Conjunct>) -> Result<bool> {
        while let Some(conjunct) = problem {
            self.spend(1 + conjunct.0.len())?;
            let Some(var) = choose(&conjunct, |_| true) else {
                return Ok(true);
            };
            if let Some(pivot) = pivot(&conjunct, var) {
                problem = reduce(&conjunct, var, pivot)?;
                continue;
            }
            let bounds = Bounds::new(&conjunct, var);
            problem = bounds.shadow(false)?;
            if bounds.is_exact() {
                continue;
            }
            if !self.has_solution(problem)? {
                return Ok(false);
            }
            if self.has_solution(bounds.shadow(true)?)? {
                return Ok(true);
            }
            for splinter in bounds.splinters(&conjunct)? {
                let equality = pivot(&splinter, var).map(|pivot| reduce(&splinter, var, pivot));
                if self.has_solution(equality.unwrap_or_else(|| Ok(Some(splinter.clone())))?)? {
                    return Ok(true);
                }
            }
            return Ok(false);
        }
        Ok(false)
    }
}
