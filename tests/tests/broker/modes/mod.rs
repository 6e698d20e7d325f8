//! Modes, filters, limits on delivery, and seeking.
