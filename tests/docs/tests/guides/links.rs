//! Every link in the manual leads somewhere.

use std::fs::read_to_string;
use std::path::Path;

fn anchor(heading: &str) -> String {
    let words = heading
        .trim_start_matches('#')
        .trim()
        .to_lowercase()
        .replace(' ', "-");
    words
        .chars()
        .filter(|it| it.is_alphanumeric() || "-_".contains(*it))
        .collect()
}

#[test]
fn each_link_names_a_file_and_one_of_its_headings() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let pages = root
        .join("docs")
        .read_dir()
        .unwrap()
        .map(|it| it.unwrap().path());
    let (mut checked, mut broken) = (0, Vec::new());
    for page in pages.chain(["README.md", "CHANGELOG.md"].map(|it| root.join(it))) {
        let text = read_to_string(&page).unwrap();
        for link in text
            .split("](")
            .skip(1)
            .filter_map(|it| it.split(')').next())
        {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let has_it = |text: String| {
                text.lines()
                    .any(|it| it.starts_with('#') && anchor(it) == wanted)
            };
            if !(target.exists()
                && (wanted.is_empty() || read_to_string(&target).is_ok_and(has_it)))
            {
                broken.push(format!("{link} in {}", page.display()));
            }
            checked += 1;
        }
    }
    assert!(checked > 100 && broken.is_empty(), "{broken:#?}");
}
