//! Read-only access, signing in and the audit log.
