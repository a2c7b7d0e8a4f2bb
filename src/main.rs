use std::process::ExitCode;

// A request makes a handful of small allocations, and this allocator serves them from the
// thread's own pages without a lock.
mod allocator;

#[global_allocator]
static ALLOCATOR: allocator::Mimalloc = allocator::Mimalloc;

fn main() -> ExitCode {
    tenure::run()
}
