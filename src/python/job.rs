//! Long work, done off Python's thread, which meanwhile answers the work's calls and looks out for Ctrl-C.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use dtil::bridge::Channel;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::raise;

const POLL: Duration = Duration::from_millis(50);

/// A line of JSON for Python, and the way back for its reply. `None` says that the work is over.
type Message = Option<(String, Sender<String>)>;

/// The work's way to Python's thread.
#[derive(Clone)]
pub struct Link {
    messages: Sender<Message>,
    pub interrupt: Arc<AtomicBool>,
}

impl Link {
    pub fn ask(&self, line: String) -> Option<String> {
        let (reply, replies) = mpsc::channel();
        self.messages.send(Some((line, reply))).ok()?;
        replies.recv().ok()
    }
}

/// The way to a live world. Python answers each call as it is sent.
pub struct LiveChannel {
    link: Link,
    reply: Option<String>,
}

impl From<Link> for LiveChannel {
    fn from(link: Link) -> Self {
        Self { link, reply: None }
    }
}

impl Channel for LiveChannel {
    fn send(&mut self, line: String) -> dtil::Result<()> {
        self.reply = self.link.ask(line);
        Ok(())
    }

    fn receive(&mut self, _: &str, _: Duration) -> dtil::Result<String> {
        self.reply.take().ok_or_else(|| dtil::Error::environment("Python was interrupted"))
    }
}

#[derive(Default)]
pub struct Job {
    /// Turns the work's lines into replies.
    pub host: Option<Py<PyAny>>,
    /// One for each core, if this is 0.
    pub threads: usize,
    /// Whether the work saves when it is interrupted, and is worth waiting for. Otherwise it ends in the background.
    pub saves: bool,
}

impl Job {
    pub fn run<T: Send + 'static>(
        self,
        py: Python<'_>,
        work: impl FnOnce(Link) -> dtil::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        // A pool of its own, since a forked process has lost the threads of a shared one.
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(self.threads)
            .build()
            .map_err(|cause| PyRuntimeError::new_err(cause.to_string()))?;
        let ((messages, mut inbox), interrupt) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
        let link = Link { messages: messages.clone(), interrupt: interrupt.clone() };
        let worker = std::thread::spawn(move || {
            let result = pool.install(|| work(link));
            drop(messages.send(None));
            result
        });
        if let Err(stop) = self.serve(py, &mut inbox) {
            interrupt.store(true, Ordering::Relaxed);
            if self.saves {
                self.serve(py, &mut inbox)?;
            }
            return Err(stop);
        }
        py.detach(|| worker.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(raise)
    }

    fn serve(&self, py: Python<'_>, inbox: &mut Receiver<Message>) -> PyResult<()> {
        loop {
            let waiting = &mut *inbox;
            match (py.detach(move || waiting.recv_timeout(POLL)), &self.host) {
                (Ok(None) | Err(RecvTimeoutError::Disconnected), _) => return Ok(()),
                (Ok(Some((line, reply))), Some(host)) => {
                    drop(reply.send(host.bind(py).call1((line,))?.extract()?))
                }
                _ => {}
            }
            py.check_signals()?;
        }
    }
}
