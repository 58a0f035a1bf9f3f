//! `test check`: the file's `; try:` calls must do the same before and after optimising.

use anyhow::{Result, anyhow, ensure};
use cranelift_reader::TestCommand;

use super::Trial;
use crate::differential::Case;
use crate::optimize::Options;

impl Trial<'_> {
    pub(super) fn test_check(&mut self, command: &TestCommand) -> Result<()> {
        let mut options = Options { verify_each: true, ..Options::default() };
        command.options.iter().try_for_each(|word| options.apply_test_word(word))?;
        let visibilities = options.test_visibilities(self.file)?;
        let case = Case::of_file(self.file, options, visibilities)?;
        ensure!(!case.calls.is_empty(), "it has no `; try:` line");
        let compared = case.judge().map_err(|fault| anyhow!(fault.description))?.compared;
        ensure!(
            compared == case.calls.len(),
            "only {compared} of its {} calls could be compared; `gatelift check` says why",
            case.calls.len()
        );
        Ok(())
    }
}
