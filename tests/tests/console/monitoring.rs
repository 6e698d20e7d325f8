//! The pages that show figures and lists.
