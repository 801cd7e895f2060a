//! The tokio-postgres adapter, on real servers.
