//! What every adapter's handle can do, written once.

/// Gives a handle, which is a tuple struct of one [`Database`](crate::Database), the methods and
/// traits that all handles have: `strict`, `lenient`, `on_begin`, `sandboxed`, `unsandboxed`, `decision_table_ddl`,
/// those for a default handle, `Clone`, `Debug`, [`Handle`](crate::Handle) and `Recoverable`.
///
/// It takes `async` or `blocking`, the type, its error type and its dialect, and then those of
/// `with_replica`, `without_xa` and `with_stream_limit` that suit its driver:
/// `handle!(async Db<C: Backend>, Error, C::DIALECT; with_replica)`.
#[macro_export]
macro_rules! handle {
    ($kind:ident $db:ident $(<$of:ident: $bound:path>)?, $error:ty, $dialect:expr; $($more:ident)*) => {
        impl $(<$of: $bound>)? $db $(<$of>)? {
            $crate::handle!(@$kind $error);
            $($crate::handle!(@$more);)*

            #[doc(hidden)]
            #[track_caller]
            pub fn with(&self, setting: $crate::Setting) -> Self {
                Self(self.0.with(setting))
            }

            /// The statement that makes a coordinator's table, for applications that use migrations.
            pub const fn decision_table_ddl() -> &'static str {
                $dialect.decision_table_ddl()
            }
        }

        impl $(<$of: $bound>)? Clone for $db $(<$of>)? {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        $crate::handle!(@any $db $(<$of: $bound>)?, $error);
    };
    // For a handle of any inner type, which has a `with` of its own.
    (@any $db:ident $(<$of:ident: $bound:path>)?, $error:ty) => {
        impl $(<$of: $bound>)? $db $(<$of>)? {
            /// A handle that fails with `NoTransaction` instead of autocommitting.
            #[must_use]
            pub fn strict(&self) -> Self {
                self.with($crate::Setting::Strict)
            }

            /// Undoes [`strict`](Self::strict), for a statement that is meant to need no transaction. It
            /// still joins its caller's, if there is one.
            #[must_use]
            pub fn lenient(&self) -> Self {
                self.with($crate::Setting::Lenient)
            }

            /// A handle that is in the calling test's sandbox on every thread and runtime, such as a web
            /// server's workers.
            ///
            /// # Panics
            ///
            /// Outside a `#[txn_core::test]` or another sandbox.
            #[must_use]
            #[track_caller]
            pub fn sandboxed(&self) -> Self {
                self.with($crate::Setting::Sandboxed)
            }

            /// A handle whose work is outside every sandbox, and so really commits. Once a sandbox has opened
            /// or used a pool, its other handles serve only sandboxes.
            #[must_use]
            pub fn unsandboxed(&self) -> Self {
                self.with($crate::Setting::Unsandboxed)
            }

            /// Makes this the handle that [`current`](Self::current) finds, in the whole process.
            pub fn set_default(&self) {
                $crate::defaults::set(self.clone());
            }

            /// Makes this the handle that [`current`](Self::current) finds during `body`.
            pub fn with_default_async<F: Future>(
                &self,
                body: F,
            ) -> impl Future<Output = F::Output> + use<$($of,)? F> {
                ::txn_core::adapter::provide_async(self.clone(), body)
            }

            /// The default handle of this type, for code that holds none.
            pub fn current() -> ::std::result::Result<Self, $error> {
                $crate::defaults::current().map_err(::txn_core::FromError::from_error)
            }
        }

        impl $(<$of: $bound>)? $crate::Handle for $db $(<$of>)? {
            fn any_database(&self) -> $crate::AnyDatabase {
                self.0.any_database()
            }
        }

        impl $(<$of: $bound>)? ::txn_core::two_phase::Recoverable for $db $(<$of>)? {
            fn registration(&self) -> ::txn_core::two_phase::Registration {
                self.0.registration()
            }
        }

        impl $(<$of: $bound>)? ::std::fmt::Debug for $db $(<$of>)? {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                f.debug_tuple(stringify!($db)).field(&self.0).finish()
            }
        }
    };
    (@async $error:ty) => {
        /// A handle that runs `hook` before its first statement in each transaction, and again if a
        /// `nested` rollback or a handle with other hooks has come between.
        ///
        /// The hook runs in the caller's task, so it sees task-locals.
        /// Its error dooms the transaction. Hooks run in the order that they were added.
        ///
        /// With no transaction, each statement gets one of its own, so that the hook always applies.
        #[must_use]
        pub fn on_begin<F>(&self, hook: impl Fn(Self) -> F + Send + Sync + 'static) -> Self
        where
            F: Future<Output = ::std::result::Result<(), $error>> + Send + 'static,
        {
            Self(self.0.on_begin(move |database| hook(Self(database))))
        }
    };
    (@blocking $error:ty) => {
        /// A handle that runs `hook` before its first connection in each transaction, and again if a
        /// `nested` rollback or a handle with other hooks has come between.
        ///
        /// The hook runs on the caller's thread. Its error dooms the
        /// transaction. Hooks run in the order that they were added.
        ///
        /// With no transaction, each guard gets one of its own, so that the hook always applies. That
        /// commits when the guard is dropped, and panics there if the commit fails.
        #[must_use]
        pub fn on_begin(
            &self,
            hook: impl Fn(&Self) -> ::std::result::Result<(), $error> + Send + Sync + 'static,
        ) -> Self {
            Self(self.0.on_begin(move |database| ::std::future::ready(hook(&Self(database)))))
        }

        /// Makes this the handle that [`current`](Self::current) finds during `body`.
        pub fn with_default<R>(&self, body: impl FnOnce() -> R) -> R {
            ::txn_core::adapter::provide(self.clone(), body)
        }
    };
    (@with_replica) => {
        /// A handle that runs `read_only` transactions on `replica`, and all else on this database.
        ///
        /// A replica may lag. A PostgreSQL standby cannot be serializable, so there the default level
        /// becomes `snapshot`, and a root that names `serializable` stays on the primary.
        #[must_use]
        pub fn with_replica(&self, replica: &Self) -> Self {
            Self(self.0.with_replica(&replica.0))
        }
    };
    (@without_xa) => {
        /// A handle that never uses XA on MySQL or MariaDB, not even beside a second such database, for a
        /// proxy or a replication filter that cannot bear it. It cannot prepare, so give a coordinator this
        /// handle too. A server that refuses XA needs no such handle.
        #[must_use]
        pub fn without_xa(&self) -> Self {
            self.with($crate::Setting::WithoutXa)
        }
    };
    (@with_stream_limit) => {
        /// A handle with another limit than 256 MiB on the rows of a stream that are read into memory
        /// when another statement needs its connection. Past the limit, the transaction fails.
        #[must_use]
        pub fn with_stream_limit(&self, bytes: usize) -> Self {
            self.with($crate::Setting::StreamLimit(bytes))
        }
    };
}
