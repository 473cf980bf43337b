//! `DUMP` and `RESTORE`.

use slotmesh_core::command::Cmd;

use crate::handlers::Family;
use crate::{Args, CommandResult, Context, Error, Event, UsagePolicy};

pub(crate) const HANDLERS: Family =
    &[(Cmd::Dump, dump), (Cmd::Restore, restore), (Cmd::RestoreAsking, restore)];

fn dump(cx: &mut Context, args: &mut Args) -> CommandResult {
    let payload = cx.db.entry(args.key()?).map(|entry| slotmesh_rdb::dump(entry.value()));
    cx.reply.bulk_or_null(payload);
    Ok(())
}

#[derive(Default)]
struct Options {
    replaces: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Options {
    fn parse(args: &mut Args) -> CommandResult<Options> {
        const BAD_IDLE: Error = Error::new("ERR Invalid IDLETIME value, must be >= 0");
        const BAD_FREQ: Error = Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255");
        let mut options = Options::default();
        while let Some(word) = args.keyword() {
            match word.upper() {
                b"REPLACE" => options.replaces = true,
                b"ABSTTL" => options.is_absolute = true,
                b"IDLETIME" if options.frequency.is_none() => {
                    options.idle_seconds = Some(args.integer()?.try_into().or(Err(BAD_IDLE))?);
                }
                b"FREQ" if options.idle_seconds.is_none() => {
                    options.frequency = Some(args.integer()?.try_into().or(Err(BAD_FREQ))?);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn usage(&self, policy: UsagePolicy, now_ms: u64) -> u32 {
        match (policy, self.idle_seconds, self.frequency) {
            (UsagePolicy::Recency, Some(seconds), _) => UsagePolicy::idle_for(seconds, now_ms),
            (UsagePolicy::Frequency { .. }, _, Some(count)) => {
                UsagePolicy::with_frequency(count, now_ms)
            }
            _ => policy.fresh(now_ms),
        }
    }
}

fn restore(cx: &mut Context, args: &mut Args) -> CommandResult {
    let (key, mut ttl, payload) = (args.key()?, *args, args.take(2)?.get(1).unwrap_or_default());
    let (option_words, options) = (args.clone().rest(), Options::parse(args)?);
    if !options.replaces && cx.db.find(key).is_some() {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let at_ms = match ttl.integer()? {
        ..0 => return Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        at_ms if options.is_absolute => Some(at_ms),
        ttl_ms => Some(ttl_ms.saturating_add(cx.now_ms as i64)),
    };
    let value = slotmesh_rdb::restore(payload, cx.packing)
        .map_err(|error| Error::text(format!("ERR {error}")))?;
    if at_ms.is_some_and(|at_ms| cx.db.is_past(at_ms)) {
        if cx.db.delete(key, Event::DEL) {
            cx.db.replicate_as(&[b"DEL", key]);
        }
    } else {
        cx.db.put_anew(key, value, at_ms.map(i64::cast_unsigned).into(), Event::generic("restore"));
        if let Some(entry) = cx.db.keyspace().get(cx.db.index(), slotmesh_store::Key::new(key)) {
            entry.set_usage(options.usage(cx.db.usage_policy(), cx.now_ms));
        }
        let place = (key, at_ms.map(i64::cast_unsigned));
        if cx.db.keeps_log() && slotmesh_rdb::respell(place, payload, |it| cx.db.replicate_as(it)) {
            cx.reply.ok();
            return Ok(());
        }
        let at_ms = at_ms.unwrap_or(0).to_string();
        let mut words = vec![b"RESTORE", key, at_ms.as_bytes(), payload];
        words.extend(option_words.iter().chain((!options.is_absolute).then_some(&b"ABSTTL"[..])));
        cx.db.replicate_as(&words);
    }
    cx.reply.ok();
    Ok(())
}

#[cfg(test)]
mod tests {
    use slotmesh_core::resp::Value;

    use crate::testing::Fixture;

    fn restore(fixture: &mut Fixture, ttl: &str, payload: &[u8], options: &str) -> Value {
        let words = [b"RESTORE", &b"k"[..], ttl.as_bytes(), payload].into_iter();
        fixture.call(&words.chain(options.split_whitespace().map(str::as_bytes)).collect())
    }

    #[test]
    fn a_payload_that_a_stock_replica_could_refuse_is_logged_as_commands() {
        let mut fixture = Fixture::new();
        fixture.run("HSET h f v");
        fixture.run("HPEXPIREAT h 2000000 FIELDS 1 f");
        let payload = fixture.call(&["DUMP", "h"].into_iter().collect());
        fixture.log();
        restore(&mut fixture, "500", payload.as_bytes().unwrap(), "");
        let expected =
            ["DEL k", "HSET k f v", "HPEXPIREAT k 2000000 FIELDS 1 f", "PEXPIREAT k 1000500"];
        assert_eq!(fixture.log(), expected);
    }

    #[test]
    fn a_restored_key_dumps_the_same_and_is_logged_with_an_absolute_time() {
        let (mut fixture, ok) = (Fixture::new(), Value::Status("OK".into()));
        let payload = slotmesh_rdb::dump(slotmesh_store::ValueRef::String(b"v"));
        assert_eq!(restore(&mut fixture, "500", &payload, "IDLETIME 9"), ok);
        let logged = fixture.log().remove(0);
        assert!(logged.starts_with("RESTORE k 1000500 ") && logged.ends_with("IDLETIME 9 ABSTTL"));
        assert_eq!(
            fixture.call(&["DUMP", "k"].into_iter().collect()),
            Value::Bulk(payload.clone())
        );

        let mut error =
            |ttl, payload: &[u8], options| match restore(&mut fixture, ttl, payload, options) {
                Value::Error(text) => text,
                other => panic!("{other:?}"),
            };
        assert!(error("0", &payload, "").starts_with("BUSYKEY"));
        assert!(error("-1", &payload, "REPLACE").contains("Invalid TTL"));
        assert!(error("0", &payload[2..], "REPLACE").contains("version or checksum"));
        assert!(error("0", &payload, "FREQ 1 IDLETIME 1").contains("syntax"));

        assert_eq!(restore(&mut fixture, "1", &payload, "REPLACE ABSTTL"), ok);
        assert_eq!((fixture.log(), fixture.run("DUMP k")), (vec!["DEL k".into()], "nil".into()));
    }
}
