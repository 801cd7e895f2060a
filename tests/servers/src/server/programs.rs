//! Finding the servers' programs, which packages often keep off the `PATH`.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// The real location of `name`. `scripts/install` looks in the same places.
pub(super) fn find(name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(debian_postgres())
        .chain(["/usr/sbin", "/usr/local/sbin", "/usr/libexec"].map(PathBuf::from))
        .filter_map(|directory| directory.join(name).canonicalize().ok())
        .find(|program| program.is_file())
        .unwrap_or_else(|| panic!("cannot find {name}: run scripts/test, which installs it"))
}

/// Galera's library. `scripts/install` looks in the same places.
pub(super) fn galera_provider() -> PathBuf {
    [
        "/usr/lib/galera",
        "/usr/lib64/galera",
        "/usr/lib64/galera-4",
        "/usr/local/lib",
    ]
    .into_iter()
    .map(|directory| Path::new(directory).join("libgalera_smm.so"))
    .find(|library| library.is_file())
    .expect("cannot find libgalera_smm.so: run scripts/test, which installs it")
}

/// The newest version first.
fn debian_postgres() -> impl Iterator<Item = PathBuf> {
    let root = Path::new("/usr/lib/postgresql");
    let entries = fs::read_dir(root).into_iter().flatten().flatten();
    let mut versions: Vec<u32> = entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    versions.sort_unstable();
    versions
        .into_iter()
        .rev()
        .map(|version| root.join(format!("{version}/bin")))
}
