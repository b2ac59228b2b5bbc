//! Errors as the CNI specification has them.

/// The specification's numbers. Those from 100 on are a plugin's own.
#[derive(Clone, Copy, Debug)]
pub enum Code {
    IncompatibleVersion = 1,
    UnsupportedField = 2,
    InvalidEnvironment = 4,
    Io = 5,
    Undecodable = 6,
    InvalidConfig = 7,
    NotAvailable = 50,
    /// The interface or the kernel did not allow it.
    Failed = 100,
    /// What CHECK found is not what ADD made.
    Differs = 101,
}

impl Code {
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { code: self, message: message.into() }
    }
}

#[derive(Debug)]
pub struct Failure {
    pub code: Code,
    pub message: String,
}

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        let code =
            if error.is::<crate::config::Mistake>() { Code::InvalidConfig } else { Code::Failed };
        code.because(format!("{error:#}"))
    }
}
