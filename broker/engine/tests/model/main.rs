//! Drives the engine with random work, and checks every result against a naive model.
//!
//! ```text
//!   script ──▶ world ──▶ observer ──▶ cluster ──▶ engine and storage
//!                │          └───────▶ model      checks each result
//!                └─────▶ audit        compares what each commit stored with the model
//! ```
//!
//! The world is one log with one to three cursors that join and leave, as a broadcast's do. The
//! topic's `ttl`, the filter and the retry policy change meanwhile, and the clock steps back.
//!
//! The seed is fixed. For a longer search, set `PROPTEST_CASES`.

mod audit;
mod cluster;
mod examples;
mod lease_index;
mod many_leases;
mod model;
mod observer;
mod script;
mod storage;
mod world;

use std::cell::RefCell;

use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use rowmq_api::Mode;

use crate::{cluster::MaxListed, script::Setup, storage::IoStats, world::World};

/// How many leases each broker lists before it uses the lease index. One broker adds nothing to the
/// index, as a transaction of an admin does not.
const FEW_LISTED: MaxListed = [Some(0), Some(2), None];

/// Runs the scripts, and returns the I/O stats of each of their cursors.
fn explore(mode: Mode, max_listed: MaxListed) -> Vec<IoStats> {
    let config = Config { failure_persistence: None, ..Config::default() };
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let io_stats = RefCell::new(Vec::new());
    let outcome = TestRunner::new_with_rng(config, rng).run(&script::scripts(), |script| {
        let mut world = World::new(mode, &Setup { max_listed, ..script.setup });
        script.steps.iter().for_each(|step| world.play(step));
        world.drain();
        io_stats.borrow_mut().extend(world.io_stats());
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    let io_stats = io_stats.into_inner();
    assert!(io_stats.iter().any(|it| it.dismissals_read > 0), "no dismissal was stored");
    assert!(io_stats.iter().any(|it| it.expiries_read > 0), "no waiting message could expire");
    let uses_index = io_stats.iter().any(|it| it.index_rows_read > 0);
    assert_eq!(uses_index, max_listed != MaxListed::default());
    io_stats
}

#[test]
fn parallel_groups_keep_their_promises() {
    let io_stats = explore(Mode::Parallel, MaxListed::default());
    assert!(io_stats.iter().all(|it| it.pages_read == 0), "without order, no lane grows");
    assert!(io_stats.iter().any(|it| it.full_due_pages > 0), "few lanes were due at once");
}

#[test]
fn ordered_groups_keep_their_promises() {
    let io_stats = explore(Mode::Ordered, MaxListed::default());
    assert!(io_stats.iter().any(|it| it.pages_read > 0), "no script made a long lane");
    assert!(io_stats.iter().any(|it| it.full_due_pages > 0), "few lanes were due at once");
}

#[test]
fn serial_groups_keep_their_promises() {
    let io_stats = explore(Mode::Serial, MaxListed::default());
    assert!(io_stats.iter().all(|it| it.full_due_pages == 0), "a partition has one lane");
}

#[test]
fn parallel_groups_keep_their_promises_with_indexed_leases() {
    explore(Mode::Parallel, FEW_LISTED);
}

#[test]
fn ordered_groups_keep_their_promises_with_indexed_leases() {
    explore(Mode::Ordered, FEW_LISTED);
}

#[test]
fn serial_groups_keep_their_promises_with_indexed_leases() {
    explore(Mode::Serial, FEW_LISTED);
}
