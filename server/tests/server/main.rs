//! The coordinator's numerics and rules, through its public interface.

mod acquisition;
mod barycenter;
mod hypervolume;
mod models;
mod planning;
mod rounds;
