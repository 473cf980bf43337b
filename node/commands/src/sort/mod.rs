//! `SORT` and `SORT_RO`.

mod pattern;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::ops::Range;

use slotmesh_core::command::Cmd;
use slotmesh_core::number::parse_f64;
use slotmesh_store::{End, List, Member, Typed, ValueRef};

use crate::collections::{replicate_in_batches, store};
use crate::context::add_within;
use crate::handlers::Family;
use crate::sorted_sets::parse_c_double;
use crate::{Args, CommandResult, Context, Db, Error, Event};
use pattern::Pattern;

pub(crate) const HANDLERS: Family = &[
    (Cmd::Sort, |cx, args| sort(cx, args, true)),
    (Cmd::SortRo, |cx, args| sort(cx, args, false)),
];

#[derive(Default)]
struct Options<'a> {
    by: Option<Pattern<'a>>,
    /// Set by a `BY` pattern that is the same for every item.
    keeps_order: bool,
    gets: Vec<Pattern<'a>>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_alphabetic: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(args: &mut Args<'a>, may_store: bool) -> CommandResult<Self> {
        let mut options = Options::default();
        while let Some(option) = args.keyword() {
            match option.upper() {
                b"ASC" => options.is_descending = false,
                b"DESC" => options.is_descending = true,
                b"ALPHA" => options.is_alphabetic = true,
                b"LIMIT" if args.len() >= 2 => {
                    options.limit = Some((args.integer()?, args.integer()?))
                }
                b"STORE" if may_store => options.destination = Some(args.key()?),
                b"BY" => {
                    let pattern = Pattern::parse(args.bytes()?);
                    options.keeps_order |= !pattern.names_keys();
                    options.by = Some(pattern);
                }
                b"GET" => options.gets.push(Pattern::parse(args.bytes()?)),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// The places in the sorted order that `LIMIT` keeps.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..start + usize::try_from(count).unwrap_or(usize::MAX).min(len - start)
    }
}

fn sort(cx: &mut Context, args: &mut Args, may_store: bool) -> CommandResult {
    let (key, options) = (args.key()?, Options::parse(args, may_store)?);
    let items = match cx.db.glance(key) {
        Some(entry) => select(&cx.db, entry.value(), &options)?,
        None => Vec::new(),
    };
    let gets = if options.gets.is_empty() { &[Pattern::Item][..] } else { &options.gets };
    let db = &cx.db;
    let values = items.iter().flat_map(|&item| gets.iter().map(move |get| get.look_up(db, item)));
    let Some(destination) = options.destination else {
        cx.reply.array(items.len() * gets.len());
        // The items alone are no more than the collection holds.
        let mut budget = if options.gets.is_empty() { Default::default() } else { cx.budget };
        return values.into_iter().try_for_each(|value| add_within(&mut budget, cx.reply, value));
    };
    let mut list = List::default();
    values.for_each(|value| list.push_back(value.as_deref().unwrap_or_default(), cx.packing));
    let changes = !list.is_spent() || cx.db.find(destination).is_some();
    store(cx, destination, (list.clone(), list.view().len()), Event::list("sortstore"));
    // The result is replicated, since another server may order ties otherwise, lack the keys that
    // the patterns name, or refuse a weight.
    if changes {
        cx.db.count_changed(list.view().len().max(1));
        cx.db.replicate_as(&[b"DEL", destination]);
        replicate_in_batches(&mut cx.db, b"RPUSH", destination, list.view().iter());
    }
    Ok(())
}

/// The items within the limit, in order.
fn select<'a>(
    db: &'a Db,
    value: ValueRef<'a>,
    options: &Options,
) -> CommandResult<Vec<Member<'a>>> {
    let from = if options.is_descending { End::Back } else { End::Front };
    let unsorted_window = |len| match (options.window(len), from) {
        (window, End::Front) => window,
        (window, End::Back) => len - window.end..len - window.start,
    };
    match (value, options.keeps_order) {
        (ValueRef::List(list), true) => {
            Ok(list.range(unsorted_window(list.len()), from).map(Member::from).collect())
        }
        (ValueRef::SortedSet(set), true) => {
            Ok(set.range(unsorted_window(set.len()), from).map(|entry| entry.0.into()).collect())
        }
        // A set has no order of its own, so what is stored is put in one.
        (ValueRef::Set(set), true) if options.destination.is_some() => {
            let Options { limit, is_descending, .. } = *options;
            let plain = Options { limit, is_descending, is_alphabetic: true, ..Options::default() };
            order(db, set.iter(), &plain)
        }
        (ValueRef::Set(set), true) => {
            let window = options.window(set.len());
            Ok(set.iter().take(window.end).skip(window.start).collect())
        }
        (ValueRef::List(list), false) => order(db, list.iter().map(Member::from), options),
        (ValueRef::SortedSet(set), false) => {
            order(db, set.iter().map(|entry| entry.0.into()), options)
        }
        (ValueRef::Set(set), false) => order(db, set.iter(), options),
        _ => Err(Error::WRONG_TYPE),
    }
}

/// An item, with what it is sorted by.
struct Weighed<'a> {
    number: f64,
    /// The weight in an alphabetic sort; the item itself, to settle ties, in a numeric one.
    text: Option<Member<'a>>,
    arrival: usize,
    item: Member<'a>,
}

fn order<'a>(
    db: &'a Db,
    items: impl Iterator<Item = Member<'a>>,
    options: &Options,
) -> CommandResult<Vec<Member<'a>>> {
    let weigh = |(arrival, item)| {
        let weight = options.by.unwrap_or(Pattern::Item).look_up(db, item);
        if options.is_alphabetic {
            return Ok(Weighed { number: 0.0, text: weight, arrival, item });
        }
        let number = weight.map_or(Some(0.0), |weight| parse_weight(&weight));
        let number =
            number.ok_or(Error::new("ERR One or more scores can't be converted into double"))?;
        Ok(Weighed { number, text: Some(item), arrival, item })
    };
    let mut all = items.enumerate().map(weigh).collect::<CommandResult<Vec<_>>>()?;
    let compare = |a: &Weighed, b: &Weighed| {
        let order =
            (a.number, &a.text).partial_cmp(&(b.number, &b.text)).unwrap_or(Ordering::Equal);
        if options.is_descending { order.reverse() } else { order }.then(a.arrival.cmp(&b.arrival))
    };
    let window = options.window(all.len());
    if window.end < all.len() {
        all.select_nth_unstable_by(window.end, compare);
        all.truncate(window.end);
    }
    all.sort_unstable_by(compare);
    Ok(all[window].iter().map(|weighed| weighed.item).collect())
}

/// Refuses what `strtod` calls out of range: an overflow, or a number too small to be normal.
fn parse_weight(text: &[u8]) -> Option<f64> {
    let weight = parse_c_double(text)?;
    let digits = text.split(|&byte| byte == 0).next().unwrap_or_default().trim_ascii_start();
    let is_in_range = weight.is_normal()
        || digits.is_empty()
        || (parse_f64(digits).is_some() && !weight.is_subnormal());
    is_in_range.then_some(weight)
}
