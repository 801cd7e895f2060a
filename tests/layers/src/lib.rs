//! Checks that a crate's imports go one way.
//!
//! Source is read as text. Each path, in a `use` or in code, is followed through re-exports to the
//! file that defines the name. A method call is not an import.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::{fs, io};

pub use imports::Sources;
use imports::{Import, Module};

/// Top-level modules from the bottom up. Those in one row may not import one another.
pub type Layers = &'static [&'static [&'static str]];

/// Reads the Rust files under `src`.
pub fn read(src: &Path) -> io::Result<Sources> {
    let mut sources = Sources::new();
    for entry in fs::read_dir(src)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type()?.is_dir() {
            let inner = read(&entry.path())?.into_iter();
            sources.extend(inner.map(|(path, text)| (format!("{name}/{path}"), text)));
        } else if name.ends_with(".rs") {
            sources.insert(name, fs::read_to_string(entry.path())?);
        }
    }
    Ok(sources)
}

/// One sentence for each thing that is out of order. `lib.rs` stands above all layers.
pub fn violations(sources: &Sources, layers: Layers) -> Vec<String> {
    let graph = imports::graph(sources);
    let height = |module: &Module| match module.first() {
        Some(top) => layers.iter().position(|row| row.contains(&&**top)),
        None => Some(layers.len()),
    };
    let mut found = BTreeSet::new();
    for top in layers.iter().copied().flatten() {
        if !graph.contains_key(&vec![top.to_string()]) {
            found.insert(format!("the layer {top} does not exist"));
        }
    }
    for (module, imports) in &graph {
        let Some(own) = height(module) else {
            found.insert(format!("{} is in no layer", module[0]));
            continue;
        };
        for Import { target, .. } in imports {
            if target.first() != module.first() && height(target).is_some_and(|it| it >= own) {
                let (from, to) = (name(module), name(target));
                found.insert(format!("{from} imports {to}, which is not below it"));
            }
        }
        let leads_back = |other: &&Module| reachable(&graph, other).contains(module);
        let ring = reachable(&graph, module).into_iter().filter(leads_back);
        let ring: Vec<_> = ring.map(name).collect();
        if !ring.is_empty() {
            found.insert(format!("a ring of imports: {}", ring.join(", ")));
        }
    }
    found.into_iter().collect()
}

/// Leaves re-exports out, or a `mod.rs` could not both hand on a name and define one for its files.
fn reachable<'a>(
    graph: &'a BTreeMap<Module, Vec<Import>>,
    start: &'a Module,
) -> BTreeSet<&'a Module> {
    let (mut seen, mut todo) = (BTreeSet::new(), vec![start]);
    while let Some(module) = todo.pop() {
        let used = graph[module].iter().filter(|it| !it.is_re_export);
        todo.extend(used.map(|it| &it.target).filter(|&it| seen.insert(it)));
    }
    seen
}

fn name(module: &Module) -> String {
    match module.is_empty() {
        true => "lib".to_owned(),
        false => module.join("/"),
    }
}
