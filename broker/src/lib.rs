//! The `rowmq` program: the broker and its command line.
//!
//! The broker's parts are crates, and `serve` is the only place that wires them together. A request
//! flows one way, and no crate can reach past its neighbour's interface:
//!
//! ```text
//! net ──▶ http, console, compat ──▶ service ──▶ commit ──▶ engine
//!                                      └──────────┴──────▶ store
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | [`cli`] | The commands. All but `serve` talk to a broker through `rowmq-client` |
//! | `serve` | Starts the parts of a broker, and stops them |
//! | `settings` | Flags, variables and the configuration file |

pub mod cli;
mod serve;
mod settings;
