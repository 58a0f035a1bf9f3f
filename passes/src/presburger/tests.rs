//! Holds each operation to its definition, by trying every point of a small box.

use fastrand::Rng;

use super::*;
use crate::testing;

const VARS: [Var; 3] = [Var(0), Var(1), Var(2)];
/// Random sets lie within this distance of the origin, on each axis.
const RADIUS: i128 = 4;
/// The solver's budget for one random problem.
const MAX_STEPS: u32 = 200_000;

type Point = [i128; 3];

fn random_conjunct(rng: &mut Rng, scale: i128) -> Option<Conjunct> {
    let count = rng.usize(1..5);
    let steepest = rng.choice([1, 2, 3, 7]).unwrap();
    let mut constraints = Vec::new();
    for _ in 0..count {
        let mut affine = Affine::number(rng.i128(-6 * scale..=9 * scale)).unwrap();
        for var in VARS {
            affine
                .add_term(var, rng.i128(-steepest..=steepest))
                .unwrap();
        }
        let modulus = rng.i128(2..5);
        let relation = match rng.usize(..8) {
            0 => Relation::Zero,
            1 => Relation::MultipleOf(modulus),
            _ => Relation::NotNegative,
        };
        constraints.push(Constraint::new(affine, relation));
    }
    Conjunct::of(constraints)
}

fn random_set(rng: &mut Rng) -> Set {
    let walls = VARS.map(|var| Constraint::within(&var.into(), (-RADIUS, RADIUS)).unwrap());
    let mut set = Set::empty();
    for _ in 0..rng.usize(1..3) {
        if let Some(conjunct) = random_conjunct(rng, 1) {
            set.add_where(&conjunct, walls.concat());
        }
    }
    set
}

fn holds(Constraint { relation, affine }: &Constraint, point: Point) -> bool {
    let mut value = affine.constant();
    for &(var, coefficient) in affine.terms() {
        value += coefficient * point[var.0 as usize];
    }
    match *relation {
        Relation::Zero => value == 0,
        Relation::NotNegative => value >= 0,
        Relation::MultipleOf(modulus) => value % modulus == 0,
    }
}

fn contains(set: &Set, point: Point) -> bool {
    let holds = |constraint| holds(constraint, point);
    set.conjuncts
        .iter()
        .any(|conjunct| conjunct.constraints().iter().all(holds))
}

/// The coordinates to try on one axis, which reach a little beyond the box.
fn coordinates() -> impl Iterator<Item = i128> {
    -RADIUS - 1..=RADIUS + 1
}

#[derive(Default)]
struct Enumeration {
    /// Every point to try, in lexicographic order.
    points: Vec<Point>,
    checked: usize,
    unknown: usize,
}

impl Enumeration {
    fn new() -> Self {
        let mut enumeration = Self::default();
        for x in coordinates() {
            for y in coordinates() {
                enumeration.points.extend(coordinates().map(|z| [x, y, z]));
            }
        }
        enumeration
    }

    /// Checks that `result`, unless it is unknown, has just the points that `definition` gives.
    fn check(
        &mut self,
        name: &str,
        operands: [&Set; 2],
        result: Result<Set>,
        definition: impl Fn(Point) -> bool,
    ) {
        let Ok(set) = result else {
            self.unknown += 1;
            return;
        };
        self.checked += 1;
        let mut is_empty = true;
        for &point in &self.points {
            let expected = definition(point);
            assert_eq!(
                contains(&set, point),
                expected,
                "{name} of {operands:?}, at {point:?}"
            );
            is_empty &= !expected;
        }
        assert_eq!(
            set.is_empty(),
            is_empty,
            "emptiness of {name} of {operands:?}"
        );
    }

    fn check_operations(&mut self, a: &Set, b: &Set) {
        let solver = || Solver::new(MAX_STEPS);
        let in_a = |point| contains(a, point);
        let in_b = |point| contains(b, point);
        let points_of_a: Vec<_> = self.points.iter().copied().filter(|&p| in_a(p)).collect();
        let last_with_x = |x| points_of_a.iter().copied().rfind(|point| point[0] == x);

        let result = solver().intersection(a, b);
        self.check("intersection", [a, b], result, |p| in_a(p) && in_b(p));

        let result = solver().difference(a, b);
        self.check("difference", [a, b], result, |p| in_a(p) && !in_b(p));

        let result = solver().difference(&Set::everything(), a);
        self.check("complement", [a, b], result, |p| !in_a(p));

        let result = solver().simplify(&a.clone().union(b.clone()));
        self.check("simplified union", [a, b], result, |p| in_a(p) || in_b(p));

        let result = solver().project(a, |var| var == VARS[2]);
        self.check("projection", [a, b], result, |[x, y, _]| {
            coordinates().any(|z| in_a([x, y, z]))
        });

        let result = solver().project(a, |var| var != VARS[0]);
        self.check("double projection", [a, b], result, |p| {
            last_with_x(p[0]).is_some()
        });

        let result = solver().lexicographic_maximum(a, &VARS[1..], &[Var(3), Var(4)]);
        self.check("maximum", [a, b], result, |p| last_with_x(p[0]) == Some(p));
    }
}

#[test]
fn operations_agree_with_enumeration() {
    let mut rng = Rng::with_seed(1);
    let mut enumeration = Enumeration::new();
    for _ in 0..400 {
        let a = random_set(&mut rng);
        let b = random_set(&mut rng);
        enumeration.check_operations(&a, &b);
    }
    let Enumeration {
        checked, unknown, ..
    } = enumeration;
    assert!(
        unknown < checked / 10,
        "{unknown} unknown, {checked} checked"
    );
}

/// `27 ≤ 11x + 13y ≤ 45 ∧ -10 ≤ 7x - 9y ≤ most`
fn parallelogram(most: i128) -> Result<Conjunct> {
    let x = Affine::from(VARS[0]);
    let y = Affine::from(VARS[1]);
    let first = Constraint::within(&x.scaled(11)?.plus(13, &y)?, (27, 45))?;
    let second = Constraint::within(&x.scaled(7)?.plus(-9, &y)?, (-10, most))?;
    Ok(Conjunct::of([first, second].concat()).unwrap())
}

/// Pugh's example: there are rational solutions, the dark shadow is empty, and so are the
/// splinters.
#[test]
fn a_thin_parallelogram_has_no_integer_point() {
    let thin = parallelogram(4).unwrap();
    let wider = parallelogram(5).unwrap();
    assert_eq!(Solver::new(1000).is_feasible(&thin), Ok(false));
    assert_eq!(Solver::new(1000).is_feasible(&wider), Ok(true));
    assert_eq!(Solver::new(5).is_feasible(&thin), Err(Unknown));
}

#[test]
fn huge_coefficients_are_unknown() {
    let large = Affine::from(VARS[0]).scaled(1 << 100).unwrap();
    assert_eq!(large.scaled(1 << 100), Err(Unknown));
}

/// Returns the SMT-LIB commands that ask whether `problem` has a solution.
fn smt_query(problem: &Conjunct) -> String {
    let number = |number: i128| format!("(- {} {})", number.max(0), (-number).max(0));
    let mut query = "(push)".to_owned();
    for Constraint { relation, affine } in problem.constraints() {
        let mut sum = number(affine.constant());
        for &(var, coefficient) in affine.terms() {
            sum = format!("(+ {sum} (* {} x{}))", number(coefficient), var.0);
        }
        query += &match relation {
            Relation::Zero => format!("(assert (= {sum} 0))"),
            Relation::NotNegative => format!("(assert (>= {sum} 0))"),
            Relation::MultipleOf(modulus) => format!("(assert (= (mod {sum} {modulus}) 0))"),
        };
    }
    query + "(check-sat) (pop)\n"
}

#[test]
#[ignore = "needs z3 on the path"]
fn unbounded_problems_agree_with_z3() {
    let mut rng = Rng::with_seed(2);
    let mut answers = Vec::new();
    let mut script =
        "(declare-const x0 Int) (declare-const x1 Int) (declare-const x2 Int)\n".to_owned();
    for _ in 0..3000 {
        let scale = rng.choice([1, 10, 1 << 40]).unwrap();
        let large = random_conjunct(&mut rng, scale);
        let small = random_conjunct(&mut rng, 1);
        if let (Some(large), Some(small)) = (large, small)
            && let Some(problem) = large.meet(&small)
            && let Ok(is_feasible) = Solver::new(MAX_STEPS).is_feasible(&problem)
        {
            script += &smt_query(&problem);
            answers.push(if is_feasible { "sat" } else { "unsat" });
        }
    }

    let mut decided = 0;
    let mut infeasible = 0;
    for (theirs, ours) in testing::z3(&["-t:1000"], &script).lines().zip(answers) {
        if theirs != "unknown" {
            assert_eq!(theirs, ours);
            decided += 1;
            infeasible += usize::from(theirs == "unsat");
        }
    }
    println!("z3 agrees on {decided} problems, {infeasible} of them without a solution");
    assert!(decided > 2000);
}
