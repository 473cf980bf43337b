//! `MEMORY STATS` and `LATENCY`: the masters' reports, merged into that of one server.

use std::collections::{BTreeMap, BTreeSet};

use slotmesh_protocol::command::{Cmd, Merge, Spec};
use slotmesh_protocol::resp::{OwnedArgv, Value};

use super::{Outcome, fanout};
use crate::task::{Cx, value_of};

type Pairs = Vec<(Value, Value)>;

pub(super) async fn merged(cx: Cx, spec: &'static Spec, argv: OwnedArgv) -> Outcome<Vec<u8>> {
    let replies = fanout::ask_all(&cx, spec, argv.argv()).await;
    let reports = Vec::from_iter(replies.iter().map(|(_, reply)| value_of(reply)));
    let error = reports.iter().find(|report| matches!(report, Value::Error(_)));
    let merged = match (spec.id, error) {
        _ if reports.is_empty() => return Err(fanout::NO_MASTER.into()),
        // A master that has not seen the event answers with an error.
        (Cmd::LatencyGraph, _) => Merge::AnyOk.apply(reports),
        (_, Some(error)) => error.clone(),
        (Cmd::MemoryStats, _) => memory_stats(reports),
        (Cmd::LatencyHistogram, _) => histograms(reports),
        (Cmd::LatencyLatest, _) => latest_delays(&reports),
        _ => delay_history(&reports),
    };
    Ok(cx.reply(|reply| merged.write(reply)))
}

/// The pairs of a map in either protocol. Any other reply is given back.
pub(super) fn pairs_of(value: Value) -> Result<Pairs, Value> {
    match value {
        Value::Map(pairs) => Ok(pairs),
        Value::Array(items) => {
            let mut items = items.into_iter();
            Ok(std::iter::from_fn(|| items.next().zip(items.next())).collect())
        }
        other => Err(other),
    }
}

/// The values that some maps have under each name, with the names in order of appearance.
fn by_name(maps: Vec<Value>) -> Vec<(Value, Vec<Value>)> {
    let mut groups: Vec<(Value, Vec<Value>)> = Vec::new();
    for (name, value) in maps.into_iter().flat_map(pairs_of).flatten() {
        match groups.iter_mut().find(|(known, _)| *known == name) {
            Some((_, values)) => values.push(value),
            None => groups.push((name, vec![value])),
        }
    }
    groups
}

/// Counts add up, and ratios are averaged, as in `INFO`.
fn memory_stats(reports: Vec<Value>) -> Value {
    let key_counts = reports.iter().filter_map(|report| field(report, "keys.count")?.as_integer());
    let key_counts = Vec::from_iter(key_counts);
    let merge = |(name, values): (Value, Vec<Value>)| {
        let merged = match &values[0] {
            Value::Map(_) | Value::Array(_) => memory_stats(values),
            _ if name.as_str() == Some("keys.bytes-per-key") => {
                let sizes = values.iter().filter_map(Value::as_integer).zip(&key_counts);
                let bytes = total(sizes.map(|(size, keys)| size.saturating_mul(*keys)));
                Value::Integer(bytes.checked_div(total(key_counts.iter().copied())).unwrap_or(0))
            }
            Value::Integer(_) => Merge::Sum.apply(values),
            _ => {
                let ratio = |value: &Value| match value {
                    Value::Double(ratio) => Some(*ratio),
                    text => text.as_str()?.parse().ok(),
                };
                Value::Double(values.iter().filter_map(ratio).sum::<f64>() / values.len() as f64)
            }
        };
        (name, merged)
    };
    Value::Map(by_name(reports).into_iter().map(merge).collect())
}

fn total(counts: impl Iterator<Item = i64>) -> i64 {
    counts.fold(0, i64::saturating_add)
}

fn field(map: &Value, name: &str) -> Option<Value> {
    let mut pairs = pairs_of(map.clone()).ok()?.into_iter();
    pairs.find(|(known, _)| known.as_str() == Some(name)).map(|(_, value)| value)
}

fn histograms(reports: Vec<Value>) -> Value {
    let merge_command = |(command, reports)| {
        let merge_field = |(name, values): (Value, Vec<Value>)| match values[0] {
            Value::Integer(_) => (name, Merge::Sum.apply(values)),
            _ => (name, add_buckets(values)),
        };
        (command, Value::Map(by_name(reports).into_iter().map(merge_field).collect()))
    };
    Value::Map(by_name(reports).into_iter().map(merge_command).collect())
}

/// A bucket counts all calls up to its bound, and a node leaves out those that add nothing.
fn add_buckets(histograms: Vec<Value>) -> Value {
    let read = |pairs: Pairs| {
        let numbers = |(bound, count): &(Value, Value)| bound.as_integer().zip(count.as_integer());
        BTreeMap::from_iter(pairs.iter().filter_map(numbers))
    };
    let all = Vec::from_iter(histograms.into_iter().flat_map(pairs_of).map(read));
    let bounds = BTreeSet::from_iter(all.iter().flat_map(BTreeMap::keys));
    let bucket = |bound: &i64| {
        let counts = all.iter().filter_map(|own| Some(*own.range(..=bound).next_back()?.1));
        (Value::Integer(*bound), Value::Integer(total(counts)))
    };
    Value::Map(bounds.into_iter().map(bucket).collect())
}

fn rows(reports: &[Value]) -> impl Iterator<Item = &[Value]> {
    reports.iter().filter_map(Value::as_array).flatten().filter_map(Value::as_array)
}

/// Each event once, with its latest delay and its worst on any master.
fn latest_delays(reports: &[Value]) -> Value {
    use Value::{Array, Bulk, Integer};
    let mut events = BTreeMap::new();
    for row in rows(reports) {
        if let [Bulk(event), Integer(time), Integer(ms), Integer(worst), ..] = row {
            let known = events.entry(event).or_insert(((*time, *ms), *worst));
            *known = (known.0.max((*time, *ms)), known.1.max(*worst));
        }
    }
    let row = |(event, ((time, ms), worst)): (&Vec<u8>, _)| {
        Array(vec![Bulk(event.clone()), Integer(time), Integer(ms), Integer(worst)])
    };
    Array(events.into_iter().map(row).collect())
}

/// The worst delay of each second, oldest first.
fn delay_history(reports: &[Value]) -> Value {
    use Value::{Array, Integer};
    let mut seconds = BTreeMap::new();
    for row in rows(reports) {
        if let [Integer(time), Integer(ms)] = row {
            let worst = seconds.entry(*time).or_insert(*ms);
            *worst = *ms.max(worst);
        }
    }
    Array(seconds.into_iter().map(|(time, ms)| Array(vec![Integer(time), Integer(ms)])).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Value {
        value_of(text.replace(' ', "\r\n").as_bytes())
    }

    #[test]
    fn a_bucket_that_one_master_left_out_counts_as_its_last() {
        let merged = add_buckets(vec![parse("%2 :1 :5 :4 :6 "), parse("*2 :2 :10 ")]);
        assert_eq!(merged, parse("%3 :1 :5 :2 :15 :4 :16 "));
    }

    #[test]
    fn the_size_of_a_key_is_averaged_over_keys_and_not_over_masters() {
        let report =
            |keys, size| parse(&format!("%2 +keys.count :{keys} +keys.bytes-per-key :{size} "));
        assert_eq!(
            memory_stats(vec![report(3, 100), report(1, 500), report(0, 0)]),
            report(4, 200)
        );
    }
}
