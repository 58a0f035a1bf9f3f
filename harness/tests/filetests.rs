//! Runs each file under `filetests/` and `samples/` as a test of its own.

use std::path::Path;
use std::process::Command;

use libtest_mimic::{Arguments, Trial};

fn main() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let entries = ["filetests", "samples"]
        .into_iter()
        .flat_map(|folder| walkdir::WalkDir::new(root.join(folder)).sort_by_file_name());
    let files = entries
        .map(|entry| entry.unwrap().into_path())
        .filter(|path| {
            path.extension()
                .is_some_and(|extension| extension == "clif")
        });
    let trial = |path: std::path::PathBuf| {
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
