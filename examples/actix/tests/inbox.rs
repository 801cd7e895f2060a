//! A mailer that keeps what it is given.

use std::io;
use std::sync::Mutex;

use super::soon;
use crate::mailer::Mailer;
use crate::{Db, worker};

pub const BOUNCES: &str = "gone@example.com";

#[derive(Default)]
pub struct Inbox(Mutex<Vec<String>>);

impl Inbox {
    /// Each email as `to: text`, sorted.
    pub fn emails(&self) -> Vec<String> {
        let mut emails = self.0.lock().unwrap().clone();
        emails.sort();
        emails
    }
}

impl Mailer for Inbox {
    async fn send(&self, to: &str, text: &str) -> io::Result<()> {
        if to == BOUNCES {
            return Err(io::Error::other("no such mailbox"));
        }
        self.0.lock().unwrap().push(format!("{to}: {text}"));
        Ok(())
    }
}

/// Works until nothing is due.
pub async fn drain(db: &Db, mailer: &impl Mailer) {
    soon(async { while worker::deliver_next(db, mailer).await.unwrap() {} }).await;
}
