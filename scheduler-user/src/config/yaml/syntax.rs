//! Puts the YAML library's complaints in words that name the cause.

use crate::config::Remark;

/// What stops a document whose aliases expand beyond their budget.
pub const EXPANDS_TOO_FAR: &str = "its aliases or nesting expand too far; write the settings out";
/// The YAML scanner's time grows with the square of the nesting.
const MAX_BRACKETS: usize = 100;

/// The start of the library's message, and the usual cause of it.
const CAUSES: [(&str, &str); 12] = [
    ("repetition limit", EXPANDS_TOO_FAR),
    ("recursion limit", EXPANDS_TOO_FAR),
    (
        "mapping values are not allowed",
        "no key can start here; give each `key: value` a line of its own and a space after its \
         colon, and indent it like the keys beside it",
    ),
    (
        "did not find expected key",
        "this lines up with no key above it; indent it like the keys beside it, and quote a value \
         that starts with a bracket",
    ),
    (
        "did not find expected '-'",
        "this lines up with no entry of its list; start it with `- `, or indent it like the keys \
         beside it",
    ),
    ("block sequence entries are not", "a list cannot start here; move its `- ` to the next line"),
    ("could not find expected ':'", "a key lacks its colon or the space after it"),
    ("did not find expected ',' or '}'", "a comma or a closing `}` is missing"),
    ("did not find expected ',' or ']'", "a comma or a closing `]` is missing"),
    ("found unexpected end of stream", "a closing quote is missing"),
    (
        "found character that cannot start",
        "no key or value can start with this character; put it in quotes",
    ),
    ("unknown anchor", "no `&name` above defines this `*name`; define it before its use"),
];

pub fn check_brackets(text: &str) -> Result<(), Remark> {
    let (mut depth, mut line) = (0_usize, 1);
    for byte in text.bytes() {
        match byte {
            b'[' | b'{' if depth == MAX_BRACKETS => {
                return Err(Remark::at(line, "brackets are nested too deeply; close some"));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b'\n' => line += 1,
            _ => {}
        }
    }
    Ok(())
}

pub fn explain(text: &str, error: &serde_yaml::Error) -> Remark {
    let (location, mut message) = (error.location(), error.to_string());
    if let Some(at) = &location {
        let place = format!(" at line {} column {}", at.line(), at.column());
        message = message.replacen(&place, "", 1);
    }
    let line = location.map(|at| at.line());
    let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    if message.contains(EXPANDS_TOO_FAR) {
        message = EXPANDS_TOO_FAR.into();
    } else if source.trim_start_matches(' ').starts_with('\t') {
        message = "this line is indented with a tab; YAML needs spaces".into();
    } else if let Some((_, cause)) = CAUSES.iter().find(|(start, _)| message.starts_with(start)) {
        // The library notices these only later, and adds where the unfinished part began.
        let began = message.split_once(" at line ").and_then(|(_, rest)| rest.split(' ').next());
        message = match began.filter(|_| !cause.contains(';')) {
            Some(began) => format!("{cause}, in what starts on line {began}"),
            None => (*cause).into(),
        };
    }
    Remark { line, message }
}
