//! The flags of the private modes, for every program that has them.

use std::collections::BTreeMap;

use cokg_common::text::fold;

use super::{Noise, Privacy, Ranges, Surprise};
use crate::{AgentError, Settings};

const DEFAULT_CELL: f64 = 0.1;
/// The ε that docs/privacy.md recommends.
const RECOMMENDED_EPSILON: f64 = 4.0;

/// The flags of the private modes.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Privacy")]
#[command(group(clap::ArgGroup::new("mechanism").args(["expect", "range"])))]
pub struct NoiseFlags {
    /// Release each result with this much differential privacy; smaller hides more. 4 suits most
    #[arg(long, requires = "mechanism")]
    pub epsilon: Option<f64>,
    /// Release only the surprise in each reading. This is a first guess at the results, made
    /// without looking at them; nothing is clipped. Repeat it with NAME= for named outcomes
    #[arg(long, value_name = "[NAME=]LOW,HIGH", allow_hyphen_values = true, value_parser = range)]
    pub expect: Vec<NamedRange>,
    /// Instead, clip results to this range and add noise that is scaled to it, which costs far more
    #[arg(long, value_name = "[NAME=]LOW,HIGH", requires = "epsilon", allow_hyphen_values = true, value_parser = range)]
    pub range: Vec<NamedRange>,
    /// Round private locations to cells of this share of each parameter's range [default: 0.1]
    #[arg(long, value_name = "SHARE", requires = "mechanism")]
    pub cell: Option<f64>,
}

/// A range, and the outcome that it is for unless it is for all.
pub type NamedRange = (Option<String>, (f64, f64));

fn range(text: &str) -> Result<NamedRange, &'static str> {
    let (name, text) = text.split_once('=').map_or((None, text), |(name, rest)| (Some(name), rest));
    let parse =
        |(low, high): (&str, &str)| Some((low.trim().parse().ok()?, high.trim().parse().ok()?));
    let range = text.split_once(',').and_then(parse);
    let range =
        range.ok_or("give two numbers, such as -1.5,4, or yield=0,100 for a named outcome")?;
    Ok((name.map(fold), range))
}

/// The range that is for all outcomes, or else the first by name: their order must not make a
/// new mode.
fn general(ranges: &[NamedRange]) -> Option<(f64, f64)> {
    ranges.iter().min_by_key(|(name, _)| name).map(|(_, range)| *range)
}

impl NoiseFlags {
    /// The ranges that were given for named outcomes.
    pub fn ranges(&self) -> Result<Ranges, AgentError> {
        let all = || self.expect.iter().chain(&self.range);
        let named = all().filter_map(|(name, (low, high))| Some((name.clone()?, [*low, *high])));
        let by_name: BTreeMap<String, [f64; 2]> = named.collect();
        let has_general = all().any(|(name, _)| name.is_none());
        if by_name.len() + usize::from(has_general) < all().count() {
            return Err(AgentError::Usage(
                "a range is given twice; remove one, or add NAME=".into(),
            ));
        }
        Ok(Ranges { keeps_others_back: !by_name.is_empty() && !has_general, by_name })
    }

    /// The private mode whose flags were given.
    pub fn privacy(&self) -> Result<Option<Privacy>, AgentError> {
        let cell = self.cell.unwrap_or(DEFAULT_CELL);
        Ok(match (self.epsilon, general(&self.expect), general(&self.range)) {
            (Some(epsilon), Some((low, high)), _) => {
                Some(Privacy::Surprise(Surprise::new(epsilon, low, high, cell)?))
            }
            (Some(epsilon), _, Some((low, high))) => {
                Some(Privacy::Noised(Noise::new(epsilon, low, high, cell)?))
            }
            (None, Some(_), _) => {
                let remedy = format!("--expect needs --epsilon; {RECOMMENDED_EPSILON} suits most");
                return Err(AgentError::Usage(remedy));
            }
            _ => None,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Mode {
    /// Exact posteriors: the coordinator is trusted
    Model,
    /// Posteriors of one bin for each reading, which may be false
    Surprise,
    /// Posteriors of readings with noise that is scaled to a fixed range
    Noised,
}

/// The flags that choose any of the modes.
#[derive(Debug, clap::Args)]
pub struct PrivacyFlags {
    #[command(flatten)]
    noise: NoiseFlags,
    /// The mode, which the state folder keeps once set [default: model; surprise with --expect;
    /// noised with --range]
    #[arg(long, value_enum, value_name = "MODE")]
    privacy: Option<Mode>,
}

impl From<NoiseFlags> for PrivacyFlags {
    fn from(noise: NoiseFlags) -> Self {
        Self { noise, privacy: None }
    }
}

impl PrivacyFlags {
    /// The mode that they choose, if any.
    pub fn chosen(&self) -> Result<Option<Privacy>, AgentError> {
        let fault = match (self.privacy, self.noise.privacy()?) {
            (Some(Mode::Model), None) => return Ok(Some(Privacy::Model)),
            (Some(Mode::Model), Some(_)) => "--privacy model takes no --epsilon; remove one",
            (Some(Mode::Noised), None | Some(Privacy::Surprise(_))) => {
                "--privacy noised needs --epsilon and --range"
            }
            (Some(Mode::Surprise), None | Some(Privacy::Noised(_))) => {
                "--privacy surprise needs --epsilon and --expect"
            }
            (_, private) => return Ok(private),
        };
        Err(AgentError::Usage(fault.into()))
    }

    /// The settings of the mode that they choose, if any.
    pub fn settings(&self) -> Result<Settings, AgentError> {
        let settings = self.chosen()?.into_iter().fold(Settings::default(), Settings::privacy);
        Ok(settings.ranges(self.noise.ranges()?))
    }

    /// The same flags for a trial, in which --expect needs no --epsilon.
    pub fn for_a_trial(mut self) -> Self {
        self.noise.epsilon.get_or_insert(RECOMMENDED_EPSILON);
        self
    }
}

/// The privacy flags of a command that stores the mode.
#[derive(Debug, clap::Args)]
pub struct LastingPrivacy {
    /// The mode to store.
    #[command(flatten)]
    pub mode: PrivacyFlags,
    /// Spend at most this much epsilon at one location; further results there are withheld
    #[arg(long, value_name = "EPSILON")]
    pub max_epsilon: Option<f64>,
    /// Change the mode of a private site, or raise its cap, although that gives away more
    #[arg(long)]
    pub allow_privacy_change: bool,
}

impl LastingPrivacy {
    /// The settings that they stand for.
    pub fn settings(&self) -> Result<Settings, AgentError> {
        let settings =
            self.max_epsilon.into_iter().fold(self.mode.settings()?, Settings::max_epsilon);
        Ok(if self.allow_privacy_change { settings.allow_privacy_change() } else { settings })
    }
}
