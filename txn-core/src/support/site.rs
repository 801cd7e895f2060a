//! Where a scope was written, for error messages.

use std::fmt;
use std::panic::Location;

/// What the attributes record about a function.
#[derive(Debug)]
pub struct FunctionSite {
    /// `function`, or `Type::method` where the type is known.
    pub name: &'static str,
    /// The source file.
    pub file: &'static str,
    /// The line of the function's name.
    pub line: u32,
}

/// The place in the source that opened a scope.
///
/// ```
/// use txn_core::{Error, Site, Transaction, transactional};
///
/// #[transactional]
/// fn transfer() -> Result<Site, Error> {
///     Ok(Transaction::require()?.root())
/// }
///
/// assert_eq!(transfer()?.function(), Some("transfer"));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy)]
pub struct Site(Origin);

#[derive(Clone, Copy)]
enum Origin {
    Function(&'static FunctionSite),
    Caller(&'static Location<'static>),
}

impl Site {
    pub(crate) const NOWHERE: Site = Site::of(&FunctionSite {
        name: "",
        file: "",
        line: 0,
    });

    #[inline]
    pub(crate) const fn of(function: &'static FunctionSite) -> Site {
        Site(Origin::Function(function))
    }

    #[track_caller]
    pub(crate) const fn caller() -> Site {
        Site(Origin::Caller(Location::caller()))
    }

    /// The annotated function. A scope opened without an attribute has none.
    pub fn function(&self) -> Option<&'static str> {
        match self.0 {
            Origin::Function(function) => Some(function.name),
            Origin::Caller(_) => None,
        }
    }

    /// The function, or else the file and line.
    #[cfg(any(feature = "tracing", feature = "metrics"))]
    pub(crate) fn name(&self) -> std::borrow::Cow<'static, str> {
        let place = || format!("{}:{}", self.file(), self.line()).into();
        self.function().map_or_else(place, Into::into)
    }

    /// The source file.
    pub fn file(&self) -> &'static str {
        match self.0 {
            Origin::Function(function) => function.file,
            Origin::Caller(location) => location.file(),
        }
    }

    /// The line in [`file`](Self::file).
    pub fn line(&self) -> u32 {
        match self.0 {
            Origin::Function(function) => function.line,
            Origin::Caller(location) => location.line(),
        }
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.function() {
            Some(name) => write!(f, "`{name}` ({}:{})", self.file(), self.line()),
            None => write!(f, "the scope at {}:{}", self.file(), self.line()),
        }
    }
}

crate::__debug!(Site as Display);
