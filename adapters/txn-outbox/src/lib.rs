//! Work that follows a commit and survives a crash, for every txn adapter.
