//! The brokers that the operator runs itself.
//!
//! | Modules | Job |
//! |---|---|
//! | `spec`, `children`, `pod`, `outbound`, `secrets` | What should exist, as pure functions of the spec |
//! | `compare`, `rollout`, `scaling` | What to make of what does exist, also pure |
//! | `converge`, `child`, `autoscaler` | Read and write Kubernetes, and ask the brokers |

mod autoscaler;
mod child;
mod children;
mod compare;
mod converge;
mod outbound;
mod pod;
mod quantity;
mod rollout;
mod scaling;
mod secrets;
pub mod spec;

pub use autoscaler::{Scalers, autoscale};
pub use children::{CHILDREN_SELECTOR, admin_secret_name, claim_name};
pub use converge::{ObservedBrokers, sync_children};
pub use outbound::Outbound;
pub use scaling::Limit;
pub use secrets::certificates;

/// The image of a cluster whose spec names no image. One image holds both the broker and the
/// operator.
pub fn default_image() -> String {
    let given = std::env::var("ROWMQ_BROKER_IMAGE").ok().filter(|image| !image.is_empty());
    given.unwrap_or_else(|| concat!("rowmq:", env!("CARGO_PKG_VERSION")).to_owned())
}
