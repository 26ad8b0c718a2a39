//! What the coordinator's page and a site's own have in common. It is not stable between releases.
//!
//! # Layout
//!
//! - `view` samples a [`Model`], with `importance` and `runners_up`. A [`View`] can be stored.
//! - `charts`, `slices` and `map` turn samples into shapes, with `axis` and `contour`.
//! - `sections` gives the HTML about a model, and `answer` and `front` that about an answer.

mod answer;
mod axis;
mod charts;
mod contour;
mod front;
mod importance;
mod map;
mod runners_up;
mod sections;
mod slices;
mod view;

pub use answer::AnswerCard;
pub use axis::{Axis, Tick};
pub use charts::Chart;
pub use front::FrontSection;
pub use sections::{ModelSections, bound_notes};
pub use view::{Estimate, Focus, Model, View};

/// The style sheet of both pages.
pub const STYLE: &str = include_str!("../templates/page.css");
