//! Calls compiled code, and gets control back however that ends.
//!
//! A signal handler cannot unwind. It notes what happened, and jumps to the exception handler of
//! `glue::guard`, which returns normally.

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::LazyLock;
use std::time::Duration;

use cranelift_codegen::data_value::DataValue;
use cranelift_codegen::ir::Function;
use cranelift_codegen::isa::TargetIsa;
use cranelift_codegen::{Context, settings};
use cranelift_jit::{JITBuilder, JITModule};
use cranelift_module::{Module, default_libcall_names};
use wasmtime_unwinder::Handler;

use super::{Executable, glue, throw};
use crate::native::world::{self, Caller, Exit, UnknownFunction};
use crate::outcome::Outcome;
use crate::targets;

/// More than any stack that this runs on.
const STACK_REACH: usize = 1 << 28;

type Guard = unsafe extern "C" fn(*const u8, *const u8, *mut u128, *const Cell<usize>);

thread_local! {
    static RUNNING: Cell<*const Running<'static>> = const { Cell::new(std::ptr::null()) };
}

pub(super) struct Running<'a> {
    /// `None` while the code is an interpreter's, which calls no stub and throws nothing.
    executable: Option<&'a Executable>,
    /// What `glue::guard` writes. The first is zero unless it is running.
    recovery: [Cell<usize>; 3],
    interruption: Cell<Option<Interruption>>,
}

pub(super) enum Interruption {
    Signal {
        number: c_int,
        pc: usize,
        address: usize,
    },
    /// A simulated function has ended the call, or nothing has caught its exception.
    Exit(Exit),
}

impl Executable {
    /// Calls the entry at `position`, for at most `limit` of processor time. With a limit, this
    /// must be the only thread.
    pub fn call(
        &self,
        position: usize,
        arguments: &[DataValue],
        limit: Option<Duration>,
    ) -> Outcome {
        let (callee, trampoline, signature) = &self.entries[&position];
        let [callee, trampoline] =
            [callee, trampoline].map(|&id| self.module.get_finalized_function(id));
        let mut cells = world::to_cells(arguments, signature);
        let failure = self.call_guarded(trampoline, callee, &mut cells, limit);
        failure.unwrap_or_else(|| Outcome::Returned(world::from_cells(&cells, &signature.returns)))
    }

    fn call_guarded(
        &self,
        trampoline: *const u8,
        callee: *const u8,
        cells: &mut [u128],
        limit: Option<Duration>,
    ) -> Option<Outcome> {
        let running = Running::new(Some(self));
        // SAFETY: the glue was built for this signature. The callee is the user's, and may do what
        // it likes.
        Some(
            match unsafe { running.guard(trampoline, callee, cells.as_mut_ptr(), limit) }? {
                Interruption::Exit(exit) => exit.into(),
                Interruption::Signal {
                    number: libc::SIGVTALRM,
                    ..
                } => Outcome::RanOutOfTime,
                Interruption::Signal {
                    number: libc::SIGSEGV | libc::SIGBUS,
                    address,
                    ..
                } if running.is_on_stack(address) => Outcome::RanOutOfStack,
                Interruption::Signal { number, pc, .. } => {
                    self.trap_or_crash(pc, crate::native::workers::signal_name(number))
                }
            },
        )
    }

    fn trap_or_crash(&self, pc: usize, cause: String) -> Outcome {
        self.trap_at(pc)
            .map_or(Outcome::Crashed(cause), |(code, location)| {
                Outcome::Trapped(code, location)
            })
    }
}

/// Runs `work` for at most `limit` of processor time. An error is the signal that ended it.
///
/// # Safety
///
/// No frame of `work` may own anything.
pub(super) unsafe fn survive<T>(
    limit: Option<Duration>,
    mut work: impl FnMut() -> T,
) -> Result<T, c_int> {
    unsafe extern "C" fn enter(work: &mut &mut dyn FnMut()) {
        work();
    }
    static TRAMPOLINE: LazyLock<usize> = LazyLock::new(|| {
        compile_glue(|isa| {
            glue::trampoline(isa, &glue::of_pointers(isa, 1, isa.default_call_conv()))
        }) as usize
    });

    let mut result = None;
    let mut work: &mut dyn FnMut() = &mut || result = Some(work());
    let mut cell = world::to_cell(&DataValue::I64(&raw mut work as i64));
    // SAFETY: the trampoline passes the pointer in the cell to `enter`.
    let interruption = unsafe {
        Running::new(None).guard(
            *TRAMPOLINE as *const u8,
            enter as *const u8,
            &mut cell,
            limit,
        )
    };
    match interruption {
        Some(Interruption::Signal { number, .. }) => Err(number),
        _ => Ok(result.expect("the work returned")),
    }
}

impl<'a> Running<'a> {
    fn new(executable: Option<&'a Executable>) -> Self {
        Self {
            executable,
            recovery: Default::default(),
            interruption: Cell::new(None),
        }
    }

    /// Makes the call, and returns what cut it short.
    ///
    /// # Safety
    ///
    /// The trampoline must suit the callee and the cells, and no frame below it may own anything.
    unsafe fn guard(
        &self,
        trampoline: *const u8,
        callee: *const u8,
        cells: *mut u128,
        limit: Option<Duration>,
    ) -> Option<Interruption> {
        let guard = *GUARD;
        RUNNING.set(std::ptr::from_ref(self).cast());
        limit.into_iter().for_each(set_timer);
        // SAFETY: the caller has promised it.
        unsafe { guard(trampoline, callee, cells, self.recovery.as_ptr()) };
        limit.into_iter().for_each(|_| set_timer(Duration::ZERO));
        RUNNING.set(std::ptr::null());
        self.interruption.take()
    }

    pub(super) fn executable(&self) -> &Executable {
        self.executable
            .expect("only compiled code calls stubs and throws")
    }

    /// The call in progress on this thread. It must not be kept beyond that call.
    pub(super) fn current() -> Option<&'a Self> {
        // SAFETY: the pointer is cleared before what it points to goes.
        unsafe { RUNNING.get().as_ref() }.filter(|running| running.recovery[0].get() != 0)
    }

    pub(super) fn is_on_stack(&self, address: usize) -> bool {
        self.recovery[1].get().wrapping_sub(address) < STACK_REACH
    }

    /// # Safety
    ///
    /// No frame between here and the guard may own anything.
    pub(super) unsafe fn abandon(&self, interruption: Interruption) -> ! {
        let [pc, sp, fp] = [
            self.recovery[0].replace(0),
            self.recovery[1].get(),
            self.recovery[2].get(),
        ];
        self.interruption.set(Some(interruption));
        // SAFETY: the guard is still running, so its handler expects exactly these.
        unsafe { Handler { pc, sp, fp }.resume_tailcc(0, 0) }
    }
}

/// What a stub calls.
pub(super) unsafe extern "C" fn call_unknown(
    unknown: &UnknownFunction,
    cells: *mut u128,
    frame: usize,
) {
    let Some(running) = Running::current() else {
        return;
    };
    let count = unknown
        .signature
        .params
        .len()
        .max(unknown.signature.returns.len());
    // SAFETY: the stub has that many cells and passes its own frame, and nothing here owns
    // anything.
    unsafe {
        let cells = std::slice::from_raw_parts_mut(cells, count);
        match unknown.call(cells, &mut &*running) {
            Ok(()) => {}
            Err(Exit::Throw(exception)) => throw::throw(running, frame, exception),
            Err(exit) => running.abandon(Interruption::Exit(exit)),
        }
    }
}

impl Caller for &Running<'_> {
    fn is_on_stack(&self, address: u64) -> bool {
        Running::is_on_stack(self, address as usize)
    }

    fn is_code(&self, address: u64) -> bool {
        self.executable().is_function(address as usize)
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Option<()> {
        // SAFETY: a bad pointer's fault is caught.
        unsafe { libc::memmove(bytes.as_mut_ptr().cast(), address as *const _, bytes.len()) };
        Some(())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Option<()> {
        // SAFETY: as above. The program could have written there itself.
        unsafe { libc::memmove(address as *mut _, bytes.as_ptr().cast(), bytes.len()) };
        Some(())
    }
}

/// The code stays for good.
fn compile_glue(build: impl Fn(&dyn TargetIsa) -> Function) -> *const u8 {
    let compile = || -> anyhow::Result<*const u8> {
        let host = targets::host(&settings::Flags::new(settings::builder()))?;
        let isa = targets::for_calling(&*host)?;
        let mut context = Context::for_function(build(&*isa));
        let mut module = JITModule::new(JITBuilder::with_isa(isa, default_libcall_names()));
        let id = module.declare_anonymous_function(&context.func.signature)?;
        module.define_function(id, &mut context)?;
        module.finalize_definitions()?;
        Ok(module.get_finalized_function(id))
    };
    compile().expect("a machine that Cranelift supports compiles the glue")
}

/// Compiles the guard, and installs the signal handlers that rely on it.
static GUARD: LazyLock<Guard> = LazyLock::new(|| {
    let guard = compile_glue(glue::guard);
    for signal in [
        libc::SIGILL,
        libc::SIGSEGV,
        libc::SIGBUS,
        libc::SIGFPE,
        libc::SIGTRAP,
        libc::SIGVTALRM,
    ] {
        // SAFETY: the handler has the type that `SA_SIGINFO` asks for. It does not return to
        // unblock its signal, hence `SA_NODEFER`; Rust gives each thread the stack that
        // `SA_ONSTACK` needs.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            action.sa_sigaction = on_signal as *const () as usize;
            action.sa_flags =
                libc::SA_SIGINFO | libc::SA_NODEFER | libc::SA_ONSTACK | libc::SA_RESTART;
            libc::sigaction(signal, &action, std::ptr::null_mut());
        }
    }
    // SAFETY: `glue::guard` has this signature, and a module that is not freed keeps its code.
    unsafe { std::mem::transmute::<*const u8, Guard>(guard) }
});

unsafe extern "C" fn on_signal(number: c_int, info: &libc::siginfo_t, context: *const c_void) {
    // SAFETY: the kernel passes a valid context. Compiled code, and the host code that it calls,
    // own nothing.
    unsafe {
        match Running::current() {
            Some(running) => running.abandon(Interruption::Signal {
                number,
                pc: program_counter(&*context.cast()),
                address: info.si_addr().addr(),
            }),
            None if number == libc::SIGVTALRM => {}
            // The fault is our own. It recurs on return, and ends the process.
            None => _ = libc::signal(number, libc::SIG_DFL),
        }
    }
}

fn program_counter(context: &libc::ucontext_t) -> usize {
    cfg_select! {
        all(target_os = "linux", target_arch = "x86_64") => context.uc_mcontext.gregs[libc::REG_RIP as usize] as usize,
        all(target_os = "linux", target_arch = "aarch64") => context.uc_mcontext.pc as usize,
        // SAFETY: the kernel passes a valid machine context.
        all(target_os = "macos", target_arch = "x86_64") => unsafe { (*context.uc_mcontext).__ss.__rip as usize },
        // SAFETY: as above.
        all(target_os = "macos", target_arch = "aarch64") => unsafe { (*context.uc_mcontext).__ss.__pc as usize },
    }
}

/// The timer repeats, in case it first fires before the guard is ready. Zero stops it.
fn set_timer(period: Duration) {
    let period = libc::timeval {
        tv_sec: period.as_secs() as _,
        tv_usec: period.subsec_micros() as _,
    };
    // SAFETY: the structure is valid, and the old one is not asked for.
    unsafe {
        libc::setitimer(
            libc::ITIMER_VIRTUAL,
            &libc::itimerval {
                it_interval: period,
                it_value: period,
            },
            std::ptr::null_mut(),
        )
    };
}
