//! The commands on HyperLogLogs, which are strings in Redis's format, byte for byte.

mod dense;
mod estimate;
mod sketch;
mod sparse;
#[cfg(test)]
mod tests;

use slotmesh_core::command::Cmd;
use slotmesh_store::Text;

use self::estimate::{Registers, estimate};
use self::sketch::{Encoding, Sketch, SketchMut};
use crate::handlers::Family;
use crate::{Args, CommandResult, Context, Edit, Error, Event};

pub(crate) const HANDLERS: Family = &[
    (Cmd::Pfadd, pfadd),
    (Cmd::Pfcount, pfcount),
    (Cmd::Pfdebug, pfdebug),
    (Cmd::Pfmerge, pfmerge),
    (Cmd::Pfselftest, pfselftest),
];

const PFADD: Event = Event::string("pfadd");

/// Edits the sketch at `key`, which starts empty if there is none. `edit` says if it changed it.
fn write(
    cx: &mut Context,
    key: &[u8],
    edit: impl FnOnce(&mut SketchMut) -> bool,
) -> CommandResult<bool> {
    let is_new = cx.db.peek::<Text>(key)?.is_none();
    cx.db.write(key, PFADD, |text: &mut Text| {
        if is_new {
            *text = sketch::empty().into();
        }
        let mut sketch = SketchMut::new(text.bytes_mut(), cx.packing.sparse_hyperloglog_bytes)?;
        let changed = edit(&mut sketch) || is_new;
        if changed {
            sketch.forget_count();
        }
        Ok(Edit::changed_if(changed, changed))
    })
}

fn pfadd(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, elements) = (args.key()?, args.rest());
    let (is_new, mut added) = (cx.db.find(key).is_none(), 0);
    let changed = write(cx, key, |sketch| {
        added = elements.iter().filter(|it| sketch.add(it)).count();
        added > 0
    })?;
    cx.db.count_changed(usize::from(is_new) + added);
    cx.reply.integer(changed.into());
    Ok(())
}

/// The union of the sketches at the remaining arguments, and whether any of them is dense.
fn union(cx: &Context, args: &mut Args) -> CommandResult<(Box<Registers>, bool)> {
    let (mut registers, mut has_dense) = (estimate::no_registers(), false);
    for key in args.rest().iter() {
        if let Some(sketch) = cx.db.read::<Text>(key)?.map(Sketch::new).transpose()? {
            sketch.merge_into(&mut registers)?;
            has_dense |= sketch.encoding() == Encoding::Dense;
        }
    }
    Ok((registers, has_dense))
}

fn pfcount(cx: &mut Context, args: &mut Args) -> CommandResult {
    let count = match args.len() {
        1 => count_and_cache(cx, args.key()?)?,
        _ => estimate(&union(cx, args)?.0),
    };
    cx.reply.integer(count);
    Ok(())
}

fn count_and_cache(cx: &mut Context, key: &[u8]) -> CommandResult<i64> {
    let Some(sketch) = cx.db.read::<Text>(key)?.map(Sketch::new).transpose()? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = estimate(&*sketch.registers()?);
    if !cx.db.is_frozen() {
        cx.db.update(key, Event::SILENT, |text: &mut Text| {
            sketch::cache_count(text.bytes_mut(), count);
            Ok(Edit::Changed(()))
        })?;
    }
    Ok(count)
}

fn pfmerge(cx: &mut Context, args: &mut Args) -> CommandResult {
    let destination = args.peek().ok_or(Error::SYNTAX)?;
    let (registers, has_dense) = union(cx, args)?;
    write(cx, destination, |sketch| {
        if has_dense {
            sketch.make_dense();
        }
        for (index, value) in registers.iter().enumerate().filter(|(_, value)| **value > 0) {
            sketch.raise(index, *value);
        }
        true
    })?;
    cx.reply.ok();
    Ok(())
}

fn pfdebug(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (subcommand, key) = (args.keyword().ok_or(Error::SYNTAX)?, args.key()?);
    let missing = Error::new("ERR The specified key does not exist");
    let sketch = Sketch::new(cx.db.peek::<Text>(key)?.ok_or(missing)?)?;
    let is_sparse = sketch.encoding() == Encoding::Sparse;
    match subcommand.upper() {
        b"ENCODING" => cx.reply.status(if is_sparse { "sparse" } else { "dense" }),
        b"DECODE" if is_sparse => cx.reply.bulk(sparse::describe(sketch.body())),
        b"DECODE" => return Err(Error::new("ERR HLL encoding is not sparse")),
        b"GETREG" => {
            cx.reply.array(estimate::REGISTER_COUNT);
            sketch.registers()?.iter().for_each(|value| cx.reply.integer((*value).into()));
            make_dense(cx, key)?;
        }
        b"TODENSE" => {
            cx.reply.integer(is_sparse.into());
            make_dense(cx, key)?;
        }
        _ => {
            let start = b"ERR Unknown PFDEBUG subcommand '";
            return Err(Error::joined(&[start, subcommand.original(), b"'"]));
        }
    }
    Ok(())
}

fn make_dense(cx: &mut Context, key: &[u8]) -> CommandResult {
    let edit = |text: &mut Text| {
        Ok(Edit::changed_if(SketchMut::new(text.bytes_mut(), 0)?.make_dense(), ()))
    };
    cx.db.update(key, Event::SILENT, edit).map(drop)
}

/// Checks that both encodings hold the same registers, and that estimates are near the truth.
fn pfselftest(cx: &mut Context, _: &mut Args) -> CommandResult {
    const ELEMENTS: u64 = 100_000;
    /// Six standard errors.
    const TOLERANCE: f64 = 6.0 * 1.04 / 128.0;
    let (seed, mut sparse, mut dense) = (cx.rng.u64(..), sketch::empty(), sketch::empty());
    let mut sketches = [
        SketchMut::new(&mut sparse, cx.packing.sparse_hyperloglog_bytes)?,
        SketchMut::new(&mut dense, 0)?,
    ];
    let mut checkpoint = 1;
    for added in 1..=ELEMENTS {
        for sketch in &mut sketches {
            sketch.add(&(added ^ seed).to_le_bytes());
        }
        if added < checkpoint {
            continue;
        }
        checkpoint *= 10;
        let registers = sketches[0].view().registers()?;
        if registers != sketches[1].view().registers()? {
            return Err(Error::new("ERR TESTFAILED dense/sparse disagree"));
        }
        let error = estimate(&registers).abs_diff(added as i64);
        if error as f64 > (TOLERANCE * added as f64).ceil() + 1.0 {
            return Err(Error::text(format!(
                "ERR TESTFAILED Too big error. card:{added} abserr:{error}"
            )));
        }
    }
    cx.reply.ok();
    Ok(())
}
