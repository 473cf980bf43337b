//! `DEBUG DIGEST`: a fingerprint of the data that equals Redis's for the same data.
//!
//! Parts whose order matters are *mixed* in, and the others are *added*, which commutes. Whether a
//! key expires counts, but not when, so that a master and its replica agree.

use std::collections::BTreeMap;

use slotmesh_commands::{CommandResult, Error};
use slotmesh_protocol::number::format_f64;
use slotmesh_store::{Entry, Key, ValueRef};

use super::Part;
use crate::dispatch::Call;
use crate::node::Node;

pub(super) const PART: Part =
    Part { debug: &[("DIGEST-JOIN", join_parts), ("DIGEST-PARTS", list_parts)], ..Part::NONE };

#[derive(Default)]
struct Digest([u8; 20]);

fn sha1(bytes: &[u8]) -> [u8; 20] {
    sha1_smol::Sha1::from(bytes).digest().bytes()
}

impl Digest {
    fn of_pair(first: &[u8], second: &[u8]) -> Self {
        let mut digest = Digest::default();
        digest.mix(first);
        digest.mix(second);
        digest
    }

    fn add(&mut self, bytes: &[u8]) {
        self.xor(sha1(bytes));
    }

    fn xor(&mut self, other: [u8; 20]) {
        self.0.iter_mut().zip(other).for_each(|(own, other)| *own ^= other);
    }

    fn mix(&mut self, bytes: &[u8]) {
        self.add(bytes);
        self.0 = sha1(&self.0);
    }

    fn mix_entry(&mut self, entry: &Entry) {
        self.mix(&type_number(entry.value()).to_be_bytes());
        self.mix_value(entry.value());
        if entry.expires_at_ms().is_some() {
            self.add(b"!!expire!!");
        }
    }

    fn mix_value(&mut self, value: ValueRef) {
        match value {
            ValueRef::String(text) => self.mix(text),
            ValueRef::List(list) => list.iter().for_each(|item| self.mix(item)),
            ValueRef::Set(set) => set.iter().for_each(|member| self.add(&member)),
            ValueRef::SortedSet(set) => {
                for (member, score) in set.iter() {
                    self.add(&Digest::of_pair(member, &score_text(score)).0);
                }
            }
            ValueRef::Hash(hash) => {
                for (field, value) in hash.iter() {
                    let mut pair = Digest::of_pair(field, value);
                    hash.expires_at_ms(field).inspect(|_| pair.add(b"!!hexpire!!"));
                    self.add(&pair.0);
                }
            }
            ValueRef::Stream(stream) => {
                for entry in stream.iter() {
                    self.mix(format!("{}.{}", entry.id.ms, entry.id.seq).as_bytes());
                    entry.fields().flat_map(<[_; 2]>::from).for_each(|text| self.mix(text));
                }
            }
        }
    }

    fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

fn type_number(value: ValueRef) -> u32 {
    match value {
        ValueRef::String(_) => 0,
        ValueRef::List(_) => 1,
        ValueRef::Set(_) => 2,
        ValueRef::SortedSet(_) => 3,
        ValueRef::Hash(_) => 4,
        ValueRef::Stream(_) => 6,
    }
}

/// As in a reply, except that an integer which ends in eight zeros gets an exponent.
fn score_text(score: f64) -> Vec<u8> {
    let text = format_f64(score);
    if text.ends_with(b"00000000") {
        return format!("{score:e}").replace('e', "e+").into_bytes();
    }
    text.to_vec()
}

/// For each database that has keys, its number and the sum of their digests.
fn parts(node: &Node) -> BTreeMap<usize, Digest> {
    let keyspace = node.data.keyspace();
    let part = |db| {
        let mut sum = Digest::default();
        for entry in keyspace.iter(db) {
            let mut one = Digest::default();
            one.mix(entry.key());
            one.mix_entry(entry);
            sum.add(&one.0);
        }
        (db, sum)
    };
    keyspace.databases_in_use().map(part).collect()
}

fn join(parts: BTreeMap<usize, Digest>) -> String {
    let mut all = Digest::default();
    for (db, sum) in parts {
        all.mix(&(db as u32).to_be_bytes());
        all.xor(sum.0);
    }
    all.hex()
}

/// `DEBUG DIGEST`
pub(super) fn of_all(node: &mut Node, call: &mut Call) -> CommandResult {
    call.args.end().map_err(|_| call.args.subcommand_error())?;
    call.reply.status(&join(parts(node)));
    Ok(())
}

/// `DEBUG DIGEST-PARTS`, which a proxy asks of each master.
fn list_parts(node: &mut Node, call: &mut Call) -> CommandResult {
    call.args.end().map_err(|_| call.args.subcommand_error())?;
    let parts = parts(node);
    call.reply.array(2 * parts.len());
    for (db, sum) in parts {
        call.reply.bulk_integer(db as i64);
        call.reply.bulk(sum.0);
    }
    Ok(())
}

/// `DEBUG DIGEST-JOIN (db sum)...`: the digest of the data that all these parts stand for.
fn join_parts(_: &mut Node, call: &mut Call) -> CommandResult {
    let mut parts = BTreeMap::<usize, Digest>::new();
    while !call.args.is_empty() {
        let (db, sum) = (call.args.count()?, call.args.bytes()?);
        parts.entry(db).or_default().xor(sum.try_into().or(Err(Error::SYNTAX))?);
    }
    call.reply.status(&join(parts));
    Ok(())
}

/// `DEBUG DIGEST-VALUE [key...]`
pub(super) fn of_values(node: &mut Node, call: &mut Call) -> CommandResult {
    let keyspace = node.data.keyspace();
    call.reply.array(call.args.len());
    for key in call.args.rest() {
        let mut digest = Digest::default();
        keyspace.get(call.caller.db, Key::new(key)).inspect(|entry| digest.mix_entry(entry));
        call.reply.status(&digest.hex());
    }
    Ok(())
}
