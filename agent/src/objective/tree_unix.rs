//! A command and all that it starts, as a process group.

use std::fs::File;
use std::io::{self, PipeReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process_group, test_kill_process_group, waitid,
};

use super::process::Limits;

/// Reads a group's number, and ends that group once its input closes, as it does when the agent
/// dies. Its argument is the grace period in tenths of a second. Where nothing reaps orphans they
/// stay in the group, so it asks `ps` whether any member still runs. On Linux it holds the leader's
/// output open, as it does the errors everywhere.
const WATCHDOG: &str = r#"
trap '' HUP INT PIPE TERM
read -r group || exit
read -r _
command exec 3< "/proc/$group/fd/1"
kill -s TERM -- "-$group"; kill -s CONT -- "-$group"
left=$1
while [ "$left" -gt 0 ] && kill -s 0 -- "-$group"; do
    all=$(ps -A -o pgid= -o stat=) && ! echo "$all" | grep -q "^ *$group  *[^Z ]" && exit
    sleep 0.1; left=$((left - 1))
done
kill -s KILL -- "-$group"
"#;

pub(super) struct Tree {
    leader: Pid,
    /// `None` on a system with no shell.
    _watchdog: Option<Watchdog>,
}

struct Watchdog(Child);

impl Tree {
    /// The watchdog keeps the lock open, and so held. It keeps `errors` open too, or a command that
    /// outlives the agent would die of SIGPIPE as it cleans up.
    pub fn spawn(
        mut command: Command,
        limits: &Limits,
        errors: &PipeReader,
    ) -> io::Result<(Child, Self)> {
        let held = limits.lock.map(File::try_clone).transpose()?.map_or(Stdio::null(), Stdio::from);
        let tenths = (limits.grace.as_millis() / 100).min(u32::MAX.into()).to_string();
        let mut watchdog = Command::new("sh");
        watchdog.args(["-c", WATCHDOG, "cokg-watchdog", &tenths]).process_group(0);
        let watchdog =
            watchdog.stdin(Stdio::piped()).stdout(held).stderr(errors.try_clone()?).spawn();
        let mut watchdog = watchdog.ok().map(Watchdog);
        let child = command.process_group(0).spawn()?;
        if let Some(input) = watchdog.as_mut().and_then(|watchdog| watchdog.0.stdin.as_mut()) {
            let _ = input.write_all(format!("{}\n", child.id()).as_bytes());
        }
        let leader = Pid::from_child(&child);
        Ok((child, Self { leader, _watchdog: watchdog }))
    }

    /// A process that is suspended must go on to hear it.
    pub fn ask_to_end(&self) {
        for signal in [Signal::TERM, Signal::CONT] {
            let _ = kill_process_group(self.leader, signal);
        }
    }

    pub fn kill(&self) {
        let _ = kill_process_group(self.leader, Signal::KILL);
    }

    /// For once the leader has been waited for. As a container's first process, the agent inherits
    /// the other members, and must reap them.
    pub fn is_gone(&self) -> bool {
        let ended = WaitIdOptions::EXITED | WaitIdOptions::NOHANG;
        while let Ok(Some(_)) = waitid(WaitId::Pgid(Some(self.leader)), ended) {}
        test_kill_process_group(self.leader).is_err()
    }

    /// A group that is not the terminal's is suspended, whole, when a member uses the terminal.
    pub fn waits_for_terminal(&self) -> bool {
        let options = WaitIdOptions::STOPPED | WaitIdOptions::NOHANG;
        let status = waitid(WaitId::Pid(self.leader), options).ok().flatten();
        let signal = status.and_then(|status| status.stopping_signal());
        [Signal::TTIN, Signal::TTOU].iter().any(|terminal| signal == Some(terminal.as_raw()))
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
