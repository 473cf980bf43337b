//! The process's allocator: mimalloc, with a count of the bytes in use.
//!
//! Invariant: every call goes to mimalloc with the caller's size and alignment. Counting touches
//! only atomics and a thread-local without a destructor, so it never allocates.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// From the library that `build.rs` makes.
mod mi {
    use std::ffi::c_void;

    unsafe extern "C" {
        pub(super) fn mi_malloc(size: usize) -> *mut c_void;
        pub(super) fn mi_malloc_aligned(size: usize, align: usize) -> *mut c_void;
        pub(super) fn mi_zalloc_aligned(size: usize, align: usize) -> *mut c_void;
        pub(super) fn mi_usable_size(block: *const c_void) -> usize;
        pub(super) fn mi_free(block: *mut c_void);
        pub(super) fn mi_collect(force: bool);
    }
}

/// The first threads get a counter each, and so need no locked instruction. The rest share one.
const OWN_COUNTERS: usize = 32;
const UNASSIGNED: usize = usize::MAX;
/// What `mi_malloc` aligns every block to: `MI_MAX_ALIGN_SIZE` in `build.rs`.
const NATURAL_ALIGN: usize = 8;
/// Above this, blocks are whole pages and not size classes.
const MAX_CLASS_BYTES: usize = 512 * 1024;
const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// mimalloc keeps freed pages for a second, in which a few blocks of this size add up.
const MIN_UNMAPPED_BYTES: usize = 32 << 20;
/// mimalloc gives each of its four kinds of page a stretch of 32 MiB to begin with.
const SMALL_PAGED_BYTES: usize = 4 * (32 << 20);

/// Wraps below zero on a thread that frees more than it allocates; the sum is right.
#[repr(align(64))]
struct Counter(AtomicUsize);

static COUNTERS: [Counter; OWN_COUNTERS + 1] =
    [const { Counter(AtomicUsize::new(0)) }; OWN_COUNTERS + 1];
static THREADS_SEEN: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static COUNTER_INDEX: Cell<usize> = const { Cell::new(UNASSIGNED) };
}

#[inline]
fn count(change: usize) {
    let mut index = COUNTER_INDEX.get();
    if index == UNASSIGNED {
        index = THREADS_SEEN.fetch_add(1, Relaxed).min(OWN_COUNTERS);
        COUNTER_INDEX.set(index);
    }
    if index < OWN_COUNTERS {
        let counter = &COUNTERS[index].0;
        counter.store(counter.load(Relaxed).wrapping_add(change), Relaxed);
    } else {
        COUNTERS[OWN_COUNTERS].0.fetch_add(change, Relaxed);
    }
}

/// How many bytes the allocator sets aside when asked for `size`.
#[inline]
pub fn allocation_bytes(size: usize) -> usize {
    let step = match size {
        0..=64 => 8,
        65..=MAX_CLASS_BYTES => 1 << ((size - 1).ilog2() - 2),
        _ => PAGE_BYTES,
    };
    (size + step - 1) & !(step - 1)
}

/// Bytes allocated and not yet freed. Zero unless [`Allocator`] is the global allocator.
#[inline]
pub fn used_bytes() -> usize {
    let counters = COUNTERS.iter().take(THREADS_SEEN.load(Relaxed));
    let sum = counters.fold(0_usize, |sum, counter| sum.wrapping_add(counter.0.load(Relaxed)));
    // The counters are not read at one instant, so a tiny sum can come out below zero.
    sum.cast_signed().max(0).cast_unsigned()
}

/// The process's resident set, or zero if the kernel does not tell.
pub fn resident_bytes() -> usize {
    let status = slotmesh_host::fs::read("/proc/self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    line.and_then(|line| line.split_whitespace().next()?.parse::<usize>().ok()).unwrap_or(0) * 1024
}

/// Returns free pages to the system: the process's, and those that a walk of the calling thread's
/// own pages finds.
pub fn release_free_pages() {
    // SAFETY: it has no precondition.
    unsafe { mi::mi_collect(true) }
}

/// Keeps huge pages out of the start of the heap; call it before much is allocated.
///
/// There lie the first, barely used pages of every size class, which huge pages would make resident
/// whole. A heap that small has little to gain from them.
pub fn keep_start_in_small_pages() {
    let probe = Box::new(0_u8);
    let start = ptr::from_ref(&*probe).map_addr(|address| address & !(HUGE_PAGE_BYTES - 1));
    // SAFETY: this advice changes no content, and is harmless where nothing is mapped.
    unsafe { libc::madvise(start.cast_mut().cast(), SMALL_PAGED_BYTES, libc::MADV_NOHUGEPAGE) };
}

/// Install it with `#[global_allocator]`.
pub struct Allocator;

#[inline]
fn counted(block: *mut std::ffi::c_void, size: usize) -> *mut u8 {
    if !block.is_null() {
        count(allocation_bytes(size));
    }
    block.cast()
}

/// Gives the system the pages that lie wholly within a block, but for its first.
///
/// # Safety
/// The caller owns the `size` bytes at `block`, and does not need their content.
#[cold]
unsafe fn discard_pages(block: *mut u8, size: usize) {
    let skipped = (block.addr() + 1).next_multiple_of(HUGE_PAGE_BYTES) - block.addr();
    let len = (size - skipped) & !(HUGE_PAGE_BYTES - 1);
    // SAFETY: the range lies within the block.
    unsafe { libc::madvise(block.add(skipped).cast(), len, libc::MADV_DONTNEED) };
}

// SAFETY: mimalloc returns null or a block of the size and alignment asked for.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let (size, align) = (layout.size(), layout.align());
        // SAFETY: any size is allowed, and a layout's alignment is a power of two.
        let block = unsafe {
            if align <= NATURAL_ALIGN {
                mi::mi_malloc(size)
            } else {
                mi::mi_malloc_aligned(size, align)
            }
        };
        counted(block, size)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        counted(unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()) }, layout.size())
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(allocation_bytes(layout.size()).wrapping_neg());
        // SAFETY: the caller got the block from this allocator, and has no more use for it.
        unsafe {
            if layout.size() >= MIN_UNMAPPED_BYTES {
                discard_pages(block, layout.size());
            }
            mi::mi_free(block.cast());
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller got the block from this allocator, and promises a valid new size.
        // It stays only if it is large enough; otherwise the common part is copied.
        unsafe {
            // mimalloc's own realloc keeps a block up to twice too large, which the count would miss.
            if allocation_bytes(size) == allocation_bytes(layout.size())
                && size <= mi::mi_usable_size(block.cast())
            {
                return block;
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                ptr::copy_nonoverlapping(block, moved, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_are_counted_as_mimalloc_sizes_them() {
        for size in (1..300).chain([1000, 4097, 20_000, 60_000]) {
            let layout = Layout::from_size_align(size, 1).unwrap();
            // SAFETY: each block is used within its size, and freed with its layout.
            unsafe {
                let block = Allocator.alloc(layout);
                assert_eq!(mi::mi_usable_size(block.cast()), allocation_bytes(size), "{size}");
                assert_eq!(used_bytes(), allocation_bytes(size));
                block.write_bytes(7, size);
                let grown = Allocator.realloc(block, layout, size + 9);
                assert_eq!((*grown.add(size - 1), used_bytes()), (7, allocation_bytes(size + 9)));
                std::thread::scope(|scope| {
                    let block = &mut *grown;
                    let layout = Layout::from_size_align(size + 9, 1).unwrap();
                    scope.spawn(move || Allocator.dealloc(block, layout));
                });
            }
            assert_eq!(used_bytes(), 0);
        }
        assert!(resident_bytes() > 0);
        blocks_have_the_alignment_asked_for();
    }

    /// Part of the test above, whose counts a test beside it would disturb.
    fn blocks_have_the_alignment_asked_for() {
        for (size, align) in (1..200).flat_map(|size| [8, 16, 64, 4096].map(|align| (size, align)))
        {
            let layout = Layout::from_size_align(size, align).unwrap();
            // SAFETY: each block is freed with its layout.
            unsafe {
                let blocks = [(); 3].map(|()| Allocator.alloc(layout));
                for block in [Allocator.alloc_zeroed(layout)].into_iter().chain(blocks) {
                    assert!(!block.is_null() && block.addr() % align == 0, "{size} {align}");
                    Allocator.dealloc(block, layout);
                }
            }
        }
    }
}
