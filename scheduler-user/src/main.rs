fn main() -> std::process::ExitCode {
    scheduler_user::run()
}
