//! Whole-system tests of RowMQ and their harness.
