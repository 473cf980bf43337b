//! What `slotmesh cluster` prints, as text or JSON, and how it exits.
//!
//! Results go to standard output; questions, progress and errors to standard error. A reader that
//! has gone away does not stop an operation.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use serde_json::{Map, Value};
use slotmesh_operations::Error;

/// Between two reports of progress: on a terminal, and in a log.
const REDRAW: Duration = Duration::from_millis(100);
const REPEAT: Duration = Duration::from_secs(1);
const ERASE_LINE: &str = "\r\x1b[K";
/// A longer line could wrap, and would not be erased.
const LINE_CHARS: usize = 76;

pub(super) enum Outcome {
    Done,
    Planned,
    Unhealthy,
    Declined,
}

pub(super) struct Console {
    /// With `--json`, the object that is printed at the end.
    result: Option<Map<String, Value>>,
    /// The plan in words, which a question needs even with `--json`.
    unsaid: String,
    meter: Meter,
}

impl Console {
    pub(super) fn new(is_json: bool) -> Self {
        let redraws = !is_json && io::stderr().is_terminal();
        let meter = Meter { is_json, redraws, last: Arc::default() };
        Console { result: is_json.then(Map::new), unsaid: String::new(), meter }
    }

    pub(super) fn meter(&self) -> Meter {
        self.meter.clone()
    }

    pub(super) fn say(&mut self, text: &str) {
        if self.result.is_some() {
            text.clone_into(&mut self.unsaid);
        } else {
            self.meter.erase();
            let _ = writeln!(io::stdout(), "{text}");
        }
    }

    /// Adds the fields of an object to the JSON result.
    pub(super) fn record(&mut self, fields: Value) {
        if let (Some(result), Value::Object(fields)) = (&mut self.result, fields) {
            result.extend(fields);
        }
    }

    pub(super) fn ask(&self, question: &str) -> bool {
        let _ = write!(io::stderr(), "{}\n{question} [y/N] ", self.unsaid);
        let answer = io::stdin().lines().next().and_then(Result::ok).unwrap_or_default();
        matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes")
    }

    pub(super) fn finish(self, outcome: Result<Outcome, Error>) -> ExitCode {
        let (word, code, error) = match outcome {
            Ok(Outcome::Done) => ("done", 0, None),
            Ok(Outcome::Planned) => ("planned", 0, None),
            Ok(Outcome::Unhealthy) => ("problems", 4, None),
            Ok(Outcome::Declined) => {
                ("declined", 5, Some("nothing was changed; --yes skips the question".into()))
            }
            Err(error @ Error::Refused(_)) => ("refused", 3, Some(error.to_string())),
            Err(error @ Error::Cancelled) => ("cancelled", 130, Some(error.to_string())),
            Err(error) => ("failed", 1, Some(error.to_string())),
        };
        self.meter.erase();
        if let Some(mut result) = self.result {
            result.extend([("outcome".into(), word.into()), ("error".into(), error.into())]);
            let _ = writeln!(io::stdout(), "{}", Value::Object(result));
        } else if let Some(error) = error {
            let _ = writeln!(io::stderr(), "slotmesh: {error}");
        }
        ExitCode::from(code)
    }
}

/// Prints each heading once, and under it a line of detail that changes.
#[derive(Clone)]
pub(super) struct Meter {
    is_json: bool,
    redraws: bool,
    /// The latest heading, and when something was last printed.
    last: Arc<Mutex<Option<(String, Instant)>>>,
}

impl Meter {
    pub(super) fn show(&self, heading: &str, detail: &str, json: impl FnOnce() -> Value) {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let since = last.as_ref().filter(|it| it.0 == heading).map(|it| it.1.elapsed());
        if since.is_some_and(|since| since < if self.redraws { REDRAW } else { REPEAT }) {
            return;
        }
        *last = Some((heading.into(), Instant::now()));
        self.erase();
        let _ = match since {
            _ if self.is_json => writeln!(io::stderr(), "{}", json()),
            None => writeln!(io::stderr(), "{heading}"),
            Some(_) if self.redraws => write!(io::stderr(), "  {detail:.LINE_CHARS$}"),
            Some(_) => writeln!(io::stderr(), "  {detail}"),
        };
    }

    /// A remark beside the progress, which JSON leaves out.
    pub(super) fn note(&self, text: &str) {
        if !self.is_json {
            self.erase();
            let _ = writeln!(io::stderr(), "{text}");
        }
    }

    fn erase(&self) {
        if self.redraws {
            let _ = write!(io::stderr(), "{ERASE_LINE}");
        }
    }
}

/// Such as `42%, about 1 min 5 s left: copying`.
pub(super) fn gauge(fraction: f64, remaining_ms: Option<u64>, doing: &str) -> String {
    let left = remaining_ms.map(|ms| match ms.div_ceil(1000) {
        seconds @ ..60 => format!(", about {seconds} s left"),
        seconds @ ..3600 => format!(", about {} min {} s left", seconds / 60, seconds % 60),
        seconds => format!(", about {} h {} min left", seconds / 3600, seconds / 60 % 60),
    });
    format!("{:.0}%{}: {doing}", (fraction * 100.0).floor(), left.unwrap_or_default())
}
