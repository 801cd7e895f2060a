//! Makes a module of each page, so that a new page is tested without being listed.

#[path = "src/fences.rs"]
mod fences;

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("../..");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    println!("cargo::rerun-if-changed=../../README.md");
    println!("cargo::rerun-if-changed=../../docs");
    let mut pages = vec![root.join("README.md")];
    for entry in root.join("docs").read_dir()? {
        pages.push(entry?.path());
    }
    let mut modules = String::new();
    for page in pages
        .iter()
        .filter(|page| page.extension().is_some_and(|it| it == "md"))
    {
        let stem = page.file_stem().unwrap_or_default().to_string_lossy();
        let prepared = out.join(format!("{stem}.md"));
        match fences::prepare(&fs::read_to_string(page)?) {
            Ok(text) => {
                // For `include!`, each with the blocks that it continues.
                for (number, block) in (1..).zip(text.split("```rust").skip(1)) {
                    let code = block
                        .split_once('\n')
                        .and_then(|it| it.1.split("```").next());
                    fs::write(
                        out.join(format!("{stem}_{number}.rs")),
                        code.unwrap_or_default(),
                    )?;
                }
                fs::write(&prepared, text)?
            }
            Err(fault) => println!("cargo::error={stem}.md:{fault}"),
        }
        let name = stem.to_lowercase().replace('-', "_");
        if name == "diesel" {
            writeln!(modules, "#[cfg(feature = \"diesel-servers\")]")?;
        }
        writeln!(
            modules,
            "#[doc = include_str!({prepared:?})]\nmod page_{name} {{}}"
        )?;
    }
    Ok(fs::write(out.join("pages.rs"), modules)?)
}
