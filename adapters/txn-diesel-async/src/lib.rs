//! Declarative transactions on PostgreSQL, MySQL and MariaDB, through diesel-async.
