//! RowMQ's delivery decisions, as pure functions of state and time.
