//! Actions on messages, and seeks.
