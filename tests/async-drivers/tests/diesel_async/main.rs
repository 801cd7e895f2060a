//! The diesel-async adapter, on real servers.
