//! Writes to memory that other CPUs read.

/// A write takes the cache line from every other CPU, even if the value stays the same.
pub fn change<T: Copy + PartialEq>(place: &mut T, to: impl FnOnce(T) -> T) {
    let new = to(*place);
    if new != *place {
        // SAFETY: the pointer comes from a reference. The compiler would otherwise drop the test.
        unsafe { core::ptr::write_volatile(place, new) };
    }
}
