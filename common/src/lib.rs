//! What a cokg site and its coordinator both need. No message here can hold a record.
//!
//! Only what `cokg` and `cokg-agent` expose of this library stays between releases.
//!
//! # Layout
//!
//! - [`study`] and [`space`]: the study file and the search space that it describes.
//! - [`candidates`]: finite sets of points of that space.
//! - [`kernel`], [`correlation`], [`prior`] and [`posterior`]: Gaussian beliefs on those points.
//! - [`protocol`] and [`wire`]: validated messages, and their protobuf form.
//! - [`kit`]: the file that admits a site.
//! - [`table`] and [`text`]: files as people save them.
//! - [`linalg`], [`normal`] and [`random`]: numerical building blocks.

pub mod candidates;
pub mod correlation;
pub mod kernel;
pub mod kit;
pub mod linalg;
pub mod normal;
pub mod posterior;
pub mod prior;
pub mod protocol;
pub mod random;
pub mod space;
pub mod study;
pub mod table;
pub mod text;
pub mod wire;
