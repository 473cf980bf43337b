//! One allocation that holds a key, its expiry and its value, behind one tagged pointer.
//!
//! ```text
//! Header | [long lengths] | [expiry] | [shared value] | key bytes | packed value bytes
//! ```
//!
//! Invariant: the pointer, less its tag and flags, is the sole owner of an allocation of
//! `Shape::size` bytes, all initialised as above. The shape is read from the header and the
//! `EXPIRES` flag, and these change only together with the allocation.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::any::Any;
use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::Arc;

/// A large value of any kind.
pub(super) type Shared = Arc<dyn Any + Send + Sync>;

/// A value on its way into a block.
pub(super) enum Payload<'a> {
    Packed(&'a [u8]),
    Shared(Shared),
}

const ALIGN: usize = 8;
/// Linux hands out addresses above 48 bits only to programs that ask for them.
const TAG_SHIFT: u32 = 48;
const EXPIRES: usize = 1;
const PARTS_EXPIRE: usize = 2;
const ADDRESS: usize = (1 << TAG_SHIFT) - ALIGN;

/// In `Header::key_len`: both lengths follow the header as words.
const LONG: u8 = u8::MAX;
const SHARED: u32 = 1 << 31;
const KIND_SHIFT: u32 = 24;
const USAGE: u32 = (1 << KIND_SHIFT) - 1;

#[repr(C, align(8))]
struct Header {
    /// `SHARED`, seven bits of kind and 24 of usage.
    meta: Cell<u32>,
    marks: Cell<u8>,
    key_len: u8,
    packed_len: u16,
}

#[derive(Clone, Copy)]
struct Shape {
    long: bool,
    expires: bool,
    shared: bool,
    key_len: usize,
    packed_len: usize,
}

impl Shape {
    #[inline]
    fn needs_long(key_len: usize, packed_len: usize) -> bool {
        key_len >= usize::from(LONG) || packed_len > usize::from(u16::MAX)
    }

    #[inline]
    fn expiry_at(self) -> usize {
        size_of::<Header>() + usize::from(self.long) * size_of::<[usize; 2]>()
    }

    #[inline]
    fn shared_at(self) -> usize {
        self.expiry_at() + usize::from(self.expires) * size_of::<u64>()
    }

    #[inline]
    fn key_at(self) -> usize {
        self.shared_at() + usize::from(self.shared) * size_of::<Option<Shared>>()
    }

    #[inline]
    fn packed_at(self) -> usize {
        self.key_at() + self.key_len
    }

    #[inline]
    fn size(self) -> usize {
        self.packed_at() + self.packed_len
    }

    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(self.size(), ALIGN).expect("a key and value fit in memory")
    }
}

pub(super) struct Block(NonNull<u8>);

// SAFETY: a block owns its allocation alone, and the shared value in it is `Send + Sync`.
unsafe impl Send for Block {}

impl Block {
    #[inline]
    pub(super) fn new(kind: u8, key: &[u8], payload: Payload, expiry: Option<u64>) -> Block {
        let (packed, shared) = match payload {
            Payload::Packed(bytes) => (bytes, None),
            Payload::Shared(shared) => (&[][..], Some(shared)),
        };
        let shape = Shape {
            long: Shape::needs_long(key.len(), packed.len()),
            expires: expiry.is_some(),
            shared: shared.is_some(),
            key_len: key.len(),
            packed_len: packed.len(),
        };
        let meta = u32::from(kind & 0x7f) << KIND_SHIFT | if shape.shared { SHARED } else { 0 };
        let header = Header {
            meta: Cell::new(meta),
            marks: Cell::new(0),
            key_len: if shape.long { LONG } else { key.len() as u8 },
            packed_len: packed.len() as u16,
        };
        // SAFETY: the layout is never empty. Each write lies at its place in `shape`, inside the
        // allocation, and the words come first, so they are aligned.
        let base = unsafe {
            let base = checked(alloc::alloc(shape.layout()), shape);
            base.cast().write(header);
            if shape.long {
                base.add(size_of::<Header>()).cast().write([key.len(), packed.len()]);
            }
            if let Some(expiry) = expiry {
                base.add(shape.expiry_at()).cast().write(expiry);
            }
            if shape.shared {
                base.add(shape.shared_at()).cast::<Option<Shared>>().write(shared);
            }
            ptr::copy_nonoverlapping(key.as_ptr(), base.add(shape.key_at()).as_ptr(), key.len());
            let value = base.add(shape.packed_at()).as_ptr();
            ptr::copy_nonoverlapping(packed.as_ptr(), value, packed.len());
            base
        };
        Block(base.map_addr(|address| address | usize::from(shape.expires)))
    }

    #[inline]
    fn base(&self) -> *mut u8 {
        self.0.as_ptr().map_addr(|address| address & ADDRESS)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: every block starts with a header.
        unsafe { &*self.base().cast() }
    }

    #[inline]
    fn shape(&self) -> Shape {
        let header = self.header();
        let long = header.key_len == LONG;
        let [key_len, packed_len] = if long {
            // SAFETY: `LONG` says that the lengths follow the header.
            unsafe { self.base().add(size_of::<Header>()).cast::<[usize; 2]>().read() }
        } else {
            [usize::from(header.key_len), usize::from(header.packed_len)]
        };
        let shared = header.meta.get() & SHARED != 0;
        Shape { long, expires: self.expires(), shared, key_len, packed_len }
    }

    /// Bytes asked of the allocator.
    #[inline]
    pub(super) fn size(&self) -> usize {
        self.shape().size()
    }

    #[inline]
    pub(super) fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the key lies there, by the invariant.
        unsafe { slice::from_raw_parts(self.base().add(shape.key_at()), shape.key_len) }
    }

    /// The packed value; empty beside a shared one.
    #[inline]
    pub(super) fn packed(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the packed value lies there, by the invariant.
        unsafe { slice::from_raw_parts(self.base().add(shape.packed_at()), shape.packed_len) }
    }

    #[inline]
    pub(super) fn shared(&self) -> Option<&Shared> {
        let shape = self.shape();
        // SAFETY: the place exists if the shape says so.
        let place = || unsafe { &*self.base().add(shape.shared_at()).cast::<Option<Shared>>() };
        shape.shared.then(place)?.as_ref()
    }

    #[inline]
    fn shared_place(&mut self) -> Option<&mut Option<Shared>> {
        let shape = self.shape();
        // SAFETY: the place exists if the shape says so, and `self` is borrowed exclusively.
        shape.shared.then(|| unsafe { &mut *self.base().add(shape.shared_at()).cast() })
    }

    /// Moves the shared value out, so that it can be written without a copy. Until the next
    /// `set_payload` the block reads as an empty packed value.
    #[inline]
    pub(super) fn take_shared(&mut self) -> Option<Shared> {
        self.shared_place()?.take()
    }

    #[inline]
    pub(super) fn set_payload(&mut self, payload: Payload) {
        let old = self.shape();
        match payload {
            Payload::Shared(shared) => match self.shared_place() {
                Some(place) => *place = Some(shared),
                None => self.rebuild(Payload::Shared(shared), self.expiry()),
            },
            Payload::Packed(bytes)
                if !old.shared && !old.long && !Shape::needs_long(old.key_len, bytes.len()) =>
            {
                let new = Shape { packed_len: bytes.len(), ..old };
                // SAFETY: the allocation and the header take the new length together, and the
                // value is then written whole. `bytes` cannot borrow from `self`.
                unsafe {
                    if new.packed_len != old.packed_len {
                        let moved = alloc::realloc(self.base(), old.layout(), new.size());
                        let bits = self.0.addr().get() & !ADDRESS;
                        self.0 = checked(moved, new).map_addr(|address| address | bits);
                        (*self.base().cast::<Header>()).packed_len = bytes.len() as u16;
                    }
                    let value = self.base().add(new.packed_at());
                    ptr::copy_nonoverlapping(bytes.as_ptr(), value, bytes.len());
                }
            }
            Payload::Packed(_) => self.rebuild(payload, self.expiry()),
        }
    }

    fn rebuild(&mut self, payload: Payload, expiry: Option<u64>) {
        *self = self.successor(payload, expiry);
    }

    /// A block with this one's key, kind, usage, marks, tag and flags.
    fn successor(&self, payload: Payload, expiry: Option<u64>) -> Block {
        let mut new = Block::new(self.kind(), self.key(), payload, expiry);
        new.set_usage(self.usage());
        new.marks().set(self.marks().get());
        new.set_tag(self.tag());
        new.set_parts_expire(self.parts_expire());
        new
    }

    fn payload(&self) -> Payload<'_> {
        match self.shared() {
            Some(shared) => Payload::Shared(Arc::clone(shared)),
            None => Payload::Packed(self.packed()),
        }
    }

    #[inline]
    pub(super) fn expiry(&self) -> Option<u64> {
        // SAFETY: `EXPIRES` says that the place exists.
        self.expires()
            .then(|| unsafe { self.base().add(self.shape().expiry_at()).cast::<u64>().read() })
    }

    #[inline]
    pub(super) fn set_expiry(&mut self, expiry: Option<u64>) {
        match (self.expires(), expiry) {
            (false, None) => {}
            // SAFETY: `EXPIRES` says that the place exists, and `self` is borrowed exclusively.
            (true, Some(at)) => unsafe {
                self.base().add(self.shape().expiry_at()).cast::<u64>().write(at);
            },
            _ => *self = self.successor(self.payload(), expiry),
        }
    }

    #[inline]
    pub(super) fn kind(&self) -> u8 {
        (self.header().meta.get() >> KIND_SHIFT) as u8 & 0x7f
    }

    #[inline]
    pub(super) fn usage(&self) -> u32 {
        self.header().meta.get() & USAGE
    }

    #[inline]
    pub(super) fn set_usage(&self, usage: u32) {
        self.header().meta.update(|meta| meta & !USAGE | usage & USAGE);
    }

    /// A bit for each running snapshot that must pass this block by.
    #[inline]
    pub(super) fn marks(&self) -> &Cell<u8> {
        &self.header().marks
    }

    // What follows lives in the pointer, so a table reads it without a cache miss.

    #[inline]
    pub(super) fn expires(&self) -> bool {
        self.0.addr().get() & EXPIRES != 0
    }

    #[inline]
    pub(super) fn parts_expire(&self) -> bool {
        self.0.addr().get() & PARTS_EXPIRE != 0
    }

    #[inline]
    pub(super) fn set_parts_expire(&mut self, on: bool) {
        self.set_bits(PARTS_EXPIRE, if on { PARTS_EXPIRE } else { 0 });
    }

    #[inline]
    pub(super) fn tag(&self) -> u16 {
        (self.0.addr().get() >> TAG_SHIFT) as u16
    }

    #[inline]
    pub(super) fn set_tag(&mut self, tag: u16) {
        self.set_bits(usize::from(u16::MAX) << TAG_SHIFT, usize::from(tag) << TAG_SHIFT);
    }

    #[inline]
    fn set_bits(&mut self, mask: usize, bits: usize) {
        let pointer = self.0.as_ptr().map_addr(|address| address & !mask | bits);
        self.0 = NonNull::new(pointer).expect("the address bits stay");
    }

    /// Starts to load the header, the key and about 64 bytes of the value.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch(self.base());
        prefetch(self.base().wrapping_add(48));
        prefetch(self.base().wrapping_add(95));
    }
}

#[inline]
fn checked(allocation: *mut u8, shape: Shape) -> NonNull<u8> {
    assert!(allocation.addr() & !ADDRESS == 0, "the allocator gave an address above 48 bits");
    NonNull::new(allocation).unwrap_or_else(|| alloc::handle_alloc_error(shape.layout()))
}

/// Asks the processor to load the cache line at `address`.
#[inline]
pub(super) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, valid for any address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint, valid for any address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
}

impl Clone for Block {
    fn clone(&self) -> Block {
        self.successor(self.payload(), self.expiry())
    }
}

impl Drop for Block {
    #[inline]
    fn drop(&mut self) {
        drop(self.take_shared());
        // SAFETY: the block owns the allocation, which has this layout.
        unsafe { alloc::dealloc(self.base(), self.shape().layout()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_keys_fill_their_size_class() {
        assert_eq!(Block::new(0, &[0; 16], Payload::Packed(&[0; 16]), None).size(), 40);
        assert_eq!(Block::new(0, &[0; 16], Payload::Packed(&[0; 64]), Some(1)).size(), 96);
        assert_eq!(size_of::<Option<Block>>(), 8);
    }

    #[test]
    fn every_change_of_shape_keeps_the_rest() {
        let mut rng = fastrand::Rng::with_seed(1);
        let shared: Shared = Arc::new(7_u32);
        for key_len in [0, 1, 254, 255, 70_000] {
            let key = vec![b'k'; key_len];
            let mut block = Block::new(5, &key, Payload::Packed(b""), None);
            block.set_tag(0xfedc);
            block.set_usage(USAGE);
            block.set_parts_expire(true);
            block.marks().set(0x81);
            let (mut packed, mut is_shared, mut expiry) = (Vec::new(), false, None);
            for _ in 0..200 {
                match rng.u8(..4) {
                    0 => {
                        expiry = rng.bool().then(|| rng.u64(..));
                        block.set_expiry(expiry);
                    }
                    1 => {
                        (packed, is_shared) = (Vec::new(), true);
                        block.set_payload(Payload::Shared(Arc::clone(&shared)));
                    }
                    _ => {
                        let len = [0, 3, 100, 65_535, 65_536][rng.usize(..5)];
                        (packed, is_shared) = (vec![rng.u8(..); len], false);
                        block.set_payload(Payload::Packed(&packed));
                    }
                }
                for b in [&block, &block.clone()] {
                    assert_eq!((b.key(), b.packed(), b.expiry()), (&key[..], &packed[..], expiry));
                    assert_eq!((b.kind(), b.usage(), b.marks().get()), (5, USAGE, 0x81));
                    assert_eq!((b.tag(), b.parts_expire()), (0xfedc, true));
                    assert_eq!(b.shared().is_some(), is_shared);
                }
            }
        }
        assert_eq!(Arc::strong_count(&shared), 1);
    }
}
