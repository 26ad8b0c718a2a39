//! One round's arithmetic at a cokg coordinator: posteriors in, points and an answer out.
//!
//! In round `t`, site `n` is given the point `xₙ`. The points together maximise the collaborative
//! knowledge gradient,
//!
//! ```text
//! Co-KG(x₁, …, x_N) = q-KG(x₁, …, x_N | barycenter) + βₜ · Σₙ KG(xₙ | site n's belief)
//! ```
//!
//! where the barycenter is the Wasserstein barycenter of the sites' Gaussian beliefs. The knowledge
//! gradient (KG) of some evaluations is how far their results are expected to raise the best mean.
//!
//! [`Round::plan`] does a whole round. This example does its last step by hand, for two sites that
//! share one belief about three candidates:
//!
//! ```
//! use cokg_math::linalg::{Matrix, Vector};
//! use cokg_planner::acquisition::{Effort, knowledge_gradient};
//! use cokg_planner::model::Belief;
//! use cokg_planner::search::{Repeats, Slot, choose_batch};
//! use cokg_planner::Tolerances;
//!
//! // The first candidate is the best so far, and well known. Either of the others might beat it.
//! let variances = Vector::from_vec(vec![0.001, 1.0, 0.8]);
//! let belief = Belief { mean: vec![1.0, 0.5, 0.5], covariance: Matrix::from_diagonal(&variances) };
//! let effort = Effort { tolerances: Tolerances::DEFAULT, seed: 1, evaluations: 2 };
//! let noise_variance = 0.01;
//! let slots = [0, 1].map(|site| Slot::new(site, noise_variance.into(), 3));
//!
//! let mut batch = knowledge_gradient(&belief, effort);
//! let chosen = choose_batch(&mut *batch, &slots, Repeats::Never, effort);
//! assert_eq!(chosen, [Some(1), Some(2)]);
//! ```
//!
//! The crate does no I/O, and is not stable between releases. docs/architecture.md follows a round
//! through its files, and docs/method.md has the mathematics.
//!
//! # References
//!
//! - Zhan, Zhang, Righter, Zheng and Anderson, "Collaborative Bayesian Optimization via Wasserstein
//!   Barycenters": Co-KG.
//! - Frazier, Powell and Dayanik (2009), "The Knowledge-Gradient Policy for Correlated Normal Beliefs".
//! - Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning": the model's terms.

pub mod acquisition;
mod adaptive;
mod answer;
mod history;
pub mod model;
pub mod objective;
mod plan;
mod request;
mod round;
pub mod search;
mod tolerances;

pub use adaptive::own_candidates;
pub use answer::Recommendation;
pub use history::{Evaluation, History, OutcomeSet, State};
pub use plan::{Finding, Plan};
pub use round::{Disagreement, Report, Request, Round, Site};
pub use tolerances::Tolerances;
