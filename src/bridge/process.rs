//! The Python child process: calls with a time limit, and a shutdown that also ends its children.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::Channel;
use crate::error::{Error, Result};

const WORKER: &str = include_str!("dtil_worker.py");
const POLL: Duration = Duration::from_millis(20);
/// How long the world gets to close itself. `dtil_worker.py` has the same limit.
const GRACE: Duration = Duration::from_secs(60);

pub(super) struct Process {
    child: Child,
    replies: Receiver<String>,
    stopped: bool,
}

impl Process {
    pub fn start(python: &Path) -> Result<Self> {
        let mut command = Command::new(python);
        command.args(["-u", "-c", WORKER]).stdin(Stdio::piped()).stdout(Stdio::piped());
        // The order of a set of names would otherwise change from run to run.
        command.env("PYTHONHASHSEED", std::env::var_os("PYTHONHASHSEED").unwrap_or_else(|| "0".into()));
        // In its own process group, the child does not get Ctrl-C, and can be killed together with its children.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let cannot_start = |cause| {
            Error::environment(format!(
                "cannot start Python as `{}`: {cause}; give the path of an interpreter",
                python.display()
            ))
        };
        let mut child = command.spawn().map_err(cannot_start)?;
        let (sender, replies) = mpsc::channel();
        if let Some(out) = child.stdout.take() {
            // Start-up hooks can print before the worker has taken the pipe.
            let is_reply = |line: &String| line.starts_with("{\"Ok\"") || line.starts_with("{\"Err\"");
            let lines = BufReader::new(out)
                .split(b'\n')
                .map_while(Result::ok)
                .map(|line| String::from_utf8_lossy(&line).into_owned());
            std::thread::spawn(move || lines.filter(is_reply).try_for_each(|line| sender.send(line)));
        }
        Ok(Self { child, replies, stopped: false })
    }

    fn stop(&mut self, grace: Duration) {
        if std::mem::replace(&mut self.stopped, true) {
            return;
        }
        // The worker closes the world when its input ends.
        drop(self.child.stdin.take());
        let deadline = Instant::now() + grace;
        while Instant::now() < deadline && matches!(self.child.try_wait(), Ok(None)) {
            std::thread::sleep(POLL / 4);
        }
        #[cfg(unix)]
        let _ = rustix::process::kill_process_group(
            rustix::process::Pid::from_child(&self.child),
            rustix::process::Signal::KILL,
        );
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

impl Channel for Process {
    fn send(&mut self, line: String) -> Result<()> {
        let calls = self
            .child
            .stdin
            .as_mut()
            .ok_or_else(|| Error::environment("the Python process has already stopped"))?;
        // A failed write means that the process has died. `receive` reports that, with its exit status.
        drop(calls.write_all((line + "\n").as_bytes()));
        Ok(())
    }

    fn receive(&mut self, name: &str, limit: Duration) -> Result<String> {
        let started = Instant::now();
        let failure = loop {
            match self.replies.recv_timeout(POLL) {
                Ok(reply) => return Ok(reply),
                Err(RecvTimeoutError::Disconnected) => std::thread::sleep(POLL),
                Err(RecvTimeoutError::Timeout) => {}
            }
            if let Ok(Some(status)) = self.child.try_wait() {
                break format!(
                    "the Python process died during `{name}` ({status}); anything it said is on standard error"
                );
            }
            if started.elapsed() > limit {
                break format!(
                    "Python timed out: `{name}` gave no answer in {limit:?}; if the world is only slow, raise the timeout"
                );
            }
        };
        self.stop(Duration::ZERO);
        Err(Error::Environment(failure))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop(GRACE);
    }
}
