//! Guesses what a mistyped name was meant to be.

/// A name less alike than this is no typing error.
const LEAST_LIKENESS: f64 = 0.6;

pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let likeness = |name: &str| strsim::normalized_damerau_levenshtein(&word, &name.to_lowercase());
    let rated = known.into_iter().map(|name| (likeness(name), name));
    let (best, name) = rated.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (best >= LEAST_LIKENESS).then_some(name)
}
