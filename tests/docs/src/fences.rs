//! Readies a page for rustdoc, and refuses a code block that could go uncompiled.
//!
//! Besides rustdoc's own tags, a Rust block may be marked `continued`: it is then compiled after the
//! Rust block before it. So a page can build up one program without hidden lines.

const OTHER_LANGUAGES: &[&str] = &[
    "console", "csharp", "diff", "ini", "java", "json", "mermaid", "sh", "sql", "text", "toml",
];
const RUST_TAGS: &[&str] = &[
    "compile_fail",
    "continued",
    "no_run",
    "should_panic",
    "test_harness",
];

/// The page as rustdoc should see it. An error starts with a line number.
pub fn prepare(page: &str) -> Result<String, String> {
    let (mut prepared, mut program) = (String::new(), String::new());
    let mut lines = (1..).zip(page.lines());
    while let Some((number, line)) = lines.next() {
        let Some((fence, info)) = split_fence(line) else {
            prepared += &format!("{line}\n");
            continue;
        };
        let mut code = String::new();
        loop {
            match lines.next() {
                Some((_, line)) if split_fence(line) == Some((fence, "")) => break,
                Some((_, line)) => code += &format!("{line}\n"),
                None => return Err(format!("{number}: this fence is never closed")),
            }
        }
        let mut tags: Vec<_> = info.split([',', ' ']).filter(|it| !it.is_empty()).collect();
        check(&tags).map_err(|fault| format!("{number}: {fault}"))?;
        if tags[0] == "rust" {
            if tags.contains(&"continued") {
                code.insert_str(0, &program);
                tags.retain(|&tag| tag != "continued");
            }
            program.clone_from(&code);
            // Without the harness, the compiler drops a test before it checks the body.
            if code.lines().any(is_test_attribute) && !tags.contains(&"test_harness") {
                tags.extend(["test_harness", "no_run"]);
            }
        }
        let opening = line.trim_end().trim_end_matches(info);
        prepared += &format!("{opening}{}\n{code}{opening}\n", tags.join(","));
    }
    Ok(prepared)
}

/// The fence, and what follows it. It may be indented or quoted.
fn split_fence(line: &str) -> Option<(&str, &str)> {
    let line = line.trim_start_matches([' ', '\t', '>']);
    let (fence, info) = line.split_at(line.len() - line.trim_start_matches(['`', '~']).len());
    (fence.len() >= 3).then_some((fence, info.trim()))
}

fn check(tags: &[&str]) -> Result<(), String> {
    match tags {
        [] => Err("this fence names no language; write `rust`, or `text` if it is not code".into()),
        ["rust", rest @ ..] => match rest.iter().find(|tag| !RUST_TAGS.contains(tag)) {
            Some(tag) => Err(format!(
                "`{tag}` may skip this block; use only {RUST_TAGS:?}"
            )),
            None => Ok(()),
        },
        [language] if OTHER_LANGUAGES.contains(language) => Ok(()),
        _ => Err(format!(
            "start the fence with `rust`, or use one of {OTHER_LANGUAGES:?}"
        )),
    }
}

fn is_test_attribute(line: &str) -> bool {
    let path = line
        .trim()
        .strip_prefix("#[")
        .and_then(|rest| rest.split([']', '(']).next());
    path.is_some_and(|path| path.rsplit("::").next() == Some("test"))
}

#[cfg(test)]
mod tests {
    use super::prepare;

    #[test]
    fn a_block_that_could_go_uncompiled_is_refused() {
        for (page, reason) in [
            ("```rust,ignore\n```", "`ignore` may skip"),
            ("```rust ignore-linux\n```", "`ignore-linux` may skip"),
            ("  ~~~rust, ignore\n  ~~~", "`ignore` may skip"),
            ("> ```rust,ignore\n> ```", "`ignore` may skip"),
            ("```ignore\n```", "start the fence with `rust`"),
            ("```rs\n```", "start the fence with `rust`"),
            ("```\n```", "names no language"),
            ("```rust\nlet open;", "never closed"),
        ] {
            let fault = prepare(&format!("Title\n{page}")).unwrap_err();
            assert!(
                fault.starts_with("2: ") && fault.contains(reason),
                "{fault}"
            );
        }
    }

    #[test]
    fn other_blocks_are_left_as_they_are() {
        let page = "Title\n```rust,no_run\none();\n```\n  ```sh\n  ls\n  ```\n";
        assert_eq!(prepare(page).unwrap(), page);
    }

    #[test]
    fn a_continued_block_follows_the_program_so_far() {
        let page = "```rust\na\n```\n```rust\nb\n```\n```rust,continued\nc\n```\n\
                    ```sh\nls\n```\n```rust,continued\nd\n```\n";
        assert!(prepare(page).unwrap().ends_with("```rust\nb\nc\nd\n```\n"));
    }

    #[test]
    fn a_test_is_compiled_and_runs_only_if_it_asks_to() {
        let fence = |page| prepare(page).unwrap().lines().next().unwrap().to_owned();
        assert_eq!(
            fence("```rust\n#[sqlx::test(a)]\n```"),
            "```rust,test_harness,no_run"
        );
        assert_eq!(
            fence("```rust,test_harness\n#[test]\n```"),
            "```rust,test_harness"
        );
    }
}
