fn main() -> std::process::ExitCode {
    rowmq_operator::main()
}
