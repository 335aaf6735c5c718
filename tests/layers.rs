//! The parts depend one way, in the order that `src/lib.rs` gives.

use std::path::Path;

const PORTS: [&str; 4] = ["admin", "directories", "envoy", "events"];

/// Every line of a part that is not only for tests, with its file.
fn lines_of(part: &Path) -> Vec<(String, String)> {
    let file = part.with_extension("rs");
    let text = std::fs::read_to_string(&file).unwrap();
    let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let mut lines: Vec<_> = text.lines().map(|line| (file.display().to_string(), line.to_owned())).collect();
    for (before, line) in [""].into_iter().chain(text.lines()).zip(text.lines()) {
        if let Some(inner) = module(line).filter(|_| !before.starts_with("#[cfg(") || !before.contains("test")) {
            lines.extend(lines_of(&part.join(inner)));
        }
    }
    lines
}

fn module(line: &str) -> Option<&str> {
    line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';')
}

/// The parts that a line names by `crate::part`, or by `crate::{one, other}`.
fn parts_named(line: &str) -> impl Iterator<Item = &str> {
    let paths = line.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(", ").collect(),
        None => vec![rest],
    });
    paths.map(|path| path.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next().unwrap())
}

#[test]
fn no_part_imports_one_above_it_and_the_ports_go_through_the_core() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let library = std::fs::read_to_string(source.join("lib.rs")).unwrap();
    let layers: Vec<Vec<_>> = library.split("\n\n").map(|group| group.lines().filter_map(module).collect()).collect();
    let mut imports = 0;
    for (depth, part) in
        layers.iter().enumerate().flat_map(|(depth, parts)| parts.iter().map(move |part| (depth, *part)))
    {
        let below = layers[depth + 1..].concat();
        for (file, line) in lines_of(&source.join(part)) {
            for other in parts_named(&line).filter(|other| *other != part) {
                let skips_the_core = ["fleet", "store"].contains(&other) || line.contains("Enforcer");
                assert!(below.contains(&other), "{file} imports {other}, which is not below it: {line}");
                assert!(!(PORTS.contains(&part) && skips_the_core), "{file} goes round the core: {line}");
                imports += 1;
            }
        }
    }
    assert!(imports > 200, "only {imports} imports were found");
}
