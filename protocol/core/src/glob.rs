//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^abc]` and `\` escapes.

/// Whether `text` matches `pattern`, in time proportional at worst to the product of their lengths.
///
/// Only the latest `*` is ever retried, because it can match any text that an earlier one could.
pub fn matches(pattern: &[u8], text: &[u8], ignore_case: bool) -> bool {
    if text.is_empty() {
        // Redis lets no pattern match the empty string but the lone star that stands for "all".
        return matches!(pattern, b"" | b"*");
    }
    let (mut pattern, mut text) = (pattern, text);
    let mut retry = None;
    while let [byte, text_rest @ ..] = text {
        if let [b'*', pattern_rest @ ..] = pattern {
            if pattern_rest.is_empty() {
                return true;
            }
            pattern = pattern_rest;
            retry = Some((pattern, text));
        } else if let Some(pattern_rest) = match_byte(pattern, *byte, ignore_case) {
            (pattern, text) = (pattern_rest, text_rest);
        } else if let Some((after_star, [_, shorter @ ..])) = retry {
            (pattern, text) = (after_star, shorter);
            retry = Some((pattern, text));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// If the pattern's first element accepts `byte`, the pattern after that element.
fn match_byte(pattern: &[u8], byte: u8, ignore_case: bool) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte, ignore_case);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, ignore_case),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            (fold(*literal, ignore_case) == fold(byte, ignore_case), rest)
        }
    };
    accepted.then_some(rest)
}

/// Whether a class holds `byte`, and the pattern after it. An unclosed class ends with the pattern.
fn search_class(mut class: &[u8], byte: u8, ignore_case: bool) -> (bool, &[u8]) {
    let folded = fold(byte, ignore_case);
    let mut found = false;
    loop {
        let (accepted, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [from, b'-', to, rest @ ..] => {
                let (low, high) = (*from.min(to), *from.max(to));
                ((fold(low, ignore_case)..=fold(high, ignore_case)).contains(&folded), rest)
            }
            [literal, rest @ ..] => (fold(*literal, ignore_case) == folded, rest),
        };
        found |= accepted;
        class = rest;
    }
}

fn fold(byte: u8, ignore_case: bool) -> u8 {
    if ignore_case { byte.to_ascii_lowercase() } else { byte }
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn follows_redis() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*llo", "hllo", true),
            ("*a*b", "xaxbxb", true),
            ("*a*b", "xaxbx", false),
            ("h[^e]llo", "hello", false),
            ("h[b-a]llo", "hallo", true),
            ("h[\\]]", "h]", true),
            ("a[bc", "ac", true),
            ("a\\*", "ab", false),
            ("a\\", "a\\", true),
            ("a**", "a", true),
            ("*", "", true),
            ("", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes(), false), expected, "{pattern}");
        }
        assert!(matches(b"MAX[L-N]*", b"maxmemory", true));
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 2000], false));
    }
}
