//! Throws exceptions to the handlers of `try_call`.

use wasmtime_unwinder::{Handler, Unwind, UnwindHost};

use super::call::{Interruption, Running};
use crate::native::world::{self, Exception, Exit};

/// `%__cranelift_throw`, as Cranelift's own filetests declare it.
pub unsafe extern "C" fn cranelift_throw(
    _entry_frame: usize,
    frame: usize,
    _pc: usize,
    tag: u32,
    first: u64,
    second: u64,
) {
    if let Some(running) = Running::current() {
        // SAFETY: the caller passes its own frame.
        unsafe {
            throw(
                running,
                frame,
                Exception {
                    tag,
                    payload: [first, second],
                },
            )
        }
    }
}

/// Resumes at the first handler for the tag among the callers of `frame`.
///
/// # Safety
///
/// `frame` must be that of a running function of the executable, and nothing below it may own
/// anything.
pub(super) unsafe fn throw(running: &Running, mut frame: usize, exception: Exception) -> ! {
    // SAFETY: all the executable's functions keep frame pointers, and the walk stops at the first
    // other one.
    unsafe {
        loop {
            let pc = UnwindHost.get_next_older_pc_from_fp(frame);
            frame = *((frame + UnwindHost.next_older_fp_from_fp_offset()) as *const usize);
            let Some((start, table)) = running
                .executable()
                .module
                .lookup_wasmtime_exception_data(pc)
            else {
                running.abandon(Interruption::Exit(Exit::Throw(exception)))
            };
            let (frame_size, mut handlers) = table.lookup_pc((pc - start) as u32);
            if let Some((handler, frame_size)) = handlers
                .find(|handler| handler.tag.is_none_or(|tag| tag == exception.tag))
                .zip(frame_size)
            {
                let sp = frame - frame_size as usize;
                if let Some(offset) = handler.context_sp_offset.filter(|_| handler.tag.is_some()) {
                    let context = ((sp + offset as usize) as *const usize).read_unaligned();
                    let is_private =
                        running.is_on_stack(context) || running.executable().is_function(context);
                    world::note_context(context as u64, is_private);
                }
                let [first, second] = exception.payload.map(|word| word as usize);
                Handler {
                    pc: start + handler.handler_offset as usize,
                    sp,
                    fp: frame,
                }
                .resume_tailcc(first, second)
            }
        }
    }
}
