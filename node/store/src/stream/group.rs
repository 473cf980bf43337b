//! A consumer group: how far it has read, and what its consumers have yet to acknowledge.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::StreamId;
use crate::collections::OrderedMap;

pub(super) type Name = Arc<[u8]>;

/// An entry that was delivered and has not been acknowledged.
#[derive(Clone, Debug)]
pub struct Pending {
    consumer: Name,
    pub delivered_at_ms: u64,
    pub deliveries: u64,
}

impl Pending {
    pub fn consumer(&self) -> &[u8] {
        &self.consumer
    }
}

#[derive(Clone, Debug)]
pub struct Consumer {
    name: Name,
    /// When it last tried to read or claim.
    pub seen_at_ms: u64,
    /// When it last got something.
    pub active_at_ms: Option<u64>,
    pending: OrderedMap<StreamId, ()>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The IDs that are pending for this consumer. [`Group::pending_entry`] has their details.
    pub fn pending(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl ExactSizeIterator<Item = StreamId> {
        self.pending.range(ids).map(|(id, ())| *id)
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }
}

/// Each pending ID is in the group's list, and in that of exactly one of its consumers.
#[derive(Clone, Debug)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries the stream had been given up to `last_delivered`, if that is known.
    pub entries_read: Option<u64>,
    pending: OrderedMap<StreamId, Pending>,
    consumers: OrderedMap<Name, Consumer>,
    name_bytes: usize,
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Group {
        let (pending, consumers) = Default::default();
        Group { last_delivered, entries_read, pending, consumers, name_bytes: 0 }
    }

    pub fn pending(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl DoubleEndedIterator<Item = (StreamId, &Pending)> + ExactSizeIterator {
        self.pending.range(ids).map(|(id, pending)| (*id, pending))
    }

    pub fn pending_entry(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(&id)
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    /// The consumers, in the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.iter().map(|(_, consumer)| consumer)
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Adds a consumer, and says whether the name was free.
    pub fn add_consumer(&mut self, name: &[u8], seen_at_ms: u64) -> bool {
        if self.consumer(name).is_some() {
            return false;
        }
        self.name_bytes += name.len();
        let (name, pending) = (Name::from(name), OrderedMap::default());
        let consumer = Consumer { name: name.clone(), seen_at_ms, active_at_ms: None, pending };
        self.consumers.insert(name, consumer);
        true
    }

    /// Removes a consumer with all that is pending for it, and says how much that was.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.name_bytes -= name.len();
        for (id, ()) in consumer.pending.iter() {
            self.pending.remove(id);
        }
        Some(consumer.pending_len())
    }

    /// Makes `id` pending for a consumer, whoever had it before. Says whether the consumer exists.
    pub fn assign(
        &mut self,
        id: StreamId,
        consumer: &[u8],
        delivered_at_ms: u64,
        deliveries: u64,
    ) -> bool {
        let Some(owner) = self.consumers.get_mut(consumer) else { return false };
        owner.pending.insert(id, ());
        let pending = Pending { consumer: owner.name.clone(), delivered_at_ms, deliveries };
        if let Some(before) = self.pending.insert(id, pending)
            && before.consumer() != consumer
        {
            self.release(id, &before);
        }
        true
    }

    /// Takes `id` off the pending lists, and says whether it was on them.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|pending| self.release(id, &pending)).is_some()
    }

    fn release(&mut self, id: StreamId, pending: &Pending) {
        if let Some(owner) = self.consumers.get_mut(pending.consumer()) {
            owner.pending.remove(&id);
        }
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let consumers_lists = self.pending.len() * size_of::<StreamId>();
        self.pending.heap_bytes() + self.consumers.heap_bytes() + consumers_lists + self.name_bytes
    }
}
