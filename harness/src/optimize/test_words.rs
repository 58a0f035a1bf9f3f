//! Optimisation flags as a filetest spells them: words of its `test` line, and `; private`
//! comments.

use anyhow::{Context, Result, anyhow, bail};
use cranelift_reader::{Details, TestOption};
use gatelift::{Pass, Visibility};

use super::pass_names::{pass_named, skippable_pass_named};
use super::{Options, parse_level, visibility};
use crate::text::ClifFile;

const PROGRAM_WIDE_REGIONS: &str = "program-wide-regions";

impl Options {
    pub fn apply_test_word(&mut self, word: &TestOption) -> Result<()> {
        let passes = |names: &str, parse: fn(&str) -> Result<&'static Pass>| {
            names
                .split(',')
                .filter(|name| !name.is_empty())
                .map(parse)
                .collect::<Result<Vec<_>>>()
        };
        match *word {
            TestOption::Flag(flag)
                if let Some(level) = flag.trim_start_matches('-').strip_prefix('O') =>
            {
                self.level = Some(parse_level(level).map_err(|error| anyhow!(error))?);
            }
            TestOption::Flag(PROGRAM_WIDE_REGIONS) => self.program_wide_regions = true,
            TestOption::Flag(names) => self
                .passes
                .get_or_insert_default()
                .extend(passes(names, pass_named)?),
            TestOption::Value("skip", names) => {
                self.skip.extend(passes(names, skippable_pass_named)?)
            }
            TestOption::Value("fuel", amount) => {
                self.fuel = Some(amount.parse().context("`fuel` must be a number")?)
            }
            TestOption::Value("volatile", ids) => {
                for id in ids.split(',') {
                    self.volatile_regions
                        .push(id.parse().context("`volatile` must list numbers")?);
                }
            }
            TestOption::Value(name, _) => bail!("unknown option `{name}`"),
        }
        Ok(())
    }

    pub fn to_test_words(&self) -> String {
        let names = |passes: &[&Pass]| passes.iter().map(|pass| pass.name()).collect::<Vec<_>>();
        let volatile: Vec<_> = self.volatile_regions.iter().map(u32::to_string).collect();
        let words = [
            self.level.map(|level| format!("{level:?}")),
            self.passes.as_ref().map(|passes| names(passes).join(" ")),
            (!self.skip.is_empty()).then(|| format!("skip={}", names(&self.skip).join(","))),
            self.fuel.map(|fuel| format!("fuel={fuel}")),
            self.program_wide_regions
                .then(|| PROGRAM_WIDE_REGIONS.to_owned()),
            (!volatile.is_empty()).then(|| format!("volatile={}", volatile.join(","))),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }

    /// An exports file overrides the comments.
    pub fn test_visibilities(&self, file: &ClifFile) -> Result<Vec<Visibility>> {
        if self.exports_file.is_some() {
            return self.visibilities(file);
        }
        let is_private = |details: &Details| {
            details
                .comments
                .iter()
                .any(|comment| comment.text.trim_start_matches(';').trim() == "private")
        };
        let functions = file.parsed.functions.iter().enumerate();
        Ok(functions
            .map(|(position, (_, details))| {
                visibility(!is_private(details) || file.has_run_lines(position))
            })
            .collect())
    }
}
