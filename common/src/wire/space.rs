//! The search space, as a brief holds it.

use serde_json::Value;

use super::v1::{self, parameter::Domain as WireDomain};
use super::{WireError, present};
use crate::space::{Condition, Constraint, Domain, Parameter, Range, Rule, Space, SpaceError};

impl From<SpaceError> for WireError {
    fn from(error: SpaceError) -> Self {
        Self(error.to_string())
    }
}

/// A brief with only the fields of a space.
pub(super) fn encode_space(space: &Space) -> v1::Brief {
    let constraint = |constraint: &Constraint| v1::Constraint {
        coefficients: constraint.coefficients.clone(),
        at_least: Some(constraint.at_least).filter(|limit| limit.is_finite()),
        at_most: Some(constraint.at_most).filter(|limit| limit.is_finite()),
    };
    v1::Brief {
        parameters: space.parameters().iter().map(encode_parameter).collect(),
        constraints: space.constraints().iter().map(constraint).collect(),
        rules: space.rules().iter().map(encode_rule).collect(),
        designs: space.designs().concat(),
        ..v1::Brief::default()
    }
}

pub(super) fn decode_space(brief: &v1::Brief) -> Result<Space, WireError> {
    let constraint = |constraint: &v1::Constraint| Constraint {
        coefficients: constraint.coefficients.clone(),
        at_least: constraint.at_least.unwrap_or(f64::NEG_INFINITY),
        at_most: constraint.at_most.unwrap_or(f64::INFINITY),
    };
    let space = Space::with_rules(
        brief.parameters.iter().map(decode_parameter).collect::<Result<_, _>>()?,
        brief.constraints.iter().map(constraint).collect(),
        brief.rules.iter().map(decode_rule).collect(),
    )?;
    if brief.designs.is_empty() {
        return Ok(space);
    }
    let designs = brief.designs.chunks(space.dimensions()).map(<[f64]>::to_vec).collect();
    Ok(space.with_designs(designs)?)
}

fn encode_values(values: &[Value]) -> Vec<String> {
    values.iter().map(ToString::to_string).collect()
}

/// Text that is no JSON becomes null, which no choice can be.
fn decode_values(texts: &[String]) -> Vec<Value> {
    texts.iter().map(|text| serde_json::from_str(text).unwrap_or_default()).collect()
}

fn encode_conditions(all: &[Condition]) -> Vec<v1::Condition> {
    let encode = |Condition { choice, values }: &Condition| v1::Condition {
        choice: choice.clone(),
        json_values: encode_values(values),
    };
    all.iter().map(encode).collect()
}

fn decode_conditions(all: &[v1::Condition]) -> Vec<Condition> {
    let decode = |v1::Condition { choice, json_values }: &v1::Condition| Condition {
        choice: choice.clone(),
        values: decode_values(json_values),
    };
    all.iter().map(decode).collect()
}

fn encode_rule(rule: &Rule) -> v1::Rule {
    let mut message = v1::Rule::default();
    if let Rule::Forbid(conditions) = rule {
        message.forbid = encode_conditions(conditions);
    } else if let Rule::NonZero(names, most) = rule {
        (message.nonzero, message.at_most) = (names.clone(), *most as u32);
    }
    message
}

fn decode_rule(rule: &v1::Rule) -> Rule {
    match rule.nonzero.is_empty() {
        true => Rule::Forbid(decode_conditions(&rule.forbid)),
        false => Rule::NonZero(rule.nonzero.clone(), rule.at_most as usize),
    }
}

fn encode_parameter(parameter: &Parameter) -> v1::Parameter {
    let domain = if let Domain::Choices(values) = parameter.domain() {
        let ordered = !parameter.is_unordered();
        WireDomain::Choices(v1::Choices { json_values: encode_values(values), ordered })
    } else {
        let Range { low, high, integer, log, step, .. } = parameter.range();
        WireDomain::Range(v1::Range { low, high, integer, log, step })
    };
    v1::Parameter {
        name: parameter.name().into(),
        domain: Some(domain),
        previously: parameter.previously(),
        when: encode_conditions(parameter.when()),
    }
}

fn decode_parameter(parameter: &v1::Parameter) -> Result<Parameter, WireError> {
    let checked = match present(parameter.domain.as_ref(), "domain")? {
        &WireDomain::Range(v1::Range { low, high, integer, log, step }) => Parameter::new(
            &parameter.name,
            Domain::Range(Range::new(low, high, integer, log, step)),
        )?,
        WireDomain::Choices(v1::Choices { json_values, ordered }) => {
            let choice =
                Parameter::new(&parameter.name, Domain::Choices(decode_values(json_values)))?;
            if *ordered { choice.in_order()? } else { choice }
        }
    };
    let checked = checked.only_when(decode_conditions(&parameter.when));
    Ok(parameter.previously.into_iter().try_fold(checked, Parameter::with_previous_value)?)
}
