//! Finds out whether a machine and an interface can run us, without changing either.

mod interface;
mod machine;
mod modules;

pub use interface::examine as examine_interface;
pub use machine::examine as examine_machine;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Ok,
    /// fsb runs, but not with every setting, or we could not tell.
    Warning,
    /// fsb does not run.
    Problem,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Warning => "warning",
            Self::Problem => "problem",
        }
    }

    fn with(self, text: impl Into<String>, fix: impl Into<String>) -> Finding {
        Finding { verdict: self, text: text.into(), fix: Some(fix.into()) }
    }
}

pub struct Finding {
    pub verdict: Verdict,
    pub text: String,
    pub fix: Option<String>,
}

impl Finding {
    fn ok(text: impl Into<String>) -> Self {
        Self { verdict: Verdict::Ok, text: text.into(), fix: None }
    }

    /// Splits one of the errors that commands give, which read "cause; fix".
    fn of_error(verdict: Verdict, error: &anyhow::Error) -> Self {
        let message = error.to_string();
        match message.split_once("; ") {
            Some((cause, fix)) => verdict.with(cause, fix),
            None => Self { verdict, text: message, fix: None },
        }
    }
}
