//! The answer to a scrape. Its text can be a hundred times the size of its figures, so it is never in
//! memory whole.

use super::members::{count_pieces, write_piece};
use crate::listing::Found;

pub struct Page {
    interface: String,
    of_links: String,
    members: Vec<Found>,
    /// Of all the pieces.
    pub bytes: u64,
}

impl Page {
    /// It writes each piece once, to learn the length, by which a client can tell a page that was cut off.
    pub fn new(interface: String, of_links: String, members: Vec<Found>) -> Self {
        let this = Self { interface, of_links, members, bytes: 0 };
        let bytes = (0..).map_while(|number| this.piece(number)).map(|it| it.len() as u64).sum();
        Self { bytes, ..this }
    }

    /// `None` past the last. A piece may be empty.
    pub fn piece(&self, number: usize) -> Option<String> {
        let Some(mut rest) = number.checked_sub(1) else { return Some(self.of_links.clone()) };
        for found in &self.members {
            match rest.checked_sub(count_pieces(found)) {
                Some(later) => rest = later,
                None => return Some(write_piece(found, rest, &self.interface)),
            }
        }
        None
    }
}
