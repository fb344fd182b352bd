//! The clsact qdisc, from which remark's tc program hangs on kernels without TCX (before 6.6), and on
//! all kernels the redirect to an ifb device.
//!
//! Such a filter outlives a killed controller. Its handle marks it as remark's, and records
//! its role and whether the qdisc is remark's too, so that it can be cleared with no other state.

use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{
    DelQueueDiscipline, DelTrafficFilter, GetTrafficFilter, NewQueueDiscipline,
};
use netlink_packet_route::tc::{TcAttribute, TcHandle, TcMessage};

use super::REMARK_HANDLE;
use super::netlink::{Netlink, attribute, native_u32, text};
use super::qdisc::{TCMSG_BYTES, message};

/// Each is the minor number of a filter on a qdisc that remark made. On one that it found, the number
/// is the next, even one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FilterRole {
    Program = 1,
    /// It may share an interface with the first.
    DownloadsProgram = 3,
    Redirect = 5,
}

fn is_on_own_qdisc(handle: TcHandle) -> bool {
    handle.minor % 2 == 1
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ingress,
    Egress,
}

impl Direction {
    pub(super) fn parent(self) -> TcHandle {
        let minor = match self {
            Self::Ingress => TcHandle::MIN_INGRESS,
            Self::Egress => TcHandle::MIN_EGRESS,
        };
        TcHandle { major: u16::MAX, minor }
    }
}

/// Where remark's filter goes.
#[derive(Clone, Copy, Debug)]
pub struct FilterPlace {
    /// 0 leaves the choice to the kernel.
    pub priority: u16,
    pub handle: u32,
}

struct Filter {
    parent: TcHandle,
    handle: TcHandle,
    /// The priority in the top half, and the protocol.
    info: u32,
    is_bpf: bool,
}

impl Filter {
    fn read(payload: &[u8]) -> Option<Self> {
        let (header, attributes) = payload.split_at_checked(TCMSG_BYTES)?;
        Some(Self {
            handle: native_u32(&header[8..])?.into(),
            parent: native_u32(&header[12..])?.into(),
            info: native_u32(&header[16..])?,
            is_bpf: text(attribute(attributes, libc::TCA_KIND)?) == "bpf",
        })
    }

    /// Of any version.
    fn is_remarks(&self) -> bool {
        self.is_bpf && self.handle.major == REMARK_HANDLE.major
    }

    fn has_role(&self, role: FilterRole) -> bool {
        self.is_remarks() && (role as u16..=role as u16 + 1).contains(&self.handle.minor)
    }
}

impl Netlink {
    /// Adds the qdisc if it is missing, and picks a place ahead of the filters that are there.
    pub fn prepare_filter(
        &mut self,
        interface: u32,
        direction: Direction,
        role: FilterRole,
    ) -> io::Result<FilterPlace> {
        let added = self.change(NewQueueDiscipline(clsact(interface)), NLM_F_CREATE | NLM_F_EXCL);
        let is_own = match added {
            Ok(()) => true,
            // Whichever of remark's filters goes last has to know.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                (self.all_filters(interface)?.iter())
                    .any(|it| it.is_remarks() && is_on_own_qdisc(it.handle))
            }
            Err(error) => return Err(error),
        };
        let handle = TcHandle { minor: role as u16 + u16::from(!is_own), ..REMARK_HANDLE };
        if direction == Direction::Egress
            && self.qdiscs(interface)?.iter().any(|it| it.kind == "ingress")
        {
            return Err(io::Error::other(
                "it has an ingress qdisc, and this kernel needs clsact in its place",
            ));
        }
        let filters = self.filters(interface, direction)?;
        let priority =
            match filters.iter().map(|it| ((it.info >> 16) as u16, it)).min_by_key(|it| it.0) {
                // BPF filters for all protocols can share a priority, and the newest runs first.
                Some((1, first))
                    if !first.is_bpf || first.info as u16 != (libc::ETH_P_ALL as u16).to_be() =>
                {
                    0
                }
                _ => 1,
            };
        Ok(FilterPlace { priority, handle: handle.into() })
    }

    /// Removes remark's filters, of one `role` or of all, and its qdisc if that is then unused. Tells
    /// whether there were any.
    pub fn remove_filters(&mut self, interface: u32, role: Option<FilterRole>) -> io::Result<bool> {
        let mut filters = self.all_filters(interface)?;
        filters.retain(|it| role.map_or(it.is_remarks(), |role| it.has_role(role)));
        for filter in &filters {
            let mut request = message(interface, filter.parent, filter.handle);
            request.header.info = filter.info;
            self.change(DelTrafficFilter(request), 0)?;
        }
        if let Some(filter) = filters.iter().find(|filter| is_on_own_qdisc(filter.handle)) {
            self.release_place(
                interface,
                FilterPlace { priority: 0, handle: filter.handle.into() },
            )?;
        }
        Ok(!filters.is_empty())
    }

    pub fn has_filter(&mut self, interface: u32, role: FilterRole) -> io::Result<bool> {
        Ok(self.all_filters(interface)?.iter().any(|it| it.has_role(role)))
    }

    /// Undoes `prepare_filter`, unless someone's filter has come to need the qdisc.
    pub fn release_place(&mut self, interface: u32, place: FilterPlace) -> io::Result<()> {
        if is_on_own_qdisc(place.handle.into()) && self.all_filters(interface)?.is_empty() {
            self.change(DelQueueDiscipline(clsact(interface)), 0)?;
        }
        Ok(())
    }

    /// How many filters are remark's, and how many in `direction` are others'.
    pub fn count_filters(
        &mut self,
        interface: u32,
        direction: Direction,
    ) -> io::Result<(usize, usize)> {
        // Each priority is also listed by itself, with no handle.
        let is_others = |it: &&Filter| it.handle != TcHandle::UNSPEC && !it.is_remarks();
        let others = self.filters(interface, direction)?.iter().filter(is_others).count();
        Ok((self.all_filters(interface)?.iter().filter(|it| it.is_remarks()).count(), others))
    }

    fn all_filters(&mut self, interface: u32) -> io::Result<Vec<Filter>> {
        let mut filters = self.filters(interface, Direction::Ingress)?;
        filters.extend(self.filters(interface, Direction::Egress)?);
        Ok(filters)
    }

    fn filters(&mut self, interface: u32, direction: Direction) -> io::Result<Vec<Filter>> {
        let request = message(interface, direction.parent(), TcHandle::UNSPEC);
        self.query(GetTrafficFilter(request), NLM_F_DUMP, Filter::read)
    }
}

fn clsact(interface: u32) -> TcMessage {
    let mut request = message(interface, TcHandle::CLSACT, TcHandle { major: u16::MAX, minor: 0 });
    request.attributes.push(TcAttribute::Kind("clsact".into()));
    request
}
