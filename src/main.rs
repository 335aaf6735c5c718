fn main() -> std::process::ExitCode {
    streamcut::run()
}
