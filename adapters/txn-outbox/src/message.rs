//! What a message is, and what its handler can know of it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use txn_core::adapter::provided;

use crate::id::MessageId;

pub(crate) const NAME_LIMIT: usize = 100;
pub(crate) const KEY_LIMIT: usize = 255;

/// Something to do after a commit. It is stored as JSON, so a later version of your program must
/// be able to read what an earlier one sent.
pub trait Message: Serialize + DeserializeOwned + 'static {
    /// Picks the handler. It has 1 to 100 bytes, and no NUL.
    const NAME: &'static str;

    /// Messages of one outbox that have the same key are handled one at a time, in order, whatever
    /// their types. A key has 1 to 255 bytes, and no NUL.
    fn key(&self) -> Option<String> {
        None
    }
}

/// Named text that travels beside a message's body. As JSON, they may take 16 KiB in all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Headers(BTreeMap<String, String>);

impl Headers {
    /// Replaces any other of that name. Names are compared exactly.
    pub fn insert(&mut self, name: impl Into<String>, value: impl Display) {
        self.0.insert(name.into(), value.to_string());
    }

    /// The value of one.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// Each name and its value, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }
}

/// The attempt at a message that the calling handler is making.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub(crate) id: MessageId,
    pub(crate) attempt: u32,
    pub(crate) headers: Arc<Headers>,
}

/// What a handler has been called for.
#[derive(Clone)]
pub(crate) struct Deliveries {
    pub all: Arc<[Delivery]>,
    pub is_batch: bool,
}

impl Delivery {
    /// `None` outside a handler and what it calls, and in a batch handler, which has [`batch`](Self::batch).
    pub fn current() -> Option<Delivery> {
        provided::<Deliveries>()
            .filter(|it| !it.is_batch)?
            .all
            .first()
            .cloned()
    }

    /// One for each message that the calling handler was given, in the same order.
    pub fn batch() -> Vec<Delivery> {
        provided::<Deliveries>()
            .map(|it| it.all.to_vec())
            .unwrap_or_default()
    }

    /// Pass it to outside systems, so that they can drop repeats.
    pub fn id(&self) -> MessageId {
        self.id
    }

    /// The number of the attempt, from 1.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// One of the [headers](crate::Outbox::with_headers) that it was sent with.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)
    }

    /// All of them.
    pub fn headers(&self) -> &Headers {
        &self.headers
    }
}
