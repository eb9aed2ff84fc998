//! What is wrong with a configuration, and where.

use std::{cell::RefCell, fmt, path::Path};

use iwf_common::printable;

/// One mistake or warning: the file, line and key, what is wrong, and how to mend it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    file: String,
    line: Option<usize>,
    text: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, text) = (printable::line(&self.file), printable::line(&self.text));
        match self.line {
            Some(line) => write!(f, "{file}:{line}: {text}"),
            None => write!(f, "{file}: {text}"),
        }
    }
}

/// Every mistake of a configuration, in the order of its lines.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError(Vec<Problem>);

impl ConfigError {
    pub(super) fn one(file: &str, line: Option<usize>, text: String) -> Self {
        Self(vec![Problem { file: file.to_owned(), line, text }])
    }

    /// The mistakes.
    pub fn problems(&self) -> &[Problem] {
        &self.0
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for ConfigError {}

/// Collects the problems of a configuration while it is read.
///
/// Every table of the file shares it, and so it is filled through `&self`.
#[derive(Debug)]
pub(super) struct Report<'a> {
    file: &'a str,
    /// The folder from which relative file names start.
    pub folder: &'a Path,
    text: &'a str,
    /// The offset at which each line starts.
    lines: Vec<usize>,
    errors: RefCell<Vec<Problem>>,
    warnings: RefCell<Vec<Problem>>,
    /// The warnings that a file may have been read in the wrong encoding.
    encoding_warnings: RefCell<Vec<Problem>>,
}

impl<'a> Report<'a> {
    pub(super) fn new(file: &'a str, folder: &'a Path, text: &'a str) -> Self {
        let lines = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        let (errors, warnings, encoding_warnings) = Default::default();
        Self { file, folder, text, lines, errors, warnings, encoding_warnings }
    }

    /// The line of a byte offset, counted from 1.
    pub(super) fn line(&self, offset: usize) -> usize {
        self.lines.partition_point(|&start| start <= offset)
    }

    pub(super) fn error(&self, offset: usize, text: String) {
        self.errors.borrow_mut().push(self.problem(offset, text));
    }

    /// Reports a mistake in another file, such as the roster.
    pub(super) fn error_in(&self, file: &Path, line: usize, text: String) {
        self.errors.borrow_mut().push(Problem {
            file: file.display().to_string(),
            line: Some(line),
            text,
        });
    }

    /// Warns that a file may have been read in the wrong encoding. Unlike other warnings, this is
    /// shown with the errors too, since it may be their cause.
    pub(super) fn encoding_warning(&self, file: &Path, line: usize, text: &str) {
        let file = file.display().to_string();
        let problem = Problem { file, line: Some(line), text: text.to_owned() };
        self.encoding_warnings.borrow_mut().push(problem.clone());
        self.warnings.borrow_mut().push(problem);
    }

    pub(super) fn warning(&self, offset: usize, text: String) {
        self.warnings.borrow_mut().push(self.problem(offset, text));
    }

    /// Names the key of the line, but never quotes the line, which may hold a password.
    pub(super) fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let line = error.span().map(|span| self.line(span.start));
        let source = line.and_then(|line| self.text.lines().nth(line - 1));
        let key = source
            .and_then(|source| source.split_once('='))
            .map(|(key, _)| format!("{}: ", key.trim()));
        let text = format!("{}not valid TOML: {}", key.unwrap_or_default(), error.message());
        let mut errors = ConfigError::one(self.file, line, text);
        errors.0.extend(self.encoding_warnings.take());
        errors
    }

    /// Gives `value` and the warnings, or else the errors. `value` may be `None` only after an error.
    pub(super) fn finish<T>(self, value: Option<T>) -> Result<(T, Vec<Problem>), ConfigError> {
        let mut errors = self.errors.into_inner();
        // Tables are not read in the order of the file. The roster's mistakes come last.
        errors.sort_by_key(|problem| (problem.file != self.file, problem.line));
        match value {
            Some(value) if errors.is_empty() => Ok((value, self.warnings.into_inner())),
            _ => Err(ConfigError([errors, self.encoding_warnings.into_inner()].concat())),
        }
    }

    fn problem(&self, offset: usize, text: String) -> Problem {
        Problem { file: self.file.to_owned(), line: Some(self.line(offset)), text }
    }
}
