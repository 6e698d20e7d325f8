//! The Kubernetes operator for RowMQ.
