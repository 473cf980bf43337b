//! EVAL scripts: their digests, and the engine that compiles and starts them.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;
use std::time::Duration;

use crate::run::{Input, Pool, Run};
use crate::session::Code;
use crate::{Error, Flags, jobs};

/// Lua's compiler is quadratic on some source, and nobody can kill a script that has not begun.
const COMPILE_TIMEOUT: Duration = Duration::from_secs(5);

/// The SHA-1 of a script's body, as 40 lower-case hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(body: &[u8]) -> Sha {
        let digest = sha1_smol::Sha1::from(body).digest().bytes();
        Sha(std::array::from_fn(|index| {
            let shift = if index % 2 == 0 { 4 } else { 0 };
            b"0123456789abcdef"[usize::from(digest[index / 2] >> shift & 15)]
        }))
    }

    /// Any 40 bytes, in either case: those that are not hex simply name no script.
    pub fn parse(text: &[u8]) -> Option<Sha> {
        let mut digits: [u8; 40] = text.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Sha(digits))
    }

    pub fn as_bytes(&self) -> &[u8; 40] {
        &self.0
    }
}

impl fmt::Display for Sha {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

/// A script that is known to compile. Cheap to clone.
#[derive(Clone)]
pub struct Script {
    sha: Sha,
    flags: Option<Flags>,
    code: Rc<Code>,
    pool: Rc<Pool>,
}

impl Script {
    pub fn sha(&self) -> &Sha {
        &self.sha
    }

    /// `None` for a script without a `#!` line.
    pub fn flags(&self) -> Option<Flags> {
        self.flags
    }

    pub fn body(&self) -> &[u8] {
        &self.code.text
    }

    pub fn start(&self, input: Input) -> Result<Run, Error> {
        Run::start(&self.pool, jobs::run_script, &self.code, self.sha.as_bytes(), input)
    }
}

/// The interpreters that scripts share. They are freed with the engine and its last script.
#[derive(Default)]
pub struct Engine {
    pool: Rc<Pool>,
    last_id: Cell<u64>,
}

impl Engine {
    pub fn compile(&self, body: &[u8], memory_limit_bytes: usize) -> Result<Script, Error> {
        let flags = Flags::of_script(body)?;
        self.last_id.update(|id| id + 1);
        let code =
            Rc::new(Code { id: self.last_id.get(), chunk_name: "@user_script", text: body.into() });
        Run::complete(
            &self.pool,
            jobs::compile_script,
            &code,
            memory_limit_bytes,
            Some(COMPILE_TIMEOUT),
        )?
        .ok_or_else(|| Error::new("Error compiling script (new function): timeout"))?;
        Ok(Script { sha: Sha::of(body), flags, code, pool: self.pool.clone() })
    }

    /// Memory held by idle interpreters.
    pub fn memory_bytes(&self) -> usize {
        self.pool.memory_bytes()
    }
}
