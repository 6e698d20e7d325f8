//! The Kubernetes operator of RowMQ. It keeps brokers' configuration equal to the manifests,
//! through the brokers' HTTP API and never through their database.
//!
//! ```text
//! Secret ──► BrokerCluster ──► Topic         ◄── ArchivePolicy
//!                  └─────────► ConsumerGroup ◄── RetryPolicy
//! ```
//!
//! A change travels along the arrows at once, so resources converge in any order of creation.
//! Only drift in a broker needs a timer: each cluster lists its broker's configuration now and
//! then, and wakes the resources that differ from it.
//!
//! | Module | Job |
//! |---|---|
//! | `kinds`, `status`, `crd` | The resources, and their definitions for the API server |
//! | `decide` | What to do, as pure functions of what is known |
//! | `reconcile` | Gathers what is known, and carries decisions out |
//! | `runtime` | Watches, queues, backoff and writes, the same for every kind |
//! | `operator` | Wires them together |
//!
//! The crate's public interface is its command line.

mod cli;
mod crd;
mod decide;
mod kinds;
mod operator;
mod reconcile;
mod runtime;
mod status;

pub use cli::main;
