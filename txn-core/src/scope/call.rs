//! The sync form. Nothing here is generic, so that each annotated function adds little code.

use super::ambient;
use super::entered::Entered;
use super::quick::Quick;
use super::verdict::Verdict;
use super::vote::Exit;
use crate::support::{Error, Mode, Options};

/// The scope around one call. If it is dropped while still open, the call has panicked.
pub(super) struct Call<'a> {
    quick: Option<Quick>,
    /// Borrowed, so that the quick path can stay in registers.
    full: &'a mut Option<Entered>,
}

impl<'a> Call<'a> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn enter(options: Options, full: &'a mut Option<Entered>) -> Result<Call<'a>, Error> {
        let quick = Quick::enter(&options, false);
        if quick.is_none() && options.mode != Mode::Disabled {
            enter_in_full(options, full)?;
        }
        Ok(Call { quick, full })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn leave(self, exit: Exit) -> Verdict {
        let mut call = std::mem::ManuallyDrop::new(self);
        match call.quick {
            Some(quick) if quick.leave(exit) => Verdict::STANDS,
            _ => call.leave_in_full(exit),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn leave_in_full(&mut self, exit: Exit) -> Verdict {
        // A copy, since passing `quick` itself would keep it in memory on the quick path too.
        match self.quick {
            Some(quick) => leave_slowly(&quick, exit),
            None => leave_in_full(self.full, exit),
        }
    }
}

impl Drop for Call<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        self.leave_in_full(Exit::Panicked).discard();
    }
}

fn enter_in_full(options: Options, full: &mut Option<Entered>) -> Result<(), Error> {
    ambient::with(|it| Entered::enter(it, &options, false)).map(|it| *full = Some(it))
}

#[inline(never)]
fn leave_slowly(quick: &Quick, exit: Exit) -> Verdict {
    (quick.commit(exit)).unwrap_or_else(|| leave_in_full(&mut Some(quick.into_entered()), exit))
}

fn leave_in_full(full: &mut Option<Entered>, exit: Exit) -> Verdict {
    match full.take() {
        Some(scope) => ambient::with(|ambient| scope.leave(ambient, exit, None)).wait(),
        None => Verdict::STANDS,
    }
}
