//! Deleting and pausing topics and groups.
