//! Names from files and arguments stay text, in the terminal and in a plot.

use crate::captures::{Link, Order, Packet, pcap};
use crate::program::Folder;

const ODD: [char; 6] = ['\x1b', '\x07', '\u{9b}', '\u{7f}', '\u{202e}', '\u{ffff}'];
const NAME: &str = "a\x1b]0;b\x07\u{9b}\u{7f}\u{202e}\u{ffff}\nforged";
const IN_YAML: &str = r#""a\e]0;b\a\x9b\x7f\u202e\uffff\nforged<&""#;

fn folder(test: &str) -> Folder {
    let folder = Folder::new(test);
    let classes = format!("[{{ name: {IN_YAML}, threshold: 4 }}, {{ name: b, threshold: 9 }}]");
    let file =
        format!("interfaces: {{ wan: {{ egress: {{ rate: 20000, classes: {classes} }} }} }}");
    folder.write(NAME, file);
    folder.write("capture", pcap(&[Packet::PLAIN], Link::Ethernet, Order::Little, false));
    folder
}

#[test]
fn no_command_prints_a_name_that_a_terminal_would_obey() {
    let folder = folder("names");
    for command in [
        "check @",
        "check @.missing",
        "import @",
        "doctor @",
        "simulate --rate 9mbit --pcap @",
        "simulate --pcap capture --config @",
        "simulate --pcap capture --config @ --json",
        "simulate --pcap capture --rate 9mbit --plot @.png",
        "plan --rate 20mbit --delays 5ms,50ms --device wan --write @.yaml",
    ] {
        let words = command.split(' ').map(|word| word.replace('@', NAME));
        let output = folder.command("").args(words).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        let is_harmless = !text.contains(ODD) && !text.contains("\nforged");
        assert!(is_harmless && text.contains(r"\nforged"), "{command}: {text:?}");
    }
    let output = folder.command("check --rate").arg(NAME).env("CLICOLOR_FORCE", "1").output();
    assert!(!String::from_utf8(output.unwrap().stderr).unwrap().contains(ODD));
}

#[test]
fn json_keeps_a_name_whole_and_a_plot_holds_only_what_xml_allows() {
    let folder = folder("names-in-plots");
    let mut command = folder.command("simulate --pcap capture --plot a.svg --json --config");
    let answer: serde_json::Value =
        serde_json::from_slice(&command.arg(NAME).output().unwrap().stdout).unwrap();
    assert_eq!(answer["classes"][0]["name"], format!("{NAME}<&"));
    let svg = folder.read("a.svg");
    assert!(!svg.contains(ODD) && svg.contains(r"\u{ffff}\nforged&lt;&amp;"), "{svg}");
}
