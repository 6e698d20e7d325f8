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
        ("Delivery", messages::routes()),
        ("Configuration", configuration::routes()),
        ("Messages", inspect::routes()),
        ("Transactions", transactions::routes()),
        ("Registry", registry::routes()),
        ("Accounts", accounts::routes()),
        ("Operations", alerts::routes()),
        ("Broker", broker::routes()),
    ]
}

pub(crate) fn probes() -> Section {
    ("Probes", broker::probes())
}
