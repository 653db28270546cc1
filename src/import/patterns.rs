//! The Java regular expressions in the other programs' settings.

/// Each character with its offset and its depth in brackets. `None` stands for one that is escaped.
fn syntax(text: &str) -> impl Iterator<Item = (usize, Option<char>, i32)> {
    let (mut depth, mut is_escaped) = (0, false);
    text.char_indices().map(move |(at, letter)| {
        let letter = (!std::mem::take(&mut is_escaped)).then_some(letter);
        match letter {
            Some('\\') => is_escaped = true,
            Some('(' | '[' | '{') => depth += 1,
            Some(')' | ']' | '}') => depth -= 1,
            _ => {}
        }
        (at, letter, depth)
    })
}

/// A separator that is escaped or in brackets belongs to its part.
fn split(text: &str, separator: char) -> Vec<&str> {
    let cuts = syntax(text).filter(|&(_, letter, depth)| letter == Some(separator) && depth <= 0).map(|(at, ..)| at);
    let mut start = 0;
    cuts.chain([text.len()]).map(|end| &text[std::mem::replace(&mut start, end + 1)..end]).collect()
}

/// The items of a list of regular expressions.
pub(super) fn split_patterns(list: &str) -> Vec<String> {
    split(list, ',').into_iter().map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned).collect()
}

/// The pattern that matches the same here, where classes such as `\w` would reach beyond ASCII.
pub(super) fn from_java(pattern: &str) -> Option<String> {
    let mut ours = String::new();
    for (letter, (_, plain, _)) in pattern.chars().zip(syntax(pattern)) {
        let class =
            [('w', "word"), ('d', "digit"), ('s', "space")].into_iter().find(|it| it.0 == letter.to_ascii_lowercase());
        match class.filter(|_| plain.is_none()) {
            Some((_, class)) => {
                ours.pop();
                ours += &format!("[[:{}{class}:]]", if letter.is_uppercase() { "^" } else { "" });
            }
            None => ours.push(letter),
        }
    }
    regex::Regex::new(&ours).is_ok().then_some(ours)
}

/// `expression` as a part of a longer pattern, in which it stands for one name. An end without an anchor gets `filler`.
/// `None` if it has an anchor elsewhere.
pub(super) fn embedded(expression: &str, filler: &str) -> Option<String> {
    let branch = |branch: &str| {
        let (start, branch) = branch.strip_prefix('^').map_or((filler, branch), |rest| ("", rest));
        let is_anchored = syntax(branch).last().is_some_and(|(_, letter, _)| letter == Some('$'));
        let (end, branch) = if is_anchored { ("", &branch[..branch.len() - 1]) } else { (filler, branch) };
        let is_anchor = |(at, letter, _): (usize, Option<char>, i32)| match letter {
            Some('^') => !branch[..at].ends_with('['),
            None => branch[at..].starts_with(['A', 'z', 'Z']),
            other => other == Some('$'),
        };
        (!syntax(branch).any(is_anchor)).then(|| format!("{start}{branch}{end}"))
    };
    Some(format!("(?:{})", split(expression, '|').into_iter().map(branch).collect::<Option<Vec<_>>>()?.join("|")))
}
