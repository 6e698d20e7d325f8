//! Changes that people make by hand: each does what was confirmed, once, and nothing else.

mod access;
mod edits;
mod messages;
