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
//! | `cluster` | `BrokerCluster`: its brokers, and the connection to them |
//! | `topology` | What a broker holds: topics, consumer groups, their policies, and tokens |
//! | `consumers` | A group's figures, and the scaling of its consumers |
//! | `kinds`, `status`, `crd` | What all kinds have in common, and their definitions for the API server |
//! | `runtime` | Watches, queues, backoff, Events and writes, the same for every kind |
//! | `operator` | Joins the areas, and runs them while this process leads |
//! | `install` | Applies the CRDs, and removes finalizers for an uninstall |
//!
//! The crate's public interface is its command line.

mod cli;
mod cluster;
mod consumers;
mod crd;
mod install;
mod kinds;
mod operator;
mod runtime;
mod status;
mod topology;

pub use cli::main;
