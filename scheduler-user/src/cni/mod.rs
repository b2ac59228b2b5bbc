//! fsb as a chained CNI plugin, which gives each pod a shaper on the host's end of its veth pair.

mod call;
mod config;
mod failure;
mod operations;
mod veth;

use call::{Call, Operation};
use config::{Config, VERSIONS};
use failure::{Code, Failure};
use serde_json::{Value, json};
use std::io::{Read, Write};
use std::process::ExitCode;

/// Far more than any network's configuration.
const MOST_INPUT_BYTES: u64 = 1 << 24;

/// A runtime passes no arguments, and names the operation in the environment.
pub fn is_called() -> bool {
    std::env::args_os().len() <= 1 && std::env::var_os(call::COMMAND).is_some()
}

/// Both results and failures go to standard output, as JSON.
pub fn run() -> ExitCode {
    let input = read_input();
    let stated = input.as_ref().ok().and_then(|input| input["cniVersion"].as_str());
    let version = stated.unwrap_or(config::NEWEST_VERSION).to_owned();
    let (mut answer, status) = match serve(input) {
        Ok(None) => return ExitCode::SUCCESS,
        Ok(Some(result)) => (result, ExitCode::SUCCESS),
        Err(Failure { code, message }) => {
            (json!({ "code": code as u32, "msg": message }), ExitCode::FAILURE)
        }
    };
    answer["cniVersion"] = version.into();
    writeln!(std::io::stdout(), "{answer}").map_or(ExitCode::FAILURE, |()| status)
}

fn read_input() -> Result<Value, Failure> {
    let mut bytes = Vec::new();
    let read = std::io::stdin().take(MOST_INPUT_BYTES).read_to_end(&mut bytes);
    read.map_err(|error| Code::Io.because(format!("cannot read standard input: {error}")))?;
    serde_json::from_slice(&bytes).map_err(|error| {
        Code::Undecodable.because(format!("the network's configuration is not JSON: {error}"))
    })
}

fn serve(input: Result<Value, Failure>) -> Result<Option<Value>, Failure> {
    let operation = Operation::from_environment()?;
    let config = || Config::new(input?, operation);
    match operation {
        Operation::Version => Ok(Some(json!({ "supportedVersions": VERSIONS }))),
        Operation::Add => operations::add(&config()?, &Call::from_environment()?).map(Some),
        Operation::Check => {
            operations::check(&config()?, &Call::from_environment()?).map(|()| None)
        }
        Operation::Del => operations::delete(&config()?, &Call::from_environment()?).map(|()| None),
        Operation::Gc => operations::collect_garbage(&config()?).map(|()| None),
        Operation::Status => config().and_then(|_| operations::status()).map(|()| None),
    }
}
