//! The memory of one interpreter, which can be freed whole without asking the interpreter.
//!
//! It comes from the C allocator, as in Redis, so that garbage waiting for Lua's collector does not
//! count towards `maxmemory` and evict keys.
//!
//! Invariant: every block handed out lies in a `malloc` block listed in `owned`, and a block on a
//! free list is at least as large as its class and holds the list's next pointer.

use std::collections::HashSet;
use std::ptr::null_mut;

const ALIGN_BYTES: usize = 16;
const MAX_SMALL_BYTES: usize = 512;
const CHUNK_BYTES: usize = 32 * 1024;

pub(super) struct Heap {
    free_lists: [*mut u8; MAX_SMALL_BYTES / ALIGN_BYTES + 1],
    /// The unused end of the newest chunk.
    spare: *mut u8,
    spare_bytes: usize,
    /// Chunks of small blocks, and large blocks.
    owned: HashSet<*mut u8, ahash::RandomState>,
    footprint: usize,
}

fn class_of(size: usize) -> usize {
    size.div_ceil(ALIGN_BYTES)
}

impl Heap {
    pub(super) fn new() -> Heap {
        Heap {
            free_lists: [null_mut(); _],
            spare: null_mut(),
            spare_bytes: 0,
            owned: HashSet::default(),
            footprint: 0,
        }
    }

    /// Bytes taken from the system.
    pub(super) fn footprint(&self) -> usize {
        self.footprint
    }

    /// Allocates, resizes or frees. Returns null if `new` is zero or the system has no memory.
    ///
    /// # Safety
    /// `block` is a live block of `old` bytes from this heap, or `old` is zero.
    #[inline]
    pub(super) unsafe fn resize(&mut self, block: *mut u8, old: usize, new: usize) -> *mut u8 {
        if new <= MAX_SMALL_BYTES && new > 0 && class_of(old) == class_of(new) {
            return block;
        }
        if old > MAX_SMALL_BYTES && new > MAX_SMALL_BYTES {
            // SAFETY: a large block is a `malloc` block of its own.
            return unsafe { self.resize_large(block, old, new) };
        }
        let moved = match new {
            0 => null_mut(),
            1..=MAX_SMALL_BYTES => self.allocate_small(class_of(new)),
            // SAFETY: null asks for a new block.
            _ => unsafe { self.resize_large(null_mut(), 0, new) },
        };
        if old > 0 && (new == 0 || !moved.is_null()) {
            // SAFETY: both blocks are live, distinct, and hold at least the bytes copied.
            unsafe {
                if new > 0 {
                    moved.copy_from_nonoverlapping(block, old.min(new));
                }
                self.release(block, old);
            }
        }
        moved
    }

    #[inline]
    fn allocate_small(&mut self, class: usize) -> *mut u8 {
        let head = self.free_lists[class];
        if !head.is_null() {
            // SAFETY: a free block starts with the next one's address, suitably aligned.
            self.free_lists[class] = unsafe { head.cast::<*mut u8>().read() };
            return head;
        }
        let size = class * ALIGN_BYTES;
        if self.spare_bytes < size {
            // SAFETY: null asks for a new block.
            let chunk = unsafe { self.resize_large(null_mut(), 0, CHUNK_BYTES) };
            if chunk.is_null() {
                return chunk;
            }
            (self.spare, self.spare_bytes) = (chunk, CHUNK_BYTES);
        }
        let block = self.spare;
        self.spare = block.wrapping_add(size);
        self.spare_bytes -= size;
        block
    }

    /// # Safety
    /// `block` is null, or listed in `owned` with `old` bytes.
    unsafe fn resize_large(&mut self, block: *mut u8, old: usize, new: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        let moved = unsafe { libc::realloc(block.cast(), new) }.cast::<u8>();
        if !moved.is_null() {
            self.owned.remove(&block);
            self.owned.insert(moved);
            self.footprint = self.footprint - old + new;
        }
        moved
    }

    /// # Safety
    /// `block` is a live block of `size` bytes from this heap, and is not used again.
    #[inline]
    unsafe fn release(&mut self, block: *mut u8, size: usize) {
        if size > MAX_SMALL_BYTES {
            self.owned.remove(&block);
            self.footprint -= size;
            // SAFETY: a large block is a `malloc` block of its own.
            unsafe { libc::free(block.cast()) };
        } else {
            let next = std::mem::replace(&mut self.free_lists[class_of(size)], block);
            // SAFETY: the smallest block has room and alignment for a pointer.
            unsafe { block.cast::<*mut u8>().write(next) };
        }
    }
}

impl Drop for Heap {
    fn drop(&mut self) {
        for block in self.owned.drain() {
            // SAFETY: each came from `realloc` and is listed once.
            unsafe { libc::free(block.cast()) };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_keep_their_bytes_through_any_resizing() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut heap = Heap::new();
        let mut blocks = [(null_mut::<u8>(), 0); 100];
        for _ in 0..20_000 {
            let index = random.usize(..blocks.len());
            let (block, old) = blocks[index];
            let new = [0, random.usize(1..40), random.usize(490..530), 5000][random.usize(..4)];
            // SAFETY: `blocks` records each live block with its size.
            unsafe {
                let block = heap.resize(block, old, new);
                if new > 0 {
                    let kept = std::slice::from_raw_parts(block, old.min(new));
                    assert!(kept.iter().all(|&byte| byte == index as u8));
                    block.write_bytes(index as u8, new);
                }
                blocks[index] = (block, new);
            }
        }
        assert!(heap.footprint() < 1 << 20, "freed blocks are used again");
    }
}
