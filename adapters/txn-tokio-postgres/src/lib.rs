//! Declarative transactions on PostgreSQL, through tokio-postgres.
