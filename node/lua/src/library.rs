//! Function libraries. Each has interpreters of its own, so that nothing one library does, and no
//! kill, disturbs another.

use std::rc::Rc;
use std::time::Duration;

use crate::run::{Input, Pool, Run};
use crate::session::Code;
use crate::{Error, Flags, flags, jobs};

/// What `redis.register_function` was told.
#[derive(Clone)]
pub(crate) struct Declaration {
    pub(crate) name: String,
    pub(crate) description: Option<Vec<u8>>,
    pub(crate) flags: Flags,
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Function {
    declaration: Rc<Declaration>,
    code: Rc<Code>,
    pool: Rc<Pool>,
}

impl Function {
    pub fn name(&self) -> &str {
        &self.declaration.name
    }

    pub fn description(&self) -> Option<&[u8]> {
        self.declaration.description.as_deref()
    }

    pub fn flags(&self) -> Flags {
        self.declaration.flags
    }

    pub fn start(&self, input: Input) -> Result<Run, Error> {
        Run::start(&self.pool, jobs::run_function, &self.code, self.name().as_bytes(), input)
    }
}

#[derive(Clone)]
pub struct Library {
    name: String,
    functions: Vec<Function>,
    code: Rc<Code>,
    pool: Rc<Pool>,
}

impl Library {
    /// The name in the code's `#!` line, without running anything.
    pub fn name_in(code: &[u8]) -> Result<String, Error> {
        flags::library_name(code)
    }

    /// Runs the library's code, which registers its functions.
    pub fn load(
        code: &[u8],
        memory_limit_bytes: usize,
        timeout: Option<Duration>,
    ) -> Result<Library, Error> {
        let name = Library::name_in(code)?;
        let code = Rc::new(Code { id: 0, chunk_name: "@user_function", text: code.into() });
        let pool = Rc::default();
        let run = Run::complete(&pool, jobs::load_library, &code, memory_limit_bytes, timeout)?
            .ok_or_else(|| Error::new("Error registering functions: ERR FUNCTION LOAD timeout"))?;
        let declarations = run.session().declarations.borrow().clone();
        if declarations.is_empty() {
            return Err(Error::new("No functions registered"));
        }
        let functions = declarations
            .into_iter()
            .map(Rc::new)
            .map(|declaration| Function { declaration, code: code.clone(), pool: pool.clone() })
            .collect();
        Ok(Library { name, functions, code, pool })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn code(&self) -> &[u8] {
        &self.code.text
    }

    pub fn functions(&self) -> &[Function] {
        &self.functions
    }

    /// Memory held by its idle interpreters.
    pub fn memory_bytes(&self) -> usize {
        self.pool.memory_bytes()
    }
}
