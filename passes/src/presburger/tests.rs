//! Holds each operation to its definition, by trying every point of a small box.

use fastrand::Rng;

use super::*;
use crate::testing;

const VARS: [Var; 3] = [Var(0), Var(1), Var(2)];
const RADIUS: i128 = 4;

fn random_conjunct(rng: &mut Rng, scale: i128) -> Option<Conjunct> {
    let (count, steepest) = (rng.usize(1..5), rng.choice([1, 2, 3, 7]).unwrap());
    let constraint = |_| {
        let start = Affine::number(rng.i128(-6 * scale..=9 * scale)).unwrap();
        let affine = VARS.iter().fold(start, |sum, &var| {
            sum.plus(rng.i128(-steepest..=steepest), &var.into())
                .unwrap()
        });
        let rare = [Relation::Zero, Relation::MultipleOf(rng.i128(2..5))];
        Constraint::new(
            affine,
            rare.get(rng.usize(..8))
                .copied()
                .unwrap_or(Relation::NotNegative),
        )
    };
    Conjunct::default().and((0..count).map(constraint).collect::<Vec<_>>())
}

fn random_set(rng: &mut Rng) -> Set {
    let walls = || {
        VARS.iter()
            .flat_map(|&var| Constraint::within(&var.into(), (-RADIUS, RADIUS)).unwrap())
    };
    (0..rng.usize(1..3))
        .filter_map(|_| random_conjunct(rng, 1)?.and(walls()))
        .collect()
}

fn contains(set: &Set, point: [i128; 3]) -> bool {
    let holds = |Constraint { relation, affine }: &Constraint| {
        let value = affine
            .terms()
            .iter()
            .fold(affine.constant(), |sum, &(var, coefficient)| {
                sum + coefficient * point[var.0 as usize]
            });
        match *relation {
            Relation::Zero => value == 0,
            Relation::NotNegative => value >= 0,
            Relation::MultipleOf(modulus) => value % modulus == 0,
        }
    };
    set.0
        .iter()
        .any(|conjunct| conjunct.constraints().iter().all(holds))
}

/// A little more than the box.
fn line() -> impl Iterator<Item = i128> + Clone {
    -RADIUS - 1..=RADIUS + 1
}

#[test]
fn operations_agree_with_enumeration() {
    let (mut rng, mut checked, mut unknown) = (Rng::with_seed(1), 0, 0);
    let points: Vec<_> = line()
        .flat_map(|x| line().flat_map(move |y| line().map(move |z| [x, y, z])))
        .collect();
    for _ in 0..400 {
        let (a, b) = (random_set(&mut rng), random_set(&mut rng));
        let mut check = |name,
                         operation: &dyn Fn(&mut Solver) -> Result<Set>,
                         definition: &dyn Fn([i128; 3]) -> bool| {
            match operation(&mut Solver::new(200_000)) {
                Err(Unknown) => unknown += 1,
                Ok(set) => {
                    checked += 1;
                    assert_eq!(
                        points
                            .iter()
                            .find(|&&point| contains(&set, point) != definition(point)),
                        None,
                        "{name} of {a:?} and {b:?}"
                    );
                    assert_eq!(
                        set.is_empty(),
                        !points.iter().any(|&point| definition(point)),
                        "emptiness of {name} of {a:?} and {b:?}"
                    );
                }
            }
        };
        check(
            "intersection",
            &|solver| solver.intersection(&a, &b),
            &|point| contains(&a, point) && contains(&b, point),
        );
        check(
            "difference",
            &|solver| solver.difference(&a, &b),
            &|point| contains(&a, point) && !contains(&b, point),
        );
        check(
            "complement",
            &|solver| solver.difference(&Set::everything(), &a),
            &|point| !contains(&a, point),
        );
        check(
            "simplified union",
            &|solver| solver.simplify(&a.clone().union(b.clone())),
            &|point| contains(&a, point) || contains(&b, point),
        );
        check(
            "projection",
            &|solver| solver.project(&a, |var| var == VARS[2]),
            &|[x, y, _]| line().any(|z| contains(&a, [x, y, z])),
        );
        let shadow: Vec<_> = points
            .iter()
            .filter(|&&point| contains(&a, point))
            .collect();
        check(
            "double projection",
            &|solver| solver.project(&a, |var| var != VARS[0]),
            &|point| shadow.iter().any(|other| other[0] == point[0]),
        );
        check(
            "maximum",
            &|solver| solver.lexicographic_maximum(&a, &VARS[1..], &[Var(3), Var(4)]),
            &|point| shadow.iter().rfind(|other| other[0] == point[0]) == Some(&&point),
        );
    }
    assert!(
        unknown < checked / 10,
        "{unknown} unknown, {checked} checked"
    );
}

/// Pugh's example: there are rational solutions, the dark shadow is empty, and so are the
/// splinters.
#[test]
fn a_thin_parallelogram_has_no_integer_point() {
    let affine = |x, y| {
        Affine::from(VARS[0])
            .scaled(x)
            .unwrap()
            .plus(y, &VARS[1].into())
            .unwrap()
    };
    let strips = |most| {
        Set::of(
            [(affine(11, 13), (27, 45)), (affine(7, -9), (-10, most))]
                .iter()
                .flat_map(|(affine, interval)| Constraint::within(affine, *interval).unwrap()),
        )
    };
    assert_eq!(
        [4, 5].map(|most| Solver::new(1000).is_feasible(&strips(most).0[0])),
        [Ok(false), Ok(true)]
    );
    assert_eq!(Solver::new(5).is_feasible(&strips(4).0[0]), Err(Unknown));
}

#[test]
fn huge_coefficients_are_unknown() {
    assert_eq!(
        Affine::from(VARS[0])
            .scaled(1 << 100)
            .unwrap()
            .scaled(1 << 100),
        Err(Unknown)
    );
}

#[test]
#[ignore = "needs z3 on the path"]
fn unbounded_problems_agree_with_z3() {
    let (mut rng, mut answers) = (Rng::with_seed(2), Vec::new());
    let mut script =
        "(declare-const x0 Int) (declare-const x1 Int) (declare-const x2 Int)\n".to_owned();
    for _ in 0..3000 {
        let scale = rng.choice([1, 10, 1 << 40]).unwrap();
        let Some(problem) = random_conjunct(&mut rng, scale)
            .zip(random_conjunct(&mut rng, 1))
            .and_then(|(this, that)| this.meet(&that))
        else {
            continue;
        };
        let Ok(is_feasible) = Solver::new(200_000).is_feasible(&problem) else {
            continue;
        };
        let number = |number: i128| format!("(- {} {})", number.max(0), (-number).max(0));
        script += "(push)";
        for Constraint { relation, affine } in problem.constraints() {
            let sum = affine.terms().iter().fold(
                number(affine.constant()),
                |sum, &(var, coefficient)| {
                    format!("(+ {sum} (* {} x{}))", number(coefficient), var.0)
                },
            );
            script += &match relation {
                Relation::Zero => format!("(assert (= {sum} 0))"),
                Relation::NotNegative => format!("(assert (>= {sum} 0))"),
                Relation::MultipleOf(modulus) => format!("(assert (= (mod {sum} {modulus}) 0))"),
            };
        }
        script += "(check-sat) (pop)\n";
        answers.push(if is_feasible { "sat" } else { "unsat" });
    }
    let output = testing::z3(&["-t:1000"], &script);
    let decided: Vec<_> = output
        .lines()
        .zip(&answers)
        .filter(|&(theirs, _)| theirs != "unknown")
        .collect();
    assert!(decided.iter().all(|&(theirs, &ours)| theirs == ours));
    println!(
        "z3 agrees on {} problems, {} of them without a solution",
        decided.len(),
        decided
            .iter()
            .filter(|(theirs, _)| *theirs == "unsat")
            .count()
    );
    assert!(decided.len() > 2000);
}
