//! From tokens to items and options. Bodies are never parsed: that is faster, and a half-typed
//! body reaches the compiler and the editor as it was written.

mod block;
mod duration;
mod function;
mod item;
mod options;
mod spelling;
mod tokens;
mod values;
mod words;

pub use block::{Block, Member};
pub use function::Function;
pub use item::Item;
pub use options::{CommitOn, Flow, Given, Options};
pub use tokens::bare;
pub use values::Value;
pub use words::Mode;
