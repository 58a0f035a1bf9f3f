//! `test check`: the file's `; try:` calls must do the same before and after optimising.

use anyhow::{Result, anyhow, bail, ensure};
use cranelift_reader::TestCommand;

use super::Trial;
use crate::differential::Case;
use crate::optimize::Options;
use crate::text::Call;

impl Trial<'_> {
    pub(super) fn test_check(&mut self, command: &TestCommand) -> Result<()> {
        let mut options = Options {
            verify_each: true,
            ..Options::default()
        };
        command
            .options
            .iter()
            .try_for_each(|word| options.apply_test_word(word))?;
        let visibilities = options.test_visibilities(self.file)?;
        let has_calls = self.file.calls()?.iter().any(Call::is_try);
        ensure!(has_calls, "it has no `; try:` line");
        let cases = Case::of_file(self.file, options, visibilities)?;

        let mut has_compared_all = false;
        let mut shortfalls = Vec::new();
        for case in &cases.runnable {
            let case = case.clone().for_speed()?;
            let compared = case
                .judge()
                .map_err(|fault| anyhow!(fault.description))?
                .compared;
            if compared == case.calls.len() {
                has_compared_all = true;
            } else {
                shortfalls.push(format!(
                    "only {compared} of its {} calls could be compared{}; `gatelift check` says why",
                    case.calls.len(),
                    case.place()
                ));
            }
        }
        for case in cases.with_fewer_features()? {
            let judged = case.for_speed()?.judge();
            judged.map_err(|fault| anyhow!(fault.description))?;
        }
        // A file may name a target only so that its output must compile there.
        if has_compared_all {
            self.findings
                .targets_left_out
                .extend(cases.obstacles.into_iter().chain(shortfalls));
        } else if let Some(shortfall) = shortfalls.first() {
            bail!("{shortfall}");
        } else {
            self.findings.skip = cases.obstacles.into_iter().next();
        }
        Ok(())
    }
}
