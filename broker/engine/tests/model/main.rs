//! Drives the engine with random work, and checks every answer against a naive model.
//!
//! ```text
//!   script ──▶ world ──▶ cluster ──▶ engine and storage
//!                ├─────▶ model      judges each answer
//!                └─────▶ audit      compares what each commit stored with the model
//! ```
//!
//! The seed is fixed. For a longer search, set `PROPTEST_CASES`.

mod audit;
mod cluster;
mod examples;
mod model;
mod script;
mod storage;
mod world;

use std::cell::Cell;

use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use rowmq_api::Mode;

use crate::world::World;

/// Runs the scripts, and returns how many of them had to read a page of a long lane.
fn explore(mode: Mode) -> u32 {
    let config = Config { failure_persistence: None, ..Config::default() };
    let rng = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
    let (read_pages, filled_due_pages) = (Cell::new(0), Cell::new(0));
    let outcome = TestRunner::new_with_rng(config, rng).run(&script::scripts(), |script| {
        let mut world = World::new(mode, &script.setup);
        script.steps.iter().for_each(|step| world.play(step));
        world.drain();
        let traffic = world.traffic();
        read_pages.update(|count| count + u32::from(traffic.pages_read > 0));
        filled_due_pages.update(|count| count + u32::from(traffic.full_due_pages > 0));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    assert!(filled_due_pages.get() > 0, "no script had more than a page of due lanes");
    read_pages.get()
}

#[test]
fn parallel_groups_keep_their_promises() {
    assert_eq!(explore(Mode::Parallel), 0, "without order, no lane grows");
}

#[test]
fn ordered_groups_keep_their_promises() {
    assert!(explore(Mode::Ordered) > 0, "no script made a long lane");
}
