//! Regret curves with their error bands, as SVG.

use askama::Template;
use cokg_server::page::{Axis, Tick};

use super::Comparison;
use super::summary::Estimate;

/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];

struct Curve<'a> {
    label: &'a str,
    colour: &'static str,
    line: String,
    band: String,
}

#[derive(Template)]
#[template(path = "regret.svg")]
struct Plot<'a> {
    name: &'a str,
    seeds: usize,
    width: usize,
    height: usize,
    x_ticks: Vec<Tick>,
    y_ticks: Vec<Tick>,
    curves: Vec<Curve<'a>>,
}

impl Comparison {
    /// Mean regret against rounds, on a log scale.
    pub fn svg(&self) -> String {
        let estimates: Vec<Vec<Estimate>> =
            self.arms.iter().map(|(_, runs)| self.curve(runs, self.plotted())).collect();
        let positive = estimates.iter().flatten().filter(|at| at.mean > 0.0);
        let y = Axis::covering(
            positive.flat_map(|at| [at.mean / 2.0, 1.05 * (at.mean + at.margin)]),
            true,
        );
        let x = Axis::covering(
            estimates.iter().flat_map(|curve| [0.0, curve.len() as f64 - 1.0]),
            false,
        );
        let edge = |curve: &[Estimate], side: f64| -> Vec<String> {
            let corner = |(round, at): (usize, &Estimate)| {
                format!(
                    "{:.2},{:.2}",
                    x.percent(round as f64),
                    100.0 - y.percent(at.mean + side * at.margin)
                )
            };
            curve.iter().enumerate().map(corner).collect()
        };
        let curves = self.arms.iter().zip(&estimates).zip(COLOURS.iter().cycle()).map(
            |(((label, _), curve), colour)| {
                let band: Vec<String> = edge(curve, 1.0)
                    .into_iter()
                    .chain(edge(curve, -1.0).into_iter().rev())
                    .collect();
                Curve { label, colour, line: edge(curve, 0.0).join(" "), band: band.join(" ") }
            },
        );
        let longest = self.arms.iter().map(|(label, _)| label.chars().count()).max().unwrap_or(0);
        let plot = Plot {
            name: &self.name,
            seeds: self.seeds(),
            width: 560 + 8 * longest,
            height: usize::max(500, 80 + 22 * self.arms.len()),
            x_ticks: x.ticks(true),
            y_ticks: y.ticks(false),
            curves: curves.collect(),
        };
        plot.to_string()
    }
}
