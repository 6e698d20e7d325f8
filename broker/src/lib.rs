//! The `rowmq` program: the broker and its command line.
//!
//! A request flows one way:
//!
//! ```text
//! http ──▶ service ──▶ commit ──▶ rowmq-engine   decides
//!             │          └──────▶ rowmq-store    keeps
//!             └─────────────────▶ rowmq-store
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `http` | Translates and authorises. It has no delivery logic and no SQL |
//! | `service` | What the broker can do, in the types of `rowmq-api` |
//! | `commit` | Merges the publishes, receives and acks that are waiting into one transaction |
//! | `background` | Work that no request asks for. Every broker does all of it |
//! | `health` | Whether the database would take a publish, and is still the same database |
//! | `alerts`, `metrics` | Tell people and Prometheus how things stand |
//! | `mirror` | Follows topics of other clusters |
//! | `text`, `spelling` | Read files and bodies as people save them, and write values as plain text |
//! | `serve`, `settings` | Start-up and shutdown |
//! | [`cli`], `manifests` | The other commands, which talk to a broker through `rowmq-client` |

mod alerts;
mod background;
pub mod cli;
mod health;
mod http;
mod manifests;
mod metrics;
mod mirror;
mod serve;
mod service;
mod settings;
mod spelling;
mod text;
