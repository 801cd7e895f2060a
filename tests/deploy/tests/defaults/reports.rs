//! The errors that had no caller, in the whole process.

use std::sync::{Mutex, Once};

use txn_core::Error;
use txn_core::observer::{Observer, add_observer};

static TEXTS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Those from now on that name one test's own database or branch.
pub struct Reports(String);

impl Reports {
    pub fn about(subject: &str) -> Reports {
        struct Keeper;
        impl Observer for Keeper {
            fn error(&self, error: &Error) -> bool {
                TEXTS.lock().unwrap().push(format!("{error:#}"));
                false
            }
        }
        static ADDED: Once = Once::new();
        ADDED.call_once(|| add_observer(Keeper));
        Reports(subject.to_owned())
    }

    pub fn all(&self) -> Vec<String> {
        let texts = TEXTS.lock().unwrap();
        Vec::from_iter(texts.iter().filter(|it| it.contains(&self.0)).cloned())
    }
}
