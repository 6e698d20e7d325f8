//! A real Kubernetes control plane, driven through the real `kubectl`.
//!
//! Most tests take a [`Namespace`] of a control plane that they share, with the operator running.
//! One that stops the operator or changes the CRDs starts a [`ControlPlane`] of its own.
//! On either, Pods run as local processes.

mod control_plane;
mod helm;
mod kubectl;
mod kubelet;
mod namespace;
mod permissions;

pub use control_plane::ControlPlane;
pub use helm::chart;
pub use kubectl::Kubectl;
pub use namespace::Namespace;
