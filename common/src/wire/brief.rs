//! What a site is told when it joins.

use super::v1::{self, parameter::Domain as WireDomain};
use super::{WireError, present, require};
use crate::kernel::Family;
use crate::space::{Constraint, Domain, Parameter, Range, Space, SpaceError};
use crate::study::{Brief, Goal, MAX_BATCH, MAX_ROUNDS, MAX_WARMUP, NoiseRule};

impl From<SpaceError> for WireError {
    fn from(error: SpaceError) -> Self {
        Self(error.to_string())
    }
}

impl From<&Brief> for v1::Brief {
    fn from(brief: &Brief) -> Self {
        let constraint = |constraint: &Constraint| v1::Constraint {
            coefficients: constraint.coefficients.clone(),
            at_least: Some(constraint.at_least).filter(|limit| limit.is_finite()),
            at_most: Some(constraint.at_most).filter(|limit| limit.is_finite()),
        };
        Self {
            name: brief.name.clone(),
            goal: match brief.goal {
                Goal::Minimize => v1::Goal::Minimize.into(),
                Goal::Maximize => v1::Goal::Maximize.into(),
            },
            parameters: brief.space.parameters().iter().map(encode_parameter).collect(),
            constraints: brief.space.constraints().iter().map(constraint).collect(),
            designs: brief.space.designs().concat(),
            warmup: brief.warmup,
            rounds: brief.rounds,
            kernel: match brief.kernel {
                Family::Rbf => v1::KernelFamily::Rbf.into(),
                _ => v1::KernelFamily::Matern52.into(),
            },
            noise_fixed_after_warmup: brief.noise == NoiseRule::FixedAfterWarmup,
            deterministic: brief.noise == NoiseRule::None,
            batch: Some(brief.batch).filter(|batch| *batch > 1),
        }
    }
}

impl TryFrom<v1::Brief> for Brief {
    type Error = WireError;

    fn try_from(brief: v1::Brief) -> Result<Self, WireError> {
        let goal = match brief.goal() {
            v1::Goal::Minimize => Some(Goal::Minimize),
            v1::Goal::Maximize => Some(Goal::Maximize),
            v1::Goal::Unspecified => None,
        };
        let kernel = match brief.kernel() {
            v1::KernelFamily::Matern52 => Some(Family::Matern52),
            v1::KernelFamily::Rbf => Some(Family::Rbf),
            v1::KernelFamily::Unspecified => None,
        };
        require(brief.warmup <= MAX_WARMUP, "`warmup` is over the limit")?;
        require(brief.rounds <= MAX_ROUNDS, "`rounds` is over the limit")?;
        let batch = brief.batch.unwrap_or(1);
        require((1..=MAX_BATCH).contains(&(batch as usize)), "`batch` is 0 or over the limit")?;
        require(!brief.name.contains(char::is_control), "`name` is not printable")?;
        let constraint = |constraint: v1::Constraint| Constraint {
            coefficients: constraint.coefficients,
            at_least: constraint.at_least.unwrap_or(f64::NEG_INFINITY),
            at_most: constraint.at_most.unwrap_or(f64::INFINITY),
        };
        let mut space = Space::new(
            brief.parameters.into_iter().map(decode_parameter).collect::<Result<_, _>>()?,
            brief.constraints.into_iter().map(constraint).collect(),
        )?;
        if !brief.designs.is_empty() {
            let designs = brief.designs.chunks(space.dimensions()).map(<[f64]>::to_vec).collect();
            space = space.with_designs(designs)?;
        }
        Ok(Self {
            name: brief.name,
            goal: present(goal, "goal")?,
            space,
            warmup: brief.warmup,
            rounds: brief.rounds,
            batch,
            kernel: present(kernel, "kernel")?,
            noise: match brief.noise_fixed_after_warmup {
                true => NoiseRule::FixedAfterWarmup,
                false if brief.deterministic => NoiseRule::None,
                false => NoiseRule::Learned,
            },
        })
    }
}

fn encode_parameter(parameter: &Parameter) -> v1::Parameter {
    let domain = if let Domain::Choices(values) = parameter.domain() {
        let json_values = values.iter().map(ToString::to_string).collect();
        WireDomain::Choices(v1::Choices { json_values })
    } else {
        let Range { low, high, integer, log, step, .. } = parameter.range();
        WireDomain::Range(v1::Range { low, high, integer, log, step })
    };
    let previously = parameter.previously();
    v1::Parameter { name: parameter.name().into(), domain: Some(domain), previously }
}

fn decode_parameter(parameter: v1::Parameter) -> Result<Parameter, WireError> {
    let domain = match present(parameter.domain, "domain")? {
        WireDomain::Range(v1::Range { low, high, integer, log, step }) => {
            Domain::Range(Range::new(low, high, integer, log, step))
        }
        WireDomain::Choices(choices) => {
            let parse = |text: &String| serde_json::from_str(text).unwrap_or_default();
            Domain::Choices(choices.json_values.iter().map(parse).collect())
        }
    };
    let checked = Parameter::new(&parameter.name, domain)?;
    Ok(parameter.previously.into_iter().try_fold(checked, Parameter::with_previous_value)?)
}
