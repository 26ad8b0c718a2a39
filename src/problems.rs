//! Test functions with known optima. benches/peers/problems.py gives the peers the same ones.

use std::f64::consts::{E, PI, TAU};

use rand::{Rng, RngExt};

/// A function to optimise, its search space and its usual noise.
#[derive(Debug)]
#[non_exhaustive]
pub struct Function {
    /// What `--function` calls it.
    pub name: &'static str,
    /// Its value at a point, without noise.
    pub value: fn(&[f64]) -> f64,
    /// A point where it is best.
    pub optimum: &'static [f64],
    /// The variance of the noise on each reading.
    pub noise_variance: f64,
    goal: &'static str,
    parameters: Parameters,
}

#[derive(Debug)]
enum Parameters {
    /// Floats called `x1`, `x2` and so on.
    Box(&'static [(f64, f64)]),
    Toml(&'static str),
}

const fn minimise(
    name: &'static str,
    value: fn(&[f64]) -> f64,
    parameters: Parameters,
    optimum: &'static [f64],
    noise_variance: f64,
) -> Function {
    Function { name, value, optimum, noise_variance, goal: "minimize", parameters }
}

const SQUARE: Parameters = Parameters::Box(&[(0.0, 1.0); 2]);
const ACKLEY_SHIFT: &[f64] = &[1.3, -2.1, 0.7, 2.6, -1.4, -0.6, 1.9, -2.8, 2.2, -1.1];
const HARTMANN_OPTIMUM: &[f64] =
    &[0.201_689_5, 0.150_010_7, 0.476_874, 0.275_332_4, 0.311_651_6, 0.657_300_5];
const MIXED: &str = r#"parameter = [
    { name = "rate", type = "float", low = 1e-5, high = 1, log = true },
    { name = "dropout", type = "float", low = 0, high = 0.8 },
    { name = "layers", type = "int", low = 1, high = 8 },
    { name = "width", type = "int", low = 16, high = 256 },
    { name = "optimiser", type = "choice", values = ["sgd", "adam", "rmsprop"] },
    { name = "activation", type = "choice", values = ["relu", "tanh", "sigmoid", "gelu"] },
]"#;

/// Every built-in function. `f1` and `rosenbrock` are the paper's f₁ and f₂.
pub static FUNCTIONS: [Function; 7] = [
    minimise("f1", f1, SQUARE, &[0.713_534, 0.475_802], 0.02),
    Function { goal: "maximize", ..minimise("f1-max", f1, SQUARE, &[0.263_358, 1.0], 0.02) },
    minimise("rosenbrock", rosenbrock, SQUARE, &[1.0, 1.0], 0.02),
    minimise("branin", branin, Parameters::Box(&[(-5.0, 10.0), (0.0, 15.0)]), &[PI, 2.275], 0.02),
    minimise("hartmann6", hartmann6, Parameters::Box(&[(0.0, 1.0); 6]), HARTMANN_OPTIMUM, 0.0025),
    minimise("ackley10", ackley10, Parameters::Box(&[(-5.0, 5.0); 10]), ACKLEY_SHIFT, 0.02),
    minimise("mixed", mixed, Parameters::Toml(MIXED), &[1e-3, 0.3, 6.0, 180.0, 1.0, 3.0], 0.0025),
];

impl Function {
    /// The value of a function on the unit cube as one site has it, whose randomness is `rng`: moved by up
    /// to a tenth along each axis, and scaled by a half to two.
    pub fn altered(&self, mut rng: impl Rng, point: &[f64]) -> f64 {
        let moved = Vec::from_iter(point.iter().map(|at| at + rng.random_range(-0.1..0.1)));
        rng.random_range(-1.0..1.0_f64).exp2() * (self.value)(&moved)
    }

    /// The built-in function with this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        FUNCTIONS.iter().find(|function| function.name == name)
    }

    /// The text of a study file for it, with default settings.
    pub fn study_file(&self) -> String {
        let float = |(number, (low, high))| {
            format!(
                "[[parameter]]\nname = \"x{number}\"\ntype = \"float\"\nlow = {low}\nhigh = {high}\n"
            )
        };
        let parameters = match self.parameters {
            Parameters::Box(bounds) => (1..).zip(bounds.iter().copied()).map(float).collect(),
            Parameters::Toml(text) => text.to_owned(),
        };
        format!("name = \"{}\"\ngoal = \"{}\"\n{parameters}", self.name, self.goal)
    }
}

fn f1(x: &[f64]) -> f64 {
    x[0] * x[0] + x[1] * x[1] + (TAU * x[0]).sin() + (TAU * x[1]).cos()
}

fn rosenbrock(x: &[f64]) -> f64 {
    (1.0 - x[0]).powi(2) + 100.0 * (x[1] - x[0] * x[0]).powi(2)
}

fn branin(x: &[f64]) -> f64 {
    let valley = x[1] - 5.1 / (TAU * TAU) * x[0] * x[0] + 5.0 / PI * x[0] - 6.0;
    valley * valley + 10.0 * (1.0 - 1.0 / (8.0 * PI)) * x[0].cos() + 10.0
}

fn hartmann6(x: &[f64]) -> f64 {
    const WELLS: [(f64, [f64; 6], [f64; 6]); 4] = [
        (1.0, [10.0, 3.0, 17.0, 3.5, 1.7, 8.0], [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886]),
        (1.2, [0.05, 10.0, 17.0, 0.1, 8.0, 14.0], [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991]),
        (3.0, [3.0, 3.5, 1.7, 10.0, 17.0, 8.0], [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650]),
        (3.2, [17.0, 8.0, 0.05, 10.0, 0.1, 14.0], [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381]),
    ];
    let well = |(depth, widths, centre): &(f64, [f64; 6], [f64; 6])| {
        -depth * (-(0..6).map(|i| widths[i] * (x[i] - centre[i]).powi(2)).sum::<f64>()).exp()
    };
    WELLS.iter().map(well).sum()
}

fn ackley10(x: &[f64]) -> f64 {
    let mean = |of: fn(f64) -> f64| {
        x.iter().zip(ACKLEY_SHIFT).map(|(x, shift)| of(x - shift)).sum::<f64>() / 10.0
    };
    20.0 + E - 20.0 * (-0.2 * mean(|z| z * z).sqrt()).exp() - mean(|z| (TAU * z).cos()).exp()
}

/// A made-up training loss in which the best rate and depth depend on the choices.
fn mixed(x: &[f64]) -> f64 {
    let (optimiser_cost, best_rate) = [(0.4, -1.5), (0.0, -3.0), (0.2, -2.5)][x[4] as usize];
    let (activation_cost, best_layers) =
        [(0.15, 5.0), (0.3, 3.0), (0.6, 2.0), (0.0, 6.0)][x[5] as usize];
    optimiser_cost
        + activation_cost
        + 2.0 * (1.0 - (-0.5 * (x[0].log10() - best_rate).powi(2)).exp())
        + 0.04 * (x[2] - best_layers).powi(2)
        + ((x[3] - 180.0) / 150.0).powi(2)
        + 3.0 * (x[1] - x[3] / 600.0).powi(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_point_beats_a_stated_optimum() {
        for function in &FUNCTIONS {
            let brief = function.study_file().parse::<crate::Study>().unwrap().brief;
            assert!(brief.space.spans(function.optimum));
            let height = |point: &[f64]| brief.goal.sign() * (function.value)(point);
            let near = (0..function.optimum.len())
                .flat_map(|axis| [(axis, 1e-4), (axis, -1e-4)])
                .map(|(axis, step)| {
                    let mut point = function.optimum.to_vec();
                    point[axis] = brief.space.parameters()[axis].snap(point[axis] + step);
                    point
                });
            for point in
                cokg_common::candidates::spread(&brief.space, 5000, 1).into_iter().chain(near)
            {
                assert!(
                    height(&point) <= height(function.optimum),
                    "{} at {point:?}",
                    function.name
                );
            }
        }
    }

    #[test]
    fn optima_have_their_published_values() {
        for (name, published) in
            [("branin", 0.397_887), ("hartmann6", -3.322_368), ("ackley10", 0.0)]
        {
            let function = Function::named(name).unwrap();
            assert!(((function.value)(function.optimum) - published).abs() < 1e-6, "{name}");
        }
    }
}
