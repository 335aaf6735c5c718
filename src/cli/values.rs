//! Reads the file of `revoke --each`: one value to a line. Whatever may be something else is refused, by its line.

use std::io::Read;
use std::path::Path;

use crate::admin::{MAX_LIST_BYTES, MAX_VALUES};
use crate::revocation::{Claim, MAX_VALUE_BYTES};
use crate::text::{is_disruptive, quoted};

/// A first line of nothing but these, and the claim's own name, is a heading.
const HEADING_WORDS: &str = "sub subject sid session jti token e mail email address user username name login account \
    member employee principal object id uid uuid guid oid upn value list primary work to revoke";
const SEPARATORS: [char; 3] = [',', ';', '\t'];

pub fn read(path: &Path, claim: &str) -> Result<Vec<String>, String> {
    let place = if path == "-" { "standard input".into() } else { path.display().to_string() };
    let unreadable = |error| format!("cannot read {place}: {error}");
    let input: Box<dyn Read> =
        if path == "-" { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(path).map_err(unreadable)?) };
    let mut bytes = Vec::new();
    if input.take(MAX_LIST_BYTES as u64 + 1).read_to_end(&mut bytes).map_err(unreadable)? > MAX_LIST_BYTES {
        return Err(format!("{place} is larger than 16 MiB; split it"));
    }
    let text = String::from_utf8(bytes).map_err(|_| format!("{place} is not UTF-8; save it in that encoding"))?;
    parse(&text, claim).map_err(|problem| format!("{place}: {problem}; nothing was revoked"))
}

pub fn parse(text: &str, claim_name: &str) -> Result<Vec<String>, String> {
    let claim = Claim::try_from(claim_name.to_owned()).unwrap_or_else(|_| Claim::named(claim_name));
    let mut values = Vec::new();
    for (number, line) in (1..).zip(text.lines().flat_map(|line| line.trim_end_matches('\r').split('\r'))) {
        let at_fault = |problem| format!("line {number}, {}, {problem}", quoted(line.trim()));
        values.extend(
            value_in(line, &claim, claim_name, values.is_empty()).map_err(at_fault)?.map(|value| (number, value)),
        );
    }
    match &values[..] {
        [] => Err("it has no value".into()),
        _ if values.len() > MAX_VALUES => Err(format!("it has more than {MAX_VALUES} values, so split it")),
        [(number, first), rest @ ..]
            if is_a_word(first) && !rest.is_empty() && rest.iter().all(|(_, one)| is_an_id(one)) =>
        {
            Err(format!(
                "line {number}, {}, is unlike the others and looks like a heading; remove it, or move it down",
                quoted(first)
            ))
        }
        _ => Ok(values.into_iter().map(|(_, value)| value).collect()),
    }
}

/// `None` for a blank line.
fn value_in(line: &str, claim: &Claim, claim_name: &str, is_first: bool) -> Result<Option<String>, &'static str> {
    // A spreadsheet adds separators for its empty columns, and files that were joined each keep their mark.
    let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}');
    let cell = line.trim_start_matches(is_blank).trim_end_matches(|c| is_blank(c) || SEPARATORS.contains(&c));
    let inside = cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    let in_quotes = inside.filter(|inside| !inside.replace("\"\"", "").contains('"'));
    let value = in_quotes.map_or(cell.to_owned(), |inside| inside.trim_matches(is_blank).replace("\"\"", "\""));
    // A group's name may have spaces in it, and an id has none.
    let has_gap =
        if matches!(claim, Claim::Other(_)) { value.contains("  ") } else { value.contains(char::is_whitespace) };
    let is_address =
        value.matches('@').count() == 1 && !value.contains(|c: char| c.is_whitespace() || ",;:<|".contains(c));
    let is_bare = in_quotes.is_none();
    Err(match () {
        () if value.is_empty() => return Ok(None),
        () if is_first && is_heading(&value, claim_name) => {
            "looks like a heading; remove it, or move it down if it is a value"
        }
        () if is_bare && ["#", "```", "sep="].iter().any(|mark| value.starts_with(mark)) => {
            "looks like a comment; remove it, or put the value in double quotes"
        }
        () if is_bare && (value.contains(SEPARATORS) || has_gap || value.contains('"')) => {
            "has several columns or words; give one value to a line, in double quotes if it has spaces or commas"
        }
        () if *claim == Claim::Email && !is_address => "is no bare e-mail address",
        () if is_bare && value.starts_with(['\'', '‘', '“']) => {
            "begins with a quotation mark; remove it, or use plain double quotes"
        }
        () if value.contains(is_disruptive) => "has a control character; save the file as UTF-8 text",
        () if is_bare && value.to_lowercase().contains("e+") && value.parse::<f64>().is_ok() => {
            "is a number that a spreadsheet has rounded; export the column as text"
        }
        () if value.len() > MAX_VALUE_BYTES => "is too long to be a claim's value",
        () => return Ok(Some(value)),
    })
}

fn is_heading(value: &str, claim_name: &str) -> bool {
    let letters = |text: &str| text.to_lowercase().replace([' ', '_', '-', ':', '.'], "");
    let claim_name = letters(claim_name);
    let words = Vec::from_iter(HEADING_WORDS.split_whitespace().chain([&*claim_name]).filter(|word| !word.is_empty()));
    // Whether it can be cut into those words, each with or without a plural's ending.
    let text = letters(value);
    let mut is_reached = vec![false; text.len() + 1];
    is_reached[0] = !text.is_empty();
    for at in 0..text.len() {
        for word in words.iter().filter(|word| text.as_bytes()[at..].starts_with(word.as_bytes())) {
            for ending in ["", "s", "es"]
                .into_iter()
                .filter(|ending| text.as_bytes()[at + word.len()..].starts_with(ending.as_bytes()))
            {
                is_reached[at + word.len() + ending.len()] |= is_reached[at];
            }
        }
    }
    is_reached[text.len()]
}

fn is_a_word(value: &str) -> bool {
    let stem = value.strip_suffix(|c: char| c.is_ascii_digit()).unwrap_or(value);
    !stem.is_empty() && stem.chars().all(|c| c.is_alphabetic() || " _-:.".contains(c))
}

/// An address, a number, or a long random one.
fn is_an_id(value: &str) -> bool {
    let digits = value.bytes().filter(u8::is_ascii_digit).count();
    value.contains('@') || digits == value.len() || value.len() >= 16 && digits > 0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::revocation::arbitrary::seeded;

    #[test]
    fn a_file_as_people_save_it_gives_the_same_values() {
        for text in [
            "alice\nbob",
            "\u{feff}alice\r\nbob\r\n",
            "\n  alice \t\n\n\u{a0}bob\u{200b}\n \n",
            "alice\rbob\r",
            "\"alice\"\n\" bob \"",
            "alice,,\n,,\nbob;\n",
        ] {
            assert_eq!(parse(text, "sub").unwrap(), ["alice", "bob"], "{text:?}");
        }
        assert_eq!(
            parse("\"CN=a \"\"b\"\",O=c\"\nauth0|7\nuser", "sub").unwrap(),
            ["CN=a \"b\",O=c", "auth0|7", "user"]
        );
        assert_eq!(parse("Domain Admins\nEd", "group").unwrap(), ["Domain Admins", "Ed"]);
    }

    #[test]
    fn what_may_be_no_value_is_refused_by_its_line() {
        for (text, claim, line, cause) in [
            ("sub\nalice", "sub", 1, "heading"),
            ("\r\n\"User ID\"\r\nalice", "sub", 2, "heading"),
            ("E-mail addresses\na@b", "email", 1, "heading"),
            ("Tenants\nacme", "tenant", 1, "heading"),
            ("Mitarbeiter\n6f1c0d2e-9b7a-4c3d\n7a2d0d2e-9b7a-4c3d", "sub", 1, "heading"),
            ("Leavers in March\nalice", "sub", 1, "several columns"),
            ("alice\n\nbob,Bob", "sub", 3, "several columns"),
            ("alice\tAlice", "sub", 1, "several columns"),
            ("\"alice\";\"Alice\"", "sub", 1, "several columns"),
            (",alice", "sub", 1, "several columns"),
            ("acme  Acme", "tenant", 1, "several columns"),
            ("a@b\nbob", "email", 2, "e-mail"),
            ("\"a@b, c@d\"", "email", 1, "e-mail"),
            ("mailto:a@b", "email", 1, "e-mail"),
            ("alice\u{a0}bob", "sub", 1, "several columns"),
            ("'alice'", "sub", 1, "quotation mark"),
            ("Column1\n6f1c0d2e-9b7a-4c3d", "sub", 1, "heading"),
            ("1.2e+17", "sub", 1, "rounded"),
            ("sep=;\nalice", "sub", 1, "comment"),
            ("```\nalice\n```", "sub", 1, "comment"),
            ("alice\n#bob", "sub", 2, "comment"),
            ("1.08E+20", "sub", 1, "rounded"),
            ("a\0l\0", "sub", 1, "control character"),
        ] {
            let problem = parse(text, claim).unwrap_err();
            assert!(problem.starts_with(&format!("line {line}, ")) && problem.contains(cause), "{text:?}: {problem}");
        }
        assert_eq!(parse(" \n", "sub").unwrap_err(), "it has no value");
    }

    proptest! {
        #![proptest_config(seeded(1000))]

        #[test]
        fn fuzz_a_list_is_refused_or_has_just_its_lines(
            lines in prop::collection::vec(prop_oneof![8 => "[ \t]?(bob|é7|k@x|user|\"a, b\")[ ,]?", 1 => "[a\",; #é\u{feff}E+1]{0,6}"], 1..6),
            end in prop::sample::select(vec!["\n", "\r\n", "\r", "\n\n"]),
            claim in prop::sample::select(vec!["sub", "email", "team", ""]),
        ) {
            let values = parse(&lines.join(end), claim).ok();
            prop_assert_eq!(&values, &parse(&lines.join("\n"), claim).ok());
            for value in values.unwrap_or_default() {
                prop_assert!(!value.is_empty() && lines.iter().any(|line| line.contains(&value.replace('"', "\"\""))));
            }
        }
    }
}
