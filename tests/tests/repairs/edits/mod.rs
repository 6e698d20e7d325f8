//! Versions, pauses and deletions.
