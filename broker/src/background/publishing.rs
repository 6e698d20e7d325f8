//! To be written.

use std::sync::Arc;

use super::Background;
use crate::service::Broker;

pub(super) fn start(_: &mut Background, _: &Arc<Broker>) {}
