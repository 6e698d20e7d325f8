//! Producer, consumer and admin client for RowMQ.
