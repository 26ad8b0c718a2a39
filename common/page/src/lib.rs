//! What the coordinator's page and a site's own have in common. It is not stable between releases.
//!
//! # Layout
//!
//! - `view` samples a [`Model`], with `importance` and `runners_up`. A [`View`] can be stored.
//! - `charts`, `slices` and `map` turn samples into shapes, with `axis` and `contour`.
//! - `sections` gives the HTML about a model.

mod axis;
mod charts;
mod contour;
mod importance;
mod map;
mod runners_up;
mod sections;
mod slices;
mod view;

pub use axis::{Axis, Tick};
pub use charts::Chart;
pub use sections::{ModelSections, bound_notes};
pub use view::{Estimate, Focus, Model, View};

/// The style sheet of both pages.
pub const STYLE: &str = include_str!("../templates/page.css");
