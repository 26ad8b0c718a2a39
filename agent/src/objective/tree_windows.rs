//! A command and all that it starts, as a job object. Windows ends a job when its handle closes,
//! however the agent ends, and has no signal that asks a process to end.

use std::cell::Cell;
use std::io::{self, PipeReader};
use std::os::windows::io::AsRawHandle;
use std::process::{Child, Command};

use win32job::{ExtendedLimitInfo, Job};

use super::process::Limits;

pub(super) struct Tree(Cell<Option<Job>>);

impl Tree {
    pub fn spawn(mut command: Command, _: &Limits, _: &PipeReader) -> io::Result<(Child, Self)> {
        let job = Job::create_with_limit_info(ExtendedLimitInfo::new().limit_kill_on_job_close())?;
        let mut child = command.spawn()?;
        // A quick command may have ended already, and cannot then be assigned.
        if let Err(error) = job.assign_process(child.as_raw_handle() as isize)
            && child.try_wait()?.is_none()
        {
            let _ = child.kill();
            return Err(error.into());
        }
        Ok((child, Self(Cell::new(Some(job)))))
    }

    pub fn ask_to_end(&self) {
        self.kill();
    }

    pub fn kill(&self) {
        drop(self.0.take());
    }

    pub fn is_gone(&self) -> bool {
        true
    }

    /// A command shares the agent's console.
    pub fn waits_for_terminal(&self) -> bool {
        false
    }
}
