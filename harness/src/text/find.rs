//! Finds the files that a command is to work on.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

/// Each of `paths` that is a file, and the `.clif` files under each that is a folder.
pub fn find_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        let before = files.len();
        for entry in walkdir::WalkDir::new(path)
            .follow_links(true)
            .sort_by_file_name()
        {
            let entry = entry
                .map_err(|error| {
                    error
                        .io_error()
                        .map_or(error.to_string(), ToString::to_string)
                })
                .map_err(anyhow::Error::msg);
            let entry = entry.with_context(|| format!("cannot read {}", path.display()))?;
            let is_clif = entry
                .path()
                .extension()
                .is_some_and(|extension| extension.eq_ignore_ascii_case("clif"));
            if !entry.file_type().is_dir() && (is_clif || entry.depth() == 0) {
                files.push(entry.into_path());
            }
        }
        ensure!(
            files.len() > before,
            "there is no .clif file in {}",
            path.display()
        );
    }
    files.sort();
    files.dedup();
    Ok(files)
}
