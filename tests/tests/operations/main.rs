//! Running a broker: start-up and shutdown, TLS, limits, metrics, alerts, mirroring, and faults of
//! the database.

mod alerts;
mod connections;
mod faults;
mod harness;
mod limits;
mod metrics;
mod mirroring;
mod shutdown;
mod startup;
mod tls;

use rowmq_tests::rig;
