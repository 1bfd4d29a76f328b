//! The harness as a target: it answers an originator's messages, as the running step wishes.

use std::net::SocketAddrV4;

use crate::cip_safety::bench::Bench;
use crate::cip_safety::wire::bytes::{join, spaced_hex};
use crate::cip_safety::wire::cip::{Reply, Request, Status, class, service, supervisor};
use crate::cip_safety::wire::encapsulation::{self as enip, Header, Items};
use crate::cip_safety::wire::{
    ExtendedStamp, Format, ForwardClose, ForwardOpen, IO_PORT, OpenReply, SafetyParameters,
    SafetyReply, Triad,
};

const OPERATIONAL: u8 = 3;

/// How the harness takes part in a connection's next opening.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Plan {
    pub silent: bool,
    pub initial_stamp: Option<u16>,
    pub initial_rollover: Option<u16>,
    pub first_sequence: Option<u32>,
    pub pieces: Option<usize>,
    pub refusal: Option<Refusal>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Refusal {
    Status(u16),
    /// The TCP connection breaks in the middle of the reply.
    Cut,
}

impl Plan {
    pub fn initial(&self, random: &mut fastrand::Rng) -> ExtendedStamp {
        let stamp = self.initial_stamp.unwrap_or_else(|| random.u16(..0xF000));
        ExtendedStamp {
            stamp,
            rollover: self.initial_rollover.unwrap_or_else(|| random.u16(1..0xFF00)),
        }
    }
}

/// What a request does, apart from its reply.
pub enum Effect {
    None,
    /// With the connection's place in the bench, and where its I/O goes.
    Opens(usize, Box<(ForwardOpen, OpenReply)>, SocketAddrV4, Plan),
    Closes(Triad),
    RefusedByPlan(Refusal),
}

#[derive(Default)]
pub struct Server {
    /// By the bench's number for the connection.
    pub plan: Option<(u16, Plan)>,
    /// The last opening that fits nothing in the bench.
    pub misfit: Option<String>,
    instances: u16,
}

impl Server {
    /// Gives the reply, if the message has one.
    pub fn serve(
        &mut self,
        header: Header,
        body: &[u8],
        bench: &Bench,
        random: &mut fastrand::Rng,
    ) -> (Option<Vec<u8>>, Effect) {
        let reply = |status, body: &[u8]| Some(Header { status, ..header }.with_body(body));
        let bytes = match header.command {
            enip::NOP | enip::UNREGISTER_SESSION => None,
            enip::REGISTER_SESSION => {
                Some(Header { session: random.u32(1..), ..header }.with_body(&enip::VERSION_1))
            }
            enip::SEND_RR_DATA => {
                let items = Items::parse(body).unwrap_or_default();
                let Some(request) = Request::parse(items.message) else {
                    return (reply(enip::INCORRECT_DATA, &[]), Effect::None);
                };
                let request = request.carried().unwrap_or(request);
                let remote = SocketAddrV4::new(
                    bench.device.ip,
                    items.t_o_socket.map_or(IO_PORT, |at| at.port()),
                );
                let (status, data, effect) = self.request(request, remote, bench, random);
                let message = Reply { service: request.service, status, data }.encode();
                let o_t_socket =
                    bench.harness.io_socket_item().filter(|_| matches!(effect, Effect::Opens(..)));
                return (reply(0, &Items { o_t_socket, ..Items::of(&message) }.encode()), effect);
            }
            command => match enip::listing(
                command,
                &bench.target.identity,
                OPERATIONAL,
                bench.harness.tcp(),
            ) {
                Some(body) => reply(0, &body),
                None => reply(enip::INVALID_COMMAND, &[]),
            },
        };
        (bytes, Effect::None)
    }

    fn request(
        &mut self,
        request: Request<'_>,
        remote: SocketAddrV4,
        bench: &Bench,
        random: &mut fastrand::Rng,
    ) -> (Status, Vec<u8>, Effect) {
        let (target, attribute) = (&bench.target, request.address.attribute.unwrap_or(0));
        let value = match (request.address.class, request.service, attribute) {
            (class::CONNECTION_MANAGER, service::FORWARD_OPEN | service::LARGE_FORWARD_OPEN, _) => {
                return match ForwardOpen::parse(
                    request.data,
                    request.service == service::LARGE_FORWARD_OPEN,
                ) {
                    Some(open) => self.forward_open(open, remote, bench, random),
                    None => (Status::from_code(0x0315), Vec::new(), Effect::None),
                };
            }
            (class::CONNECTION_MANAGER, service::FORWARD_CLOSE, _) => {
                let triad = ForwardClose::triad_in(request.data).unwrap_or_default();
                return (Status::SUCCESS, ForwardClose::reply_data(triad), Effect::Closes(triad));
            }
            (class::IDENTITY, service::GET_ALL, _) => Some(join![target.identity]),
            (class::IDENTITY, service::GET, _) => target.identity.attribute(attribute),
            (class::SUPERVISOR, service::GET, supervisor::STATE) => Some(vec![supervisor::IDLE]),
            (class::SUPERVISOR, service::GET, supervisor::SCID) => {
                Some(join![target.scid.unwrap_or_default()])
            }
            (class::SUPERVISOR, service::GET, supervisor::TUNID) => Some(join![target.unid]),
            (class::TCP_IP, service::GET, 7) => Some(target.unid.snn.0.to_vec()),
            (_, service::GET, _) => None,
            _ => return (Status::NO_SUCH_SERVICE, Vec::new(), Effect::None),
        };
        (
            value.as_ref().map_or(Status::NO_SUCH_ATTRIBUTE, |_| Status::SUCCESS),
            value.unwrap_or_default(),
            Effect::None,
        )
    }

    /// Grants whatever fits a connection of the bench. The passive checker judges the request.
    fn forward_open(
        &mut self,
        open: ForwardOpen,
        remote: SocketAddrV4,
        bench: &Bench,
        random: &mut fastrand::Rng,
    ) -> (Status, Vec<u8>, Effect) {
        let refuse =
            |code, effect| (Status::from_code(code), ForwardClose::reply_data(open.triad), effect);
        let Some(index) = bench.connection_for(&open) else {
            let kind = if open.path.safety.is_some() {
                "a safety connection".into()
            } else {
                format!("class {}", open.transport_class())
            };
            self.misfit = Some(format!(
                "it asks for {kind} on the path {}, which the bench lacks",
                spaced_hex(&open.path.application)
            ));
            return refuse(0x0117, Effect::None);
        };
        if open.t_o.is_multicast() {
            self.misfit =
                Some("it asks for multicast, and isotest serves only point to point".into());
            return refuse(0x0124, Effect::None);
        }
        let planned = self.plan.filter(|(id, _)| *id == bench.connections[index].id);
        let plan = planned.map_or(Plan::default(), |(_, plan)| plan);
        if let Some(refusal) = plan.refusal {
            self.plan = None;
            let code = if let Refusal::Status(code) = refusal { code } else { 0x0113 };
            return refuse(code, Effect::RefusedByPlan(refusal));
        }
        self.instances = self.instances % 0xFFF0 + 1;
        let identity = &bench.target.identity;
        let safety = open.safety().map(|segment| SafetyReply {
            consumer_number: SafetyReply::SINGLE_CAST,
            target: Triad {
                connection_serial: self.instances,
                vendor: identity.key.vendor,
                device_serial: identity.serial,
            },
            initial: (segment.format == Format::Extended).then(|| {
                if open.producer() == bench.role { plan.initial(random) } else { segment.initial }
            }),
        });
        let reply = OpenReply::granting(&open, random.u32(1..), safety);
        if open.path.safety.is_some()
            && let Err((_, missing)) = SafetyParameters::new(&open, &reply)
        {
            self.misfit = Some(format!("its SafetyOpen lacks {missing}"));
            return refuse(0x0802, Effect::None);
        }
        (
            Status::SUCCESS,
            reply.encode(),
            Effect::Opens(index, Box::new((open, reply)), remote, plan),
        )
    }
}
