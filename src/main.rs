mod allocator;

fn main() -> std::process::ExitCode {
    allocator::return_memory_sooner();
    rowcast::main()
}
