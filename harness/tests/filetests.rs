//! Runs each file under `filetests/` and `samples/` as a test of its own, and those under
//! `passes/versions/filetests/` that are for this Cranelift.

use std::path::{Path, PathBuf};
use std::process::Command;

use libtest_mimic::{Arguments, Trial};

/// The folders whose names, such as `since-0.138` and `before-0.135`, take in this Cranelift.
fn folders_for_this_version(root: &Path) -> Vec<PathBuf> {
    let minor = |version: &str| -> u32 { version.split('.').nth(1).unwrap().parse().unwrap() };
    let cranelift = minor(cranelift_codegen::VERSION);
    let mut folders = Vec::new();
    for entry in root.join("passes/versions/filetests").read_dir().unwrap() {
        let folder = entry.unwrap().path();
        let name = folder.file_name().unwrap().to_str().unwrap();
        let applies = match name.split_once('-') {
            Some(("since", version)) => cranelift >= minor(version),
            Some(("only", version)) => cranelift == minor(version),
            Some(("before", version)) => cranelift < minor(version),
            _ => panic!("`{name}` does not say which versions it is for"),
        };
        if applies {
            folders.push(folder);
        }
    }
    folders.sort();
    folders
}

/// Whether this Cranelift cannot compile the file even without gatelift.
fn is_beyond_this_version(path: &Path) -> bool {
    !cfg!(cranelift_since = "0.135") && path.ends_with("pulley-narrow-shift-by-i128.clif")
}

fn main() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let entries = ["filetests", "samples"]
        .into_iter()
        .map(|folder| root.join(folder))
        .chain(folders_for_this_version(root))
        .flat_map(|folder| walkdir::WalkDir::new(folder).sort_by_file_name());
    let files = entries
        .map(|entry| entry.unwrap().into_path())
        .filter(|path| !is_beyond_this_version(path))
        .filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "clif")
        });
    let trial = |path: PathBuf| {
        Trial::test(
            path.strip_prefix(root).unwrap().display().to_string(),
            move || {
                let output = Command::new(env!("CARGO_BIN_EXE_gatelift"))
                    .args(["test", "--optimize"])
                    .arg(&path)
                    .output()?;
                let report = String::from_utf8_lossy(&output.stdout)
                    + String::from_utf8_lossy(&output.stderr);
                if report
                    .lines()
                    .any(|line| line == "1 passed, 0 failed, 0 skipped")
                {
                    Ok(())
                } else {
                    Err(report.into())
                }
            },
        )
    };
    libtest_mimic::run(&Arguments::from_args(), files.map(trial).collect()).exit();
}
