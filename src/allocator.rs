//! The program's allocator, which librdkafka uses too. Setting its option is the one `unsafe` call here.

#![allow(unsafe_code)]

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, for which the crate has no name.
const PURGE_DELAY: mi_option_t = 15;
const PURGE_DELAY_MILLIS: std::ffi::c_long = 100;

/// By default freed memory is kept for a second, which in a backlog is as much again as is in use.
/// MIMALLOC_PURGE_DELAY in the environment goes over this.
pub fn return_memory_sooner() {
    // SAFETY: it only sets a number, and `main` calls this before there is another thread.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MILLIS) }
}
