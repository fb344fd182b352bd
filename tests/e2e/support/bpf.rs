//! The `bpf` system call, for what Debian 12's bpftool is too old to do.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::libc;

const PROG_TEST_RUN: i32 = 10;
const PROG_GET_FD_BY_ID: i32 = 13;
const TEST_SKB_CHECKSUM_COMPLETE: u32 = 4;

pub fn halves<T>(pointer: *const T) -> [u32; 2] {
    [pointer as u32, (pointer as u64 >> 32) as u32]
}

/// `attributes` is the start of `union bpf_attr`, as words.
fn call(command: i32, attributes: &[u32]) -> io::Result<i32> {
    let mut all = [0; 32];
    all[..attributes.len()].copy_from_slice(attributes);
    // SAFETY: the kernel writes only to `all`, and reads through the callers' pointers with checks
    // of its own.
    match unsafe { libc::syscall(libc::SYS_bpf, command, all.as_mut_ptr(), size_of_val(&all)) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// For the commands that return a descriptor.
pub fn open(command: i32, attributes: &[u32]) -> io::Result<OwnedFd> {
    // SAFETY: it is a new one, which nothing else owns.
    call(command, attributes).map(|descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// Runs a tc program on a frame that comes with a NIC's sum over all of it. The kernel fails with
/// `EBADMSG` if that sum is then wrong, and before Linux 6.11 with `EINVAL`.
pub fn run_with_complete_checksum(program_id: u32, frame: &[u8]) -> io::Result<()> {
    run(program_id, frame, 1, TEST_SKB_CHECKSUM_COMPLETE)
}

/// Runs a program on one frame so many `times`, with nothing else in between.
pub fn run_repeatedly(program_id: u32, frame: &[u8], times: u32) {
    run(program_id, frame, times, 0).unwrap();
}

fn run(program_id: u32, frame: &[u8], times: u32, flags: u32) -> io::Result<()> {
    let program = open(PROG_GET_FD_BY_ID, &[program_id])?;
    let mut attributes = [0; 17];
    (attributes[0], attributes[2]) = (program.as_raw_fd().cast_unsigned(), frame.len() as u32);
    attributes[4..6].copy_from_slice(&halves(frame.as_ptr()));
    (attributes[8], attributes[16]) = (times, flags);
    call(PROG_TEST_RUN, &attributes).map(drop)
}
