use std::process::ExitCode;

// A request makes a handful of small allocations, and this allocator serves them from the
// thread's own pages without a lock.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    tenure::run()
}
