//! A process that works for this one. The two share a file, and talk through its standard input and
//! output.
//!
//! It never outlives this process, even in an endless loop.

use std::cell::RefCell;
use std::ffi::c_int;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

/// The descriptor under which the helper finds the shared file.
pub const SHARED_FILE: c_int = 3;

thread_local! {
    /// The helpers that this process started, and has not waited for.
    static RUNNING: RefCell<Vec<libc::pid_t>> = const { RefCell::new(Vec::new()) };
}

pub struct Helper {
    id: libc::pid_t,
    /// A socket, since writing to a pipe whose reader has died would end this process too.
    pub channel: UnixStream,
    pub shared: File,
    errors: File,
}

impl Helper {
    pub fn start(mut command: Command) -> io::Result<Self> {
        let (channel, other_end) = UnixStream::pair()?;
        let errors = file_in_memory()?;
        let shared = file_in_memory()?;
        let descriptor = shared.as_raw_fd();
        command.stdin(OwnedFd::from(other_end.try_clone()?));
        command.stdout(OwnedFd::from(other_end));
        command.stderr(errors.try_clone()?);
        // SAFETY: between `fork` and `exec` this only makes system calls.
        unsafe {
            command.pre_exec(move || {
                #[cfg(target_os = "linux")]
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                libc::setrlimit(
                    libc::RLIMIT_CORE,
                    &libc::rlimit {
                        rlim_cur: 0,
                        rlim_max: 0,
                    },
                );
                // `dup2` leaves a descriptor that already has this number to be closed by `exec`.
                if libc::dup2(descriptor, SHARED_FILE) < 0
                    || libc::fcntl(SHARED_FILE, libc::F_SETFD, 0) < 0
                {
                    return Err(io::Error::last_os_error());
                }
                Ok(())
            })
        };
        let id = command.spawn()?.id() as libc::pid_t;
        RUNNING.with_borrow_mut(|running| running.push(id));
        Ok(Self {
            id,
            channel,
            shared,
            errors,
        })
    }

    /// False in a worker for the helpers of its parent, which it must leave alone.
    pub fn is_ours(&self) -> bool {
        RUNNING
            .try_with(|running| running.borrow().contains(&self.id))
            .unwrap_or(false)
    }

    pub fn has_output_within(&self, wait: Duration) -> bool {
        let mut request = libc::pollfd {
            fd: self.channel.as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        // SAFETY: there is one request.
        unsafe { libc::poll(&mut request, 1, wait.as_millis() as c_int) > 0 }
    }

    /// Sends the signal of a timer that has run out.
    pub fn interrupt(&self) {
        if self.is_ours() {
            // SAFETY: the process is a child that has not been waited for, so the number is still
            // its own.
            unsafe { libc::kill(self.id, libc::SIGVTALRM) };
        }
    }

    pub fn processor_time(&self) -> io::Result<Duration> {
        cfg_select! {
            target_os = "linux" => {
                let mut clock = 0;
                // SAFETY: there is room for the answer.
                match unsafe { libc::clock_getcpuclockid(self.id, &mut clock) } {
                    0 => super::meters::read_clock(clock),
                    error => Err(io::Error::from_raw_os_error(error)),
                }
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// The last line that it wrote to standard error.
    pub fn last_words(&mut self) -> String {
        let mut text = String::new();
        _ = self
            .errors
            .rewind()
            .and_then(|()| self.errors.read_to_string(&mut text));
        text.lines()
            .next_back()
            .unwrap_or("it gave no reason")
            .to_owned()
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        if self.is_ours() {
            RUNNING.with_borrow_mut(|running| running.retain(|&id| id != self.id));
            end(self.id);
        }
    }
}

/// For a worker that has just been forked.
pub(super) fn disown_all() {
    RUNNING.take();
}

/// For a process that is about to exit.
pub fn end_all() {
    RUNNING.take().into_iter().for_each(end);
}

fn end(id: libc::pid_t) {
    // SAFETY: the process is a child that has not been waited for, so the number is still its own.
    unsafe {
        libc::kill(id, libc::SIGKILL);
        libc::waitpid(id, std::ptr::null_mut(), 0);
    }
}

fn file_in_memory() -> io::Result<File> {
    cfg_select! {
        target_os = "linux" => {
            // SAFETY: the name ends in a zero.
            match unsafe { libc::memfd_create(c"gatelift".as_ptr(), libc::MFD_CLOEXEC) } {
                ..0 => Err(io::Error::last_os_error()),
                // SAFETY: the descriptor is new, so nothing else owns it.
                descriptor => Ok(unsafe { std::os::fd::FromRawFd::from_raw_fd(descriptor) }),
            }
        }
        _ => tempfile::tempfile(),
    }
}
