//! The figures in references.txt.

use crate::program::json;

const TOLERANCE: f64 = 1e-5;

struct Figure {
    path: String,
    expected: f64,
}

/// Each command that `wanted` picks, with its figures.
fn cases(wanted: fn(&str) -> bool) -> Vec<(&'static str, Vec<Figure>)> {
    let mut cases = Vec::new();
    for paragraph in include_str!("references.txt").split("\n\n").skip(1) {
        let (figures, commands): (Vec<_>, Vec<_>) =
            paragraph.lines().partition(|line| line.starts_with(' '));
        for line in commands.into_iter().filter(|line| wanted(line)) {
            let (command, root) = line.split_once('@').unwrap_or((line, ""));
            let figure = |line: &&str| {
                let (path, value) = line.trim().split_once(' ').unwrap();
                let under = if path.starts_with('/') { "" } else { "/classes/" };
                Figure { path: format!("{root}{under}{path}"), expected: value.parse().unwrap() }
            };
            cases.push((command, figures.iter().map(figure).collect()));
        }
    }
    cases
}

#[test]
fn the_models_meet_every_figure() {
    let mut checked = 0;
    for (command, figures) in cases(|command| !command.starts_with("simulate")) {
        let answer = json(command);
        for Figure { path, expected } in figures {
            let actual = answer.pointer(&path).and_then(|it| it.as_f64()).expect(&path);
            assert!((actual / expected - 1.0).abs() <= TOLERANCE, "{command}: {path} is {actual}");
            checked += 1;
        }
    }
    assert_eq!(checked, 279);
}

/// Where the half-width of the confidence interval for `path` is.
fn margin_path(path: &str) -> String {
    if path.contains("distribution") {
        path.replace("distribution", "distribution_margin")
    } else if let Some(name) = path.strip_suffix("_seconds") {
        format!("{name}_margin_seconds")
    } else {
        format!("{path}_margin")
    }
}

/// One figure in twenty should fall outside its 95% interval, and none outside twice that.
#[test]
fn the_simulator_meets_them_within_its_intervals() {
    let (mut checked, mut inside, mut worst) = (0, 0, 0.0_f64);
    for (seed, (command, figures)) in cases(|it| it.starts_with("simulate")).iter().enumerate() {
        let answer = json(&format!("{command} --seed {seed}"));
        for Figure { path, expected } in figures.iter().filter(|figure| figure.expected >= 1e-5) {
            let path = path.replace("exact_", "");
            let number = |path: &str| answer.pointer(path).and_then(|it| it.as_f64()).expect(path);
            let (actual, margin) = (number(&path), number(&margin_path(&path)));
            let off = (actual - expected).abs() / margin;
            assert!(off <= 2.0, "{command}: {path} is {actual} ± {margin}, not {expected}");
            let widest = if *expected < 0.01 { 0.6 } else { 0.1 };
            assert!(margin < widest * expected, "{command}: {path} has a margin of {margin}");
            checked += 1;
            inside += usize::from(off <= 1.0);
            worst = worst.max(off);
        }
    }
    println!("{inside} of {checked} inside their intervals; the worst is {worst:.2} margins off");
    assert_eq!(checked, 198);
    assert!(inside * 100 >= checked * 88, "only {inside} of {checked} are inside their intervals");
}
