//! The program's allocator: mimalloc, but for large blocks.
//!
//! mimalloc keeps freed blocks for a while, and copies one that grows. A few large rows on their way through several
//! threads would so take many times their size. The system maps such blocks instead, which grow in place and go at once.

use std::alloc::{GlobalAlloc, Layout, System};

use mimalloc::MiMalloc;

const LARGE_BYTES: usize = 4 << 20;

pub struct Allocator;

impl Allocator {
    /// glibc would otherwise take to keeping blocks of each size that it has once freed. It may keep a little, or it
    /// would give the memory of librdkafka's batches back to the system after each one.
    pub fn prepare() {
        #[cfg(target_env = "gnu")]
        // SAFETY: mallopt takes no pointer.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, LARGE_BYTES as libc::c_int);
            libc::mallopt(libc::M_TRIM_THRESHOLD, LARGE_BYTES as libc::c_int);
        }
    }
}

// SAFETY: a block's size alone decides whose it is, and callers give that size again when they free or resize it.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { if layout.size() < LARGE_BYTES { MiMalloc.alloc(layout) } else { System.alloc(layout) } }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { if layout.size() < LARGE_BYTES { MiMalloc.alloc_zeroed(layout) } else { System.alloc_zeroed(layout) } }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            if layout.size() < LARGE_BYTES { MiMalloc.dealloc(block, layout) } else { System.dealloc(block, layout) }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe {
            match (layout.size() < LARGE_BYTES, size < LARGE_BYTES) {
                (true, true) => MiMalloc.realloc(block, layout, size),
                (false, false) => System.realloc(block, layout, size),
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}
