//! Compiles and runs the code in the README and the manual, as doctests.

#[cfg(test)]
mod fences;

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/pages.rs"));
