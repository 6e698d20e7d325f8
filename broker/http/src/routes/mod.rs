//! The route table, and the handlers. A handler only translates between HTTP and the service.

mod accounts;
mod alerts;
mod broker;
mod configuration;
mod inspect;
mod messages;
mod registry;
mod transactions;

use crate::openapi::Section;

/// Every route but the probes.
pub(crate) fn api() -> Vec<Section> {
    vec![
        Section { tag: "Delivery", routes: messages::routes() },
        Section { tag: "Configuration", routes: configuration::routes() },
        Section { tag: "Messages", routes: inspect::routes() },
        Section { tag: "Transactions", routes: transactions::routes() },
        Section { tag: "Registry", routes: registry::routes() },
        Section { tag: "Accounts", routes: accounts::routes() },
        Section { tag: "Operations", routes: alerts::routes() },
        Section { tag: "Broker", routes: broker::routes() },
    ]
}

pub(crate) fn probes() -> Section {
    Section { tag: "Probes", routes: broker::probes() }
}
