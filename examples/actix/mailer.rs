//! The outside effect, which no transaction can take back.

use std::io;

pub trait Mailer {
    async fn send(&self, to: &str, text: &str) -> io::Result<()>;
}

/// Prints each email, so that the example needs no mail server.
pub struct Console;

impl Mailer for Console {
    async fn send(&self, to: &str, text: &str) -> io::Result<()> {
        println!("to {to}: {text}");
        Ok(())
    }
}
