//! Runs the real binary.

use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

/// Where a test keeps its files, and runs `fsb`.
pub struct Folder(pub PathBuf);

impl Folder {
    pub fn new(test: &str) -> Self {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("planning").join(test);
        if path.exists() {
            std::fs::remove_dir_all(&path).unwrap();
        }
        std::fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.0.join(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.join(name)).unwrap()
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_fsb"));
        command.args(words.split_whitespace()).current_dir(&self.0);
        command
    }

    pub fn run(&self, words: &str) -> Output {
        self.command(words).output().unwrap()
    }

    #[track_caller]
    pub fn text(&self, words: &str) -> String {
        let output = self.run(words);
        assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{words} --json"))).unwrap()
    }

    /// Replays it under the default preset, at ten bytes a microsecond.
    #[track_caller]
    pub fn replay(&self, capture: &[u8], flags: &str) -> Value {
        self.write("capture", capture);
        self.json(&format!("simulate --pcap capture --rate 80mbit {flags}"))
    }

    #[track_caller]
    pub fn refuses(&self, words: &str, status: i32, message: &str) {
        let output = self.run(words);
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(status), "{words}: {complaint}");
        assert!(complaint.contains(message), "{words}: {complaint}");
        assert!(output.stdout.is_empty(), "{words}");
    }
}

/// For commands that touch no file.
pub fn anywhere() -> Folder {
    Folder(env!("CARGO_TARGET_TMPDIR").into())
}

#[track_caller]
pub fn json(words: &str) -> Value {
    anywhere().json(words)
}

/// One field of every class.
#[track_caller]
pub fn column(answer: &Value, field: &str) -> Vec<f64> {
    let number =
        |class: &Value| class[field].as_f64().unwrap_or_else(|| panic!("no {field} in {class}"));
    answer["classes"].as_array().unwrap().iter().map(number).collect()
}

pub fn warns(answer: &Value, words: &str) -> bool {
    answer["warnings"].as_array().unwrap().iter().any(|it| it.as_str().unwrap().contains(words))
}

#[track_caller]
pub fn assert_near(actual: &[f64], expected: &[f64], relative: f64) {
    let near = |(a, e): (&f64, &f64)| (a - e).abs() <= relative * e.abs();
    let all_near = actual.len() == expected.len() && actual.iter().zip(expected).all(near);
    assert!(all_near, "{actual:?} is not within {relative} of {expected:?}");
}
