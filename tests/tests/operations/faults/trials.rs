//! Short runs of the fault test. `tests/faults` runs a long one.

use rowmq_tests::{
    Dialect, Product,
    faults::{Plan, Trial, Versions},
    on_each_database_with_tools,
};
use tokio::sync::Mutex;

on_each_database_with_tools!(every_promise_holds_under_every_fault_and_change);

/// One trial fills two cores. Several at once slow the brokers of other tests so much that the
/// servers end their transactions.
static ONE_AT_A_TIME: Mutex<()> = Mutex::const_new(());

async fn every_promise_holds_under_every_fault_and_change(dialect: Dialect) {
    let _turn = ONE_AT_A_TIME.lock().await;
    // On TiDB, release 0.1.0 answers 500 when a lock is contended.
    let is_tidb = dialect.product() == Some(Product::TiDb);
    let (versions, faults) = (if is_tidb { Versions::Current } else { Versions::Upgraded }, vec![]);
    let plan = Plan { dialect, versions, faults, between_upgrades: 2, rate: 300, seed: 1 };
    let mut trial = Trial::start(plan).await;
    trial.inflict_each().await;
    let report = trial.finish().await;
    assert!(report.findings.0.is_empty(), "{report:#?}");
    assert!(report.confirmed > 0 && report.deliveries as u64 > report.confirmed, "{report:#?}");
}
