//! Runs the `gatelift` binary in a scratch folder.

use std::path::PathBuf;
use std::process::Command;

pub struct Scratch(tempfile::TempDir);

#[derive(Debug)]
pub struct Output {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Scratch {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        files
            .iter()
            .for_each(|(name, text)| std::fs::write(scratch.path(name), text).unwrap());
        scratch
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gatelift"));
        command.args(args).current_dir(&self.0);
        command
    }

    pub fn run(&self, args: &[&str]) -> Output {
        let output = self.command(args).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Output {
            status: output.status.code(),
            stdout,
            stderr,
        }
    }

    /// The standard output of a run that must end with `status`.
    #[track_caller]
    pub fn expect(&self, status: i32, args: &[&str]) -> String {
        let output = self.run(args);
        assert_eq!(
            output.status,
            Some(status),
            "{}{}",
            output.stdout,
            output.stderr
        );
        output.stdout
    }
}

/// Returns the first count of a report's last line, `N passed, N failed, N skipped`.
#[allow(dead_code, reason = "only some of the test crates use it")]
pub fn passed_count(report: &str) -> u32 {
    let last_line = report.lines().last().unwrap();
    last_line.split_once(" passed").unwrap().0.parse().unwrap()
}
