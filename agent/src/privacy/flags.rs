//! The flags of the `noised` mode, for every program that has one.

use super::{Noise, Privacy};
use crate::AgentError;

/// The flags of the `noised` mode.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Privacy")]
pub struct NoiseFlags {
    /// Sanitise each reading with this much differential privacy; smaller hides more
    #[arg(long, requires = "range")]
    epsilon: Option<f64>,
    /// Clip results to this range, chosen without looking at them
    #[arg(long, value_name = "LOW,HIGH", requires = "epsilon", allow_hyphen_values = true, value_parser = range)]
    range: Option<(f64, f64)>,
    /// Round private locations to cells of this share of each parameter's range [default: 0.1]
    #[arg(long, value_name = "SHARE", requires = "epsilon")]
    cell: Option<f64>,
}

fn range(text: &str) -> Result<(f64, f64), &'static str> {
    let parse =
        |(low, high): (&str, &str)| Some((low.trim().parse().ok()?, high.trim().parse().ok()?));
    text.split_once(',').and_then(parse).ok_or("give two numbers, such as -1.5,4")
}

impl NoiseFlags {
    /// The `noised` mode, if its flags were given.
    pub fn privacy(&self) -> Result<Option<Privacy>, AgentError> {
        let noise =
            |(epsilon, (low, high))| Noise::new(epsilon, low, high, self.cell.unwrap_or(0.1));
        Ok(self.epsilon.zip(self.range).map(noise).transpose()?.map(Privacy::Noised))
    }
}
