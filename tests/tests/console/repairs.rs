//! The pages that change messages.
