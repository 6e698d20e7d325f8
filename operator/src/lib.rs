//! The Kubernetes operator of RowMQ. It keeps brokers' configuration equal to the manifests,
//! through the brokers' HTTP API and never through their database.
//!
//! ```text
//! Secret ──► BrokerCluster ──┬─► Topic         ◄── ArchivePolicy
//!                            ├─► ConsumerGroup ◄── RetryPolicy
//!                            └─► AccessToken
//! ```
//!
//! A change to a resource enqueues the resources that its arrows point to, so resources can be
//! created in any order. No watch reports drift inside a broker. So a periodic audit lists each
//! broker's configuration, and enqueues the resources that differ from it.
//!
//! The modules are layers. A module uses only modules in the rows above its own.
//!
//! | Module | Job |
//! |---|---|
//! | `status` | Conditions and their reasons |
//! | `kinds` | What all kinds of custom resource have in common |
//! | `runtime` | Watches, work queues, backoff, Events, status writes and leader election |
//! | `resources` | The six kinds: their specs, status fields and CRD rules |
//! | `crd` | Builds the CustomResourceDefinitions |
//! | `secrets` | Reads values from Secrets |
//! | `broker` | Calls to a broker, and the connection to each cluster |
//! | `context` | The state that the controllers share |
//! | `cluster` | The controller of `BrokerCluster` |
//! | `topology` | The controllers of topics, consumer groups, policies and tokens, and the audit |
//! | `consumers` | A group's stats, and the autoscaling of its consumers |
//! | `operator` | Runs the controllers while this process is the leader |
//! | `install` | Applies the CRDs, and removes finalizers for an uninstall |
//! | `cli` | The command line, which is the crate's only public interface |

mod broker;
mod cli;
mod cluster;
mod consumers;
mod context;
mod crd;
mod install;
mod kinds;
mod operator;
mod resources;
mod runtime;
mod secrets;
mod status;
mod topology;

pub use cli::main;
