//! A message broker whose only state is a SQL database.

pub mod cli;
pub mod manifests;
