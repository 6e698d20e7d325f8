//! The grammar of filters, over sqlparser's tokens.
//!
//! `Parser::parse_expr` would read all of SQL: it gives a meaning to likely header names such as
//! `interval` and `case`, and lacks RocketMQ's operators. So the subset is spelt out here:
//!
//! ```text
//! any       = all {OR all}
//! all       = factor {AND factor}
//! factor    = NOT factor | "(" any ")" | predicate
//! predicate = operand [operator operand | IS [NOT] NULL | [NOT] (BETWEEN | IN | LIKE | …) …]
//! ```

use std::cmp::Ordering;

use sqlparser::tokenizer::{Location, Token};

use super::condition::{Condition, Operand, Operator};
use super::like::Pattern;
use super::number::Number;
use super::tokens::{SyntaxError, Tokens};

/// The deepest nesting of parentheses and `NOT`s. It bounds every recursion over a condition.
const MAX_NESTING: usize = 32;

/// A header with one of these names must be written in double quotes.
const RESERVED: [&str; 8] = ["AND", "BETWEEN", "ESCAPE", "IN", "IS", "LIKE", "NOT", "OR"];

pub(super) fn condition(text: &str) -> Result<Condition, SyntaxError> {
    let mut tokens = Tokens::new(text)?;
    let condition = any(&mut tokens, 0)?;
    tokens.expect(&Token::EOF, "AND, OR or the end")?;
    Ok(condition)
}

fn any(tokens: &mut Tokens, depth: usize) -> Result<Condition, SyntaxError> {
    let all = |tokens: &mut Tokens| chain(tokens, "AND", Condition::All, |t| factor(t, depth));
    chain(tokens, "OR", Condition::Any, all)
}

fn chain(
    tokens: &mut Tokens,
    keyword: &str,
    join: fn(Vec<Condition>) -> Condition,
    part: impl Fn(&mut Tokens) -> Result<Condition, SyntaxError>,
) -> Result<Condition, SyntaxError> {
    let mut parts = vec![part(tokens)?];
    while tokens.take_keyword(keyword) {
        parts.push(part(tokens)?);
    }
    Ok(if parts.len() == 1 { parts.remove(0) } else { join(parts) })
}

fn factor(tokens: &mut Tokens, depth: usize) -> Result<Condition, SyntaxError> {
    if depth > MAX_NESTING {
        return Err(SyntaxError::new(
            format!("nests deeper than {MAX_NESTING}"),
            tokens.position(),
        ));
    }
    if tokens.take_keyword("NOT") {
        return Ok(negated_if(true, factor(tokens, depth + 1)?));
    }
    if at_enclosed_operand(tokens) || !tokens.take(&Token::LParen) {
        return predicate(tokens);
    }
    let inner = any(tokens, depth + 1)?;
    tokens.expect(&Token::RParen, "AND, OR or `)`")?;
    Ok(inner)
}

/// Whether the next parenthesis encloses an operand, as in `(a) = 1`, and not a condition, as in
/// `(a = 1)`.
fn at_enclosed_operand(tokens: &Tokens) -> bool {
    let opened = (0..MAX_NESTING).take_while(|n| *tokens.peek(*n) == Token::LParen).count();
    let signed = matches!(tokens.peek(opened), Token::Plus | Token::Minus);
    let after = opened + usize::from(signed) + 1;
    opened > 0 && (after..after + opened).all(|n| *tokens.peek(n) == Token::RParen)
}

fn predicate(tokens: &mut Tokens) -> Result<Condition, SyntaxError> {
    let left = operand(tokens)?;
    if let Some(operator) = operator(tokens.peek(0)) {
        tokens.advance();
        return comparison(left, operator, operand(tokens)?);
    }
    if tokens.take_keyword("IS") {
        let negated = tokens.take_keyword("NOT");
        tokens.expect_keyword("NULL")?;
        return Ok(negated_if(negated, Condition::IsNull(left.value)));
    }
    let negated = tokens.take_keyword("NOT");
    let condition = if tokens.take_keyword("BETWEEN") {
        between(tokens, left)?
    } else if tokens.take_keyword("IN") {
        Condition::In(left.comparable_by(Operator::Equal)?, list(tokens)?)
    } else if let Some(pattern) = pattern(tokens)? {
        if matches!(left.value, Operand::Number(_) | Operand::Boolean(_)) {
            return Err(SyntaxError::new("only a name or a string can match a pattern", left.at));
        }
        Condition::Like(left.value, pattern)
    } else if negated {
        return Err(tokens.expected("BETWEEN, IN, LIKE, CONTAINS, STARTSWITH or ENDSWITH"));
    } else if matches!(left.value, Operand::Text(_) | Operand::Number(_)) {
        return Err(tokens.expected("a comparison"));
    } else {
        Condition::IsTrue(left.value)
    };
    Ok(negated_if(negated, condition))
}

fn negated_if(negated: bool, condition: Condition) -> Condition {
    if negated { Condition::Not(Box::new(condition)) } else { condition }
}

fn operator(token: &Token) -> Option<Operator> {
    Some(match token {
        Token::Eq => Operator::Equal,
        Token::Neq => Operator::NotEqual,
        Token::Lt => Operator::Less,
        Token::LtEq => Operator::AtMost,
        Token::Gt => Operator::Greater,
        Token::GtEq => Operator::AtLeast,
        _ => return None,
    })
}

fn comparison(
    left: LocatedOperand,
    operator: Operator,
    right: LocatedOperand,
) -> Result<Condition, SyntaxError> {
    Ok(Condition::Compare(left.comparable_by(operator)?, operator, right.comparable_by(operator)?))
}

fn between(tokens: &mut Tokens, value: LocatedOperand) -> Result<Condition, SyntaxError> {
    let low = operand(tokens)?;
    tokens.expect_keyword("AND")?;
    let high = operand(tokens)?;
    if let (Operand::Number(from), Operand::Number(to)) = (&low.value, &high.value)
        && from.compare(*to) == Some(Ordering::Greater)
    {
        return Err(SyntaxError::new("the lower bound of BETWEEN must come first", low.at));
    }
    Ok(Condition::All(vec![
        comparison(value.clone(), Operator::AtLeast, low)?,
        comparison(value, Operator::AtMost, high)?,
    ]))
}

fn list(tokens: &mut Tokens) -> Result<Vec<Operand>, SyntaxError> {
    tokens.expect(&Token::LParen, "`(`")?;
    let mut items = Vec::new();
    while items.is_empty() || tokens.take(&Token::Comma) {
        items.push(operand(tokens)?.comparable_by(Operator::Equal)?);
    }
    tokens.expect(&Token::RParen, "`,` or `)`")?;
    Ok(items)
}

fn pattern(tokens: &mut Tokens) -> Result<Option<Pattern>, SyntaxError> {
    Ok(Some(if tokens.take_keyword("LIKE") {
        like(tokens)?
    } else if tokens.take_keyword("CONTAINS") {
        Pattern::contains(&tokens.string()?)
    } else if tokens.take_keyword("STARTSWITH") {
        Pattern::starts_with(&tokens.string()?)
    } else if tokens.take_keyword("ENDSWITH") {
        Pattern::ends_with(&tokens.string()?)
    } else {
        return Ok(None);
    }))
}

fn like(tokens: &mut Tokens) -> Result<Pattern, SyntaxError> {
    let (at, text) = (tokens.position(), tokens.string()?);
    let mut escape = None;
    if tokens.take_keyword("ESCAPE") {
        let error = SyntaxError::new("ESCAPE takes exactly one character", tokens.position());
        escape = Some(tokens.string()?.parse().map_err(|_| error)?);
    }
    Pattern::like(&text, escape)
        .ok_or_else(|| SyntaxError::new("the escape character must precede `%`, `_` or itself", at))
}

/// An operand and its position in the text.
#[derive(Clone)]
struct LocatedOperand {
    value: Operand,
    at: Location,
}

impl LocatedOperand {
    fn comparable_by(self, operator: Operator) -> Result<Operand, SyntaxError> {
        match self.value {
            Operand::Null => {
                Err(SyntaxError::new("use IS NULL: nothing compares with NULL", self.at))
            }
            Operand::Text(_) | Operand::Boolean(_) if operator.orders() => Err(SyntaxError::new(
                "only numbers have an order, not strings or booleans",
                self.at,
            )),
            value => Ok(value),
        }
    }
}

fn operand(tokens: &mut Tokens) -> Result<LocatedOperand, SyntaxError> {
    let opened = (0..MAX_NESTING).take_while(|_| tokens.take(&Token::LParen)).count();
    let at = tokens.position();
    let sign = [Token::Plus, Token::Minus].into_iter().find(|sign| tokens.take(sign));
    let value = match tokens.peek(0) {
        Token::Number(digits, false) => {
            let sign = if sign == Some(Token::Minus) { "-" } else { "" };
            let number = Number::literal(&format!("{sign}{digits}"));
            Operand::Number(
                number.ok_or_else(|| SyntaxError::new("a number must fit 64 bits", at))?,
            )
        }
        _ if sign.is_some() => return Err(tokens.expected("a number")),
        _ if tokens.at_keyword("TRUE") => Operand::Boolean(true),
        _ if tokens.at_keyword("FALSE") => Operand::Boolean(false),
        _ if tokens.at_keyword("NULL") => Operand::Null,
        Token::SingleQuotedString(text) => Operand::Text(text.clone()),
        Token::Word(word) if !RESERVED.iter().any(|reserved| tokens.at_keyword(reserved)) => {
            match (word.quote_style, word.value.as_str()) {
                (None, "TAGS" | "tag") => Operand::Tag,
                (None, "KEYS" | "key") => Operand::Key,
                (_, name) => Operand::Header(name.to_owned()),
            }
        }
        _ => return Err(tokens.expected("a name or a literal")),
    };
    tokens.advance();
    (0..opened).try_for_each(|_| tokens.expect(&Token::RParen, "`)`"))?;
    Ok(LocatedOperand { value, at })
}
