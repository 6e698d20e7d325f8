//! The broker's conformance suite: black-box tests over HTTP, on every database.

mod harness;
