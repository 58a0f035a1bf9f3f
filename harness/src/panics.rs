//! Turns panics in Cranelift, which it raises on some bad or unsupported input, into errors.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    static IS_EXPECTED: Cell<bool> = const { Cell::new(false) };
    static MESSAGE: Cell<String> = const { Cell::new(String::new()) };
}

/// Runs `work`, and returns the message of its panic instead of printing it. What `work` was changing
/// may then be half done.
pub fn catch<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| match (IS_EXPECTED.get(), info.location()) {
            (true, Some(place)) => {
                let file = place.file().rsplit('/').next().unwrap_or_default();
                MESSAGE.set(format!(
                    "{} ({file}:{})",
                    info.payload_as_str().unwrap_or("panic"),
                    place.line()
                ));
            }
            _ => print(info),
        }));
    });
    let was_expected = IS_EXPECTED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    IS_EXPECTED.set(was_expected);
    result.map_err(|_| MESSAGE.take())
}
