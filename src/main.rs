// glibc's allocator slows as the heap fills with records, which shows in the time to load a million.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    streamcut::run()
}
