use super::Selector;
use super::like::Pattern;

const HEADERS: &[(&str, &str)] = &[
    ("Region", "US"),
    ("big", "9007199254740993"),
    ("empty", ""),
    ("flag", "True"),
    ("inf", "inf"),
    ("interval", "5"),
    ("n", "5"),
    ("nan", "NaN"),
    ("off", "FALSE"),
    ("padded", "05"),
    ("path", "a\\b"),
    ("price", "10.5"),
    ("quote", "it's"),
    ("rate", "50%_é"),
    ("region", "eu"),
    ("tag", "header"),
    ("ts", "1700000000000"),
    ("x-region", "west"),
    ("地区", "东"),
];

fn matches(filter: &str) -> bool {
    let selector = Selector::new(&[], Some(filter)).unwrap_or_else(|e| panic!("{filter}: {e}"));
    selector.unwrap().matches(Some("paid"), Some("order-7"), HEADERS)
}

/// Checks each of the filters, which `;` separates. Unknown passes neither as it is nor negated.
#[track_caller]
fn assert_truth(expected: Option<bool>, filters: &str) {
    for filter in filters.split(';') {
        let found = (matches(filter), matches(&format!("NOT ({filter}\n)")));
        assert_eq!(found, (expected == Some(true), expected == Some(false)), "{filter}");
    }
}

fn error_of(filter: &str) -> String {
    let error = Selector::new(&[], Some(filter)).expect_err(filter);
    assert_eq!(error.field, "filter");
    error.reason
}

fn tags(entries: &[&str], filter: Option<&str>) -> Option<Selector> {
    Selector::new(&entries.iter().map(|&entry| entry.into()).collect::<Vec<_>>(), filter).unwrap()
}

#[test]
fn tags_match_exactly_in_either_spelling() {
    let selector = tags(&["a", " b || c ||", "d "], None).unwrap();
    for tag in ["a", "b", "c", "d "] {
        assert!(selector.matches(Some(tag), None, &[]), "{tag}");
    }
    for tag in [Some("A"), Some("d"), Some("ab"), Some(""), None] {
        assert!(!selector.matches(tag, None, &[]), "{tag:?}");
    }
}

#[test]
fn what_passes_everything_needs_no_selector() {
    for entries in [&[][..], &["*"], &["a", "*"], &["a || *"], &[""]] {
        assert!(tags(entries, None).is_none() && tags(entries, Some(" ")).is_none());
    }
}

#[test]
fn a_message_must_pass_both_tags_and_filter() {
    let selector = tags(&["a"], Some("key = 'k'")).unwrap();
    assert!(selector.matches(Some("a"), Some("k"), &[]));
    assert!(!selector.matches(Some("b"), Some("k"), &[]));
    assert!(!selector.matches(Some("a"), None, &[]));
}

#[test]
fn names() {
    assert_truth(
        Some(true),
        r#"region = 'eu'; Region = 'US'; "x-region" = 'west'; TAGS = 'paid'; tag = 'paid';
        KEYS = 'order-7'; key = 'order-7'; "tag" = 'header'; interval = 5; 地区 = '东';
        REGION IS NULL; "and" IS NULL; case IS NULL"#,
    );
}

#[test]
fn literals() {
    assert_truth(
        Some(true),
        r"quote = 'it''s'; path = 'a\b'; empty = ''; n = 5.; n>.5; n < 5E10; n = 50e-1; n=+5; n>-1;
        n > -9223372036854775808; n < 9223372036854775807; TRUE; NULL IS NULL; 1 IS NOT NULL",
    );
    assert_truth(Some(false), "FALSE; n<-1; n<=-1; n<=+1");
}

#[test]
fn operators() {
    assert_truth(
        Some(true),
        "n <> 4; n != 4; n < 6; n <= 5; n >= 5; 4 < n; n BETWEEN 5 AND 5; n NOT BETWEEN 6 AND 7;
        price BETWEEN n AND ts; region IN ('us', 'eu'); n IN (4, 5); n NOT IN (4); gone IS NULL;
        empty IS NOT NULL; NOT n = 1; TRUE OR TRUE AND FALSE; (n) = (5); ((n) = 5); (-1) < n",
    );
    assert_truth(
        Some(false),
        "n <> 5; n < 5; n > 5; n BETWEEN 6 AND 7; region NOT IN ('eu'); n IS NULL;
        (TRUE OR TRUE) AND FALSE; NOT FALSE AND FALSE",
    );
}

#[test]
fn patterns() {
    assert_truth(
        Some(true),
        "key LIKE 'order%'; key NOT LIKE 'Order%'; rate LIKE '50!%!__' ESCAPE '!';
        rate CONTAINS '%_'; key STARTSWITH 'ord'; key ENDSWITH '-7'; key NOT CONTAINS '%';
        key NOT STARTSWITH '7'; key NOT ENDSWITH 'ord'; empty CONTAINS ''",
    );
    assert_truth(Some(false), "key LIKE 'order'; key LIKE 'order!%' ESCAPE '!'");
}

#[test]
fn keywords_in_any_case_and_comments() {
    assert_truth(Some(true), "n between 1 And 9 /* or */ aNd key startsWith 'o' -- AND FALSE");
}

#[test]
fn a_value_takes_the_type_of_what_is_beside_it() {
    assert_truth(
        Some(true),
        "price > 10; ts > 0; n > 0.0; padded = 5; big = 9007199254740993; big > 9007199254740992.0;
        flag = TRUE; off = false; flag; padded <> n; padded >= n; price > n",
    );
    assert_truth(Some(false), "big = 9007199254740992; padded = '5'; flag = 'true'; off");
}

#[test]
fn unknown_spreads_by_three_valued_logic() {
    assert_truth(
        None,
        "NULL; gone = 1; 'x' <> gone; gone = lost; region > 1; nan <> 1; inf > 1; empty = 0; n;
        n = TRUE; gone IN ('a'); n IN (4, gone); gone LIKE '%'; gone NOT CONTAINS 'a';
        gone BETWEEN 1 AND 2; NULL AND TRUE; NULL OR FALSE; NOT NULL",
    );
    assert_truth(Some(true), "region > 1 OR n = 5; TRUE OR NULL; n IN (gone, 5)");
    assert_truth(Some(false), "NULL AND FALSE; FALSE AND NULL; n BETWEEN gone AND 4");
}

#[test]
fn a_syntax_error_gives_its_reason_and_position() {
    for (filter, reason, column) in [
        ("upper(a) = 'A'", "found `(`", 6),
        ("a IN (SELECT 1)", "found `1`", 14),
        ("a + 1 = 2", "found `+`", 3),
        ("a = 1 b = 2", "found `b`", 7),
        ("a = 1;", "found `;`", 6),
        ("a =", "found the end", 4),
        ("(a = 1", "found the end", 7),
        ("a = AND b", "a name or a literal", 5),
        ("a IN ()", "a name or a literal", 7),
        ("a NOT NULL", "expected BETWEEN", 7),
        ("5", "a comparison", 2),
        ("a = -b", "a number", 6),
        ("a = 'open", "Unterminated", 5),
        ("a = NULL", "IS NULL", 5),
        ("a IN (1, NULL)", "IS NULL", 10),
        ("a > 'x'", "order", 5),
        ("TRUE <= a", "order", 1),
        ("a BETWEEN 'a' AND 'b'", "order", 11),
        ("a BETWEEN 2 AND 1.5", "lower bound", 11),
        ("a = 9223372036854775808", "64 bits", 5),
        ("a = 1e999", "64 bits", 5),
        ("a CONTAINS b", "a string", 12),
        ("1 LIKE '1'", "pattern", 1),
        ("a LIKE 'x' ESCAPE '!!'", "one character", 19),
        ("a LIKE 'x!' ESCAPE '!'", "must precede", 8),
    ] {
        let found = error_of(filter);
        let position = format!("at line 1, column {column}");
        assert!(found.contains(reason) && found.ends_with(&position), "{filter}: {found}");
    }
    assert!(error_of("a = 1 AND\n  b >").ends_with("at line 2, column 6"));
}

#[test]
fn length_and_nesting_are_bounded() {
    let nested = |depth| format!("{}n = 5{}", "(".repeat(depth), ")".repeat(depth));
    assert!(matches(&nested(32)));
    assert!(matches(&format!("{}n = 5", "off OR ".repeat(1100))));
    for filter in [nested(33), "(".repeat(8000), format!("{}a", "NOT ".repeat(2000))] {
        assert!(error_of(&filter).contains("nests deeper than 32"));
    }
    assert!(error_of(&format!("'{}' = a", "é".repeat(4096))).contains("8192 bytes"));
}

/// Every string of up to five of the letters.
fn strings(letters: &str) -> Vec<String> {
    let longer = |shorter: &Vec<String>| {
        Some(shorter.iter().flat_map(|s| letters.chars().map(move |c| format!("{s}{c}"))).collect())
    };
    std::iter::successors(Some(vec![String::new()]), longer).take(6).flatten().collect()
}

fn like_by_definition(pattern: &[char], value: &[char]) -> bool {
    match (pattern, value) {
        (['%', rest @ ..], _) => (0..=value.len()).any(|n| like_by_definition(rest, &value[n..])),
        ([p, rest @ ..], [v, tail @ ..]) => (*p == '_' || p == v) && like_by_definition(rest, tail),
        _ => pattern.is_empty() && value.is_empty(),
    }
}

#[test]
fn like_agrees_with_its_definition() {
    let chars = |text: &str| text.chars().collect::<Vec<_>>();
    let values = strings("aé");
    for text in strings("aé%_") {
        let pattern = Pattern::like(&text, None).unwrap();
        for value in &values {
            let expected = like_by_definition(&chars(&text), &chars(value));
            assert_eq!(pattern.matches(value), expected, "{value} LIKE {text}");
        }
    }
}

#[test]
fn like_ends_where_backtracking_would_not() {
    let pattern = Pattern::like(&format!("{}%b%", "%a_".repeat(500)), None).unwrap();
    assert!(!pattern.matches(&"a".repeat(10_000)));
}
