//! Runs jobs in child processes, so that a crash or a hang fails one job alone.
//!
//! The children are forked and share all that the parent has set up. So the parent must have one
//! thread.

use std::io::{self, PipeReader, Read, Write};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::helper;
use crate::{panics, threads};

pub struct Workers {
    pub processes: usize,
    /// How long one job may take.
    pub time_limit: Duration,
}

struct Child<J> {
    job: J,
    id: libc::pid_t,
    pipe: PipeReader,
    received: Vec<u8>,
    deadline: Instant,
}

/// The result of `work` in a process of its own, or why it has none.
pub fn isolate<T: Serialize + DeserializeOwned>(
    time_limit: Duration,
    work: impl Fn() -> T,
) -> Result<Result<T, String>> {
    let mut outcome = None;
    let finish = |(), result| {
        outcome = Some(result);
        true
    };
    Workers {
        processes: 1,
        time_limit,
    }
    .run([()], |()| work(), finish)?;
    Ok(outcome.expect("every job is finished"))
}

impl Workers {
    /// Calls `finish` in the parent as each job ends, with its result or why it has none, for as
    /// long as that returns true.
    pub fn run<J, T: Serialize + DeserializeOwned>(
        &self,
        jobs: impl IntoIterator<Item = J>,
        work: impl Fn(&J) -> T,
        mut finish: impl FnMut(J, Result<T, String>) -> bool,
    ) -> Result<()> {
        let (mut jobs, mut children) = (jobs.into_iter().fuse(), Vec::new());
        loop {
            for job in jobs.by_ref().take(self.processes - children.len()) {
                children.push(self.start(job, &work).context("cannot start a process")?);
            }
            let Some(deadline) = children.iter().map(|child| child.deadline).min() else {
                return Ok(());
            };
            let mut requests: Vec<_> = children
                .iter()
                .map(|child| libc::pollfd {
                    fd: child.pipe.as_raw_fd(),
                    events: libc::POLLIN,
                    revents: 0,
                })
                .collect();
            let wait = deadline
                .saturating_duration_since(Instant::now())
                .as_millis()
                .min(60_000)
                + 1;
            // SAFETY: the length is that of the array.
            unsafe { libc::poll(requests.as_mut_ptr(), requests.len() as _, wait as _) };
            for (index, request) in requests.iter().enumerate().rev() {
                let has_ended = request.revents != 0 && !children[index].receive();
                if has_ended || children[index].deadline <= Instant::now() {
                    let child = children.remove(index);
                    let result = child.reap(has_ended, self.time_limit);
                    if !finish(child.job, result) {
                        children
                            .iter()
                            .for_each(|child| _ = child.reap::<T>(false, self.time_limit));
                        return Ok(());
                    }
                }
            }
        }
    }

    fn start<J, T: Serialize>(&self, job: J, work: &impl Fn(&J) -> T) -> io::Result<Child<J>> {
        let (pipe, mut writer) = io::pipe()?;
        io::stdout().flush()?;
        // SAFETY: this process has one thread, so the child finds no lock held.
        match unsafe { libc::fork() } {
            ..0 => Err(io::Error::last_os_error()),
            0 => {
                drop(pipe);
                // SAFETY: this only asks for a signal, which ends a child whose parent is no longer
                // there to.
                unsafe {
                    libc::alarm(
                        self.time_limit
                            .as_secs()
                            .saturating_add(5)
                            .try_into()
                            .unwrap_or(0),
                    )
                };
                threads::use_threads(1);
                helper::disown_all();
                let result =
                    panics::catch(|| work(&job)).map_err(|panic| format!("panicked: {panic}"));
                helper::end_all();
                let is_sent = serde_json::to_vec(&result)
                    .is_ok_and(|message| writer.write_all(&message).is_ok());
                // SAFETY: the child must not run the parent's destructors or exit handlers.
                unsafe { libc::_exit((!is_sent).into()) }
            }
            id => Ok(Child {
                job,
                id,
                pipe,
                received: Vec::new(),
                deadline: Instant::now() + self.time_limit,
            }),
        }
    }
}

impl<J> Child<J> {
    /// Returns whether there may be more.
    fn receive(&mut self) -> bool {
        let mut buffer = [0; 1 << 16];
        let count = self.pipe.read(&mut buffer).unwrap_or(0);
        self.received.extend(&buffer[..count]);
        count != 0
    }

    fn reap<T: DeserializeOwned>(
        &self,
        has_ended: bool,
        time_limit: Duration,
    ) -> Result<T, String> {
        let mut status = 0;
        // SAFETY: the process is a child that has not been waited for, so the number is still its
        // own.
        unsafe {
            if !has_ended {
                libc::kill(self.id, libc::SIGKILL);
            }
            libc::waitpid(self.id, &mut status, 0);
        }
        match serde_json::from_slice(&self.received) {
            Ok(result) => result,
            Err(_) if !has_ended => Err(format!(
                "did not end within {} seconds",
                time_limit.as_secs()
            )),
            Err(_) if libc::WIFSIGNALED(status) => {
                Err(format!("crashed: {}", signal_name(libc::WTERMSIG(status))))
            }
            Err(_) => Err(format!("exited with status {}", libc::WEXITSTATUS(status))),
        }
    }
}

pub fn signal_name(number: libc::c_int) -> String {
    match number {
        libc::SIGSEGV | libc::SIGBUS => "a fault in memory".to_owned(),
        libc::SIGILL => "an illegal instruction".to_owned(),
        libc::SIGFPE => "an arithmetic fault".to_owned(),
        libc::SIGTRAP => "a breakpoint".to_owned(),
        libc::SIGABRT => "an abort".to_owned(),
        _ => format!("signal {number}"),
    }
}
