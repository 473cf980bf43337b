//! `HRANDFIELD`, which must draw evenly from the live fields of a hash that may hold expired ones.

use slotmesh_core::resp::Reply;

use crate::collections::sample::{Population, Sample};
use crate::db::Fields;
use crate::{Args, CommandResult, Context};

/// A draw that may hit an expired field costs about as much as walking past this many fields.
const FIELDS_WALKED_PER_DRAW: usize = 4;

type Pair<'a> = (&'a [u8], &'a [u8]);

#[derive(Clone, Copy)]
struct Live<'a> {
    fields: Fields<'a>,
    expired: usize,
    method: Method,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    /// Draws among the stored fields, and again if one has expired.
    Retry,
    /// Every field has an expiry time, so the live ones are the last in the order of those times.
    ByExpiry,
    /// Lists the live fields, because so many are wanted that retries would cost more.
    Walk,
}

impl<'a> Live<'a> {
    fn new(fields: Fields<'a>, draws: usize) -> Self {
        let (stored, expired) = (fields.stored, fields.expired_len());
        let method = match expired {
            0 => Method::Retry,
            _ if stored.expiring_len() == stored.len() => Method::ByExpiry,
            _ if draws <= (stored.len() - expired) / FIELDS_WALKED_PER_DRAW => Method::Retry,
            _ => Method::Walk,
        };
        Live { fields, expired, method }
    }
}

impl<'a> Population for Live<'a> {
    type Item = Pair<'a>;

    fn len(self) -> usize {
        self.fields.stored.len() - self.expired
    }

    fn places(self) -> usize {
        if self.method == Method::Retry { self.fields.stored.len() } else { self.len() }
    }

    fn is_packed(self) -> bool {
        self.method == Method::Walk || self.fields.stored.is_packed()
    }

    fn nth(self, index: usize) -> Option<Pair<'a>> {
        let Live { fields, expired, method } = self;
        match method {
            Method::Retry => {
                fields.stored.nth(index).filter(|(field, _)| expired == 0 || fields.is_live(field))
            }
            Method::ByExpiry => {
                let field = fields.stored.nth_expiring(expired + index)?;
                Some((field, fields.stored.get(field)?))
            }
            Method::Walk => fields.iter().nth(index),
        }
    }

    fn iter(self) -> impl Iterator<Item = Pair<'a>> {
        let is_indexed = self.method == Method::ByExpiry;
        let indexed = is_indexed.then(|| (0..self.len()).filter_map(move |index| self.nth(index)));
        let walked = (!is_indexed).then(|| self.fields.iter());
        indexed.into_iter().flatten().chain(walked.into_iter().flatten())
    }
}

pub(super) fn hrandfield(cx: &mut Context, args: &mut Args) -> CommandResult {
    let key = args.key()?;
    let sample = (!args.is_empty()).then(|| Sample::parse(args, Some("WITHVALUES"))).transpose()?;
    let draws = sample.as_ref().map_or(1, |sample| sample.count);
    let live = cx.db.read_fields(key)?.map(|fields| Live::new(fields, draws));
    if let Some(live) = live.filter(|live| live.method == Method::Walk) {
        cx.db.note_walk(key, live.fields);
    }
    let Some(sample) = sample else {
        cx.reply.bulk_or_null(live.and_then(|live| live.random(cx.rng)).map(|(field, _)| field));
        return Ok(());
    };
    sample.reply(live, (cx.reply, cx.rng, cx.budget), |reply: &mut Reply, (field, value)| {
        reply.bulk(field);
        if sample.in_pairs {
            reply.bulk(value);
        }
    })
}
