//! Which file imports which.

use std::collections::BTreeMap;

/// A crate's files by their paths under `src`, such as `scope/mod.rs`.
pub type Sources = BTreeMap<String, String>;

/// A file, as its module path. Empty for `lib.rs`.
pub type Module = Vec<String>;

pub struct Import {
    pub target: Module,
    pub is_re_export: bool,
}

/// A path as it is written.
struct Mention {
    path: Vec<String>,
    /// The name that a `use` gives it.
    binds: Option<String>,
    is_re_export: bool,
}

type Mentions = BTreeMap<Module, Vec<Mention>>;

/// Only re-exports that go round in a circle, which do not compile, need more.
const MAX_HOPS: usize = 16;

pub fn graph(sources: &Sources) -> BTreeMap<Module, Vec<Import>> {
    let parse = |(path, text): (&String, &String)| (module_of(path), mentions(&tokens(text)));
    let all: Mentions = sources.iter().map(parse).collect();
    let imports = |module: &Module| {
        let import = |it: &Mention| {
            let target = home(&all, module, &it.path, MAX_HOPS).filter(|it| it != module)?;
            let is_re_export = it.is_re_export;
            Some(Import {
                target,
                is_re_export,
            })
        };
        all[module].iter().filter_map(import).collect()
    };
    all.keys().map(|it| (it.clone(), imports(it))).collect()
}

fn module_of(path: &str) -> Module {
    let parts = path.trim_end_matches(".rs").split('/');
    let parts = parts.filter(|part| !matches!(*part, "mod" | "lib"));
    parts.map(str::to_owned).collect()
}

/// Words and single marks, without line comments, up to the file's unit tests.
fn tokens(text: &str) -> Vec<&str> {
    let code = text
        .split("#[cfg(test)]\nmod tests {")
        .next()
        .unwrap_or(text);
    let mut tokens = Vec::new();
    for line in code.lines() {
        let mut rest = line.trim_start();
        while let Some(first) = rest.chars().next().filter(|_| !rest.starts_with("//")) {
            let word = rest.find(|it: char| !it.is_alphanumeric() && it != '_');
            let length = match word.unwrap_or(rest.len()) {
                0 if rest.starts_with("::") => 2,
                0 => first.len_utf8(),
                length => length,
            };
            tokens.push(&rest[..length]);
            rest = rest[length..].trim_start();
        }
    }
    tokens
}

fn mentions(tokens: &[&str]) -> Vec<Mention> {
    let (mut found, mut rest) = (Vec::new(), tokens);
    loop {
        let is_use = matches!(rest, ["use", ..]);
        let before = &tokens[..tokens.len() - rest.len()];
        match rest {
            [] => return found,
            // An exported macro goes by the crate's root, wherever it is written.
            ["crate", "::", _, "!", after @ ..] => rest = after,
            ["use", _, "::", ..] | [_, "::", ..] => {
                rest = &rest[usize::from(is_use)..];
                let is_public = matches!(before, [.., "pub"] | [.., "pub", "(", _, ")"]);
                let leaves = leaves(&mut rest, Vec::new()).into_iter();
                found.extend(leaves.map(|(path, name)| Mention {
                    path,
                    binds: name.filter(|_| is_use),
                    is_re_export: is_use && is_public,
                }));
            }
            [_, after @ ..] => rest = after,
        }
    }
}

/// Consumes `a::{b, c as d}`, and gives each path with the name that it goes by.
fn leaves(rest: &mut &[&str], mut path: Vec<String>) -> Vec<(Vec<String>, Option<String>)> {
    while let [part, "::", after @ ..] = *rest {
        path.push(part.to_string());
        *rest = after;
    }
    let (last, name, after) = match *rest {
        ["{", after @ ..] => {
            let mut found = Vec::new();
            *rest = after;
            loop {
                match *rest {
                    [] => return found,
                    [",", after @ ..] => *rest = after,
                    ["}", after @ ..] => {
                        *rest = after;
                        return found;
                    }
                    _ => found.extend(leaves(rest, path.clone())),
                }
            }
        }
        [last, "as", name, after @ ..] => (last, name, after),
        [last, after @ ..] => (last, last, after),
        [] => return Vec::new(),
    };
    *rest = after;
    path.push(last.to_string());
    vec![(path, Some(name.to_string()))]
}

/// The file that defines what `path` names in `from`. `None` if it is in another crate.
fn home(all: &Mentions, from: &Module, path: &[String], hops: usize) -> Option<Module> {
    let mut module = from.clone();
    for (index, part) in path.iter().enumerate() {
        let child = [&module[..], std::slice::from_ref(part)].concat();
        match &**part {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if all.contains_key(&child) => module = child,
            _ if index == 0 => return None,
            _ => {
                let mut mentions = all.get(&module)?.iter();
                let Some(source) = mentions.find(|it| it.binds.as_ref() == Some(part)) else {
                    break;
                };
                let path = [&source.path[..], &path[index + 1..]].concat();
                return home(all, &module, &path, hops.checked_sub(1)?);
            }
        }
    }
    all.contains_key(&module).then_some(module)
}
