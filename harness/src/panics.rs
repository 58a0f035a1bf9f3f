//! Turns panics in Cranelift, which it raises on some bad or unsupported input, into errors.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, Once, PoisonError};

thread_local! {
    static IS_EXPECTED: Cell<bool> = const { Cell::new(false) };
    static MESSAGE: Cell<String> = const { Cell::new(String::new()) };
}

/// How many calls of `unless_caught` are under way.
static HOLDERS: AtomicUsize = AtomicUsize::new(0);
/// The latest panic that one of them has held back.
static HELD: Mutex<Option<(String, Backtrace)>> = Mutex::new(None);

fn install_hook() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            match (IS_EXPECTED.get(), info.location()) {
                (true, Some(place)) => {
                    let file = place.file().rsplit('/').next().unwrap_or_default();
                    MESSAGE.set(format!(
                        "{} ({file}:{})",
                        info.payload_as_str().unwrap_or("panic"),
                        place.line()
                    ));
                }
                _ if HOLDERS.load(Ordering::Relaxed) != 0 => {
                    *HELD.lock().unwrap_or_else(PoisonError::into_inner) =
                        Some((info.to_string(), Backtrace::capture()));
                }
                _ => print(info),
            }
        }));
    });
}

/// Runs `work`, and prints a panic of any thread only if `work` does not catch it. The library
/// catches those of the functions that it compiles on trial.
pub fn unless_caught<T>(work: impl FnOnce() -> T) -> T {
    install_hook();
    HOLDERS.fetch_add(1, Ordering::Relaxed);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    HOLDERS.fetch_sub(1, Ordering::Relaxed);
    let held = HELD.lock().unwrap_or_else(PoisonError::into_inner).take();
    result.unwrap_or_else(|payload| {
        if let Some((message, backtrace)) = held {
            eprintln!("{message}");
            if backtrace.status() == BacktraceStatus::Captured {
                eprintln!("{backtrace}");
            }
        }
        panic::resume_unwind(payload)
    })
}

/// Runs `work`, and returns the message of its panic instead of printing it. What `work` was
/// changing may then be half done.
pub fn catch<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    install_hook();
    let was_expected = IS_EXPECTED.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    IS_EXPECTED.set(was_expected);
    result.map_err(|_| MESSAGE.take())
}
