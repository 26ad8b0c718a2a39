//! The planner's numerics and single rounds, through its public interface.

mod acquisition;
mod barycenter;
mod hypervolume;
mod imports;
mod models;
mod planning;
