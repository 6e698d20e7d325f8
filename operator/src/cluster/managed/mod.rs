//! Managed clusters, whose brokers the operator runs. The Kubernetes objects that it creates for a
//! cluster are that cluster's children.
//!
//! | Modules | Job |
//! |---|---|
//! | `manifests`, `pod`, `outbound`, `secrets` | Build the desired children from the spec. No I/O |
//! | `compare`, `rollout`, `scaling`, `bottleneck` | Decide from the observed state. No I/O |
//! | `sync`, `child`, `autoscaler` | Read and write Kubernetes, and poll the brokers |

mod autoscaler;
mod bottleneck;
mod child;
mod compare;
mod manifests;
mod outbound;
mod pod;
mod rollout;
mod scaling;
mod secrets;
mod sync;

pub use autoscaler::{Scalers, autoscale};
pub use manifests::{CHILDREN_SELECTOR, admin_secret_name, claim_name};
pub use outbound::Outbound;
pub use sync::{ObservedBrokers, sync_children};

/// The image of a cluster whose spec names no image. One image holds both the broker and the
/// operator.
pub fn default_image() -> String {
    let given = std::env::var("ROWMQ_BROKER_IMAGE").ok().filter(|image| !image.is_empty());
    given.unwrap_or_else(|| concat!("rowmq:", env!("CARGO_PKG_VERSION")).to_owned())
}
