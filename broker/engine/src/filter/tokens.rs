//! A filter's tokens as sqlparser reads them, and syntax errors with their position in the text.

use sqlparser::dialect::Dialect;
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Location, Token, Tokenizer};

const MAX_BYTES: usize = 8192;

#[derive(Debug, thiserror::Error)]
#[error("{problem} at line {}, column {}", .at.line, .at.column)]
pub(super) struct SyntaxError {
    problem: String,
    at: Location,
}

impl SyntaxError {
    pub(super) fn new(problem: impl Into<String>, at: Location) -> Self {
        Self { problem: problem.into(), at }
    }
}

/// Standard SQL with the identifiers of JMS.
#[derive(Debug)]
struct FilterDialect;

impl Dialect for FilterDialect {
    fn is_identifier_start(&self, c: char) -> bool {
        c.is_alphabetic() || c == '_'
    }

    fn is_identifier_part(&self, c: char) -> bool {
        c.is_alphanumeric() || c == '_' || c == '$'
    }

    fn is_delimited_identifier_start(&self, c: char) -> bool {
        c == '"'
    }
}

pub(super) struct Tokens {
    parser: Parser<'static>,
    /// sqlparser gives the end of the text no position.
    end: Location,
}

impl Tokens {
    pub(super) fn new(text: &str) -> Result<Self, SyntaxError> {
        if text.len() > MAX_BYTES {
            let allowed = &text[..text.floor_char_boundary(MAX_BYTES)];
            return Err(SyntaxError::new(format!("passes {MAX_BYTES} bytes"), end_of(allowed)));
        }
        let tokens = Tokenizer::new(&FilterDialect, text)
            .tokenize_with_location()
            .map_err(|error| SyntaxError::new(error.message, error.location))?;
        let parser = Parser::new(&FilterDialect).with_tokens_with_locations(tokens);
        Ok(Self { parser, end: end_of(text) })
    }

    pub(super) fn peek(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    /// Where the next token starts.
    pub(super) fn position(&self) -> Location {
        let next = self.parser.peek_token_ref();
        if next.token == Token::EOF { self.end } else { next.span.start }
    }

    pub(super) fn advance(&mut self) {
        self.parser.advance_token();
    }

    pub(super) fn take(&mut self, token: &Token) -> bool {
        self.parser.consume_token(token)
    }

    pub(super) fn expect(&mut self, token: &Token, wanted: &str) -> Result<(), SyntaxError> {
        if self.take(token) { Ok(()) } else { Err(self.expected(wanted)) }
    }

    /// Compares the spelling, because RocketMQ's operators are not among sqlparser's keywords.
    pub(super) fn at_keyword(&self, keyword: &str) -> bool {
        matches!(self.peek(0), Token::Word(word)
            if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(keyword))
    }

    pub(super) fn take_keyword(&mut self, keyword: &str) -> bool {
        let found = self.at_keyword(keyword);
        if found {
            self.advance();
        }
        found
    }

    pub(super) fn expect_keyword(&mut self, keyword: &str) -> Result<(), SyntaxError> {
        if self.take_keyword(keyword) { Ok(()) } else { Err(self.expected(keyword)) }
    }

    pub(super) fn string(&mut self) -> Result<String, SyntaxError> {
        let Token::SingleQuotedString(text) = self.peek(0).clone() else {
            return Err(self.expected("a string in single quotes"));
        };
        self.advance();
        Ok(text)
    }

    pub(super) fn expected(&self, wanted: &str) -> SyntaxError {
        let problem = match self.peek(0) {
            Token::EOF => format!("expected {wanted}, found the end"),
            found => format!("expected {wanted}, found `{found}`"),
        };
        SyntaxError::new(problem, self.position())
    }
}

fn end_of(text: &str) -> Location {
    let last_line = text.rsplit('\n').next().unwrap_or_default();
    Location::new(text.matches('\n').count() as u64 + 1, last_line.chars().count() as u64 + 1)
}
