//! RowMQ's storage on SQLite, PostgreSQL and MySQL.
