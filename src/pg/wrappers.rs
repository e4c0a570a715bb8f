//! Safe functions for those calls into the server that ask nothing of their caller.

/// Defines a function for each line. Its body may read this process's state, or pass the server plain values and C
/// strings, which the server checks itself. A result that the server allocates must be taken over in the same line.
macro_rules! wrappers {
    ($($(#[$doc:meta])* $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)? = $body:expr;)*) => {$(
        $(#[$doc])*
        #[inline]
        pub fn $name($($argument: $type),*) $(-> $result)? {
            // SAFETY: the rule above, which holds for any argument.
            unsafe { $body }
        }
    )*};
}
pub(super) use wrappers;
