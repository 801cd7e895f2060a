//! Work in memory, which `bench` times and `bench-heap` counts the allocations of.

pub mod calls;
mod counted;
pub mod growth;
pub mod no_io;

/// Called with the part of a workload that is to be measured, which it runs once.
pub type Meter<'a> = &'a mut dyn FnMut(&mut dyn FnMut());

/// A workload. It sets itself up, does `size` units of work under the meter, and checks the result.
#[derive(Clone, Copy)]
pub struct Work {
    /// Its row in a table.
    pub name: &'static str,
    /// Takes the size and the meter.
    pub run: fn(usize, Meter),
}

/// The workload called `name`.
pub fn find(name: &str) -> Option<Work> {
    let no_io = no_io::ALL.as_flattened();
    let mut all = [calls::ALL, growth::GROWING, growth::REPEATING, no_io]
        .into_iter()
        .flatten();
    all.find(|work| work.name == name).copied()
}
