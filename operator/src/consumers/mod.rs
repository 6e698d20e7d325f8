//! A group's figures, and the scaling of its consumers.

mod figures;

pub use figures::{GroupFigures, define_figures};
