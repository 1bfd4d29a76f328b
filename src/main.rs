fn main() -> std::process::ExitCode {
    isotest::main()
}
