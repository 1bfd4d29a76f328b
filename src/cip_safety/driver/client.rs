//! The harness as an originator: sessions, explicit requests, Forward_Open and Forward_Close.

use std::fmt;
use std::net::SocketAddrV4;
use std::time::Duration;

use super::harness::{Harness, Stream};
use super::server::Plan;
use crate::cip_safety::wire::bytes::Cursor;
use crate::cip_safety::wire::cip::{Reply, Request, Status, class, service, supervisor};
use crate::cip_safety::wire::encapsulation::{self as enip, Header, Items};
use crate::cip_safety::wire::{
    ForwardClose, ForwardOpen, IO_PORT, Identity, OpenReply, Scid, Unid,
};
use crate::engine::runner::{Session, Stamp};
use crate::link::tcp::Content;

pub type Link = Session<Harness>;

/// The pause before a refused TCP connection, or a busy target, is tried again.
pub const RETRY: Duration = Duration::from_millis(50);
/// The statuses with which a target may ask for time to free what the last connection held.
const BUSY: [u16; 5] = [0x02, 0x0C, 0x0100, 0x0106, 0x0113];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NoReply {
    Unreachable,
    Ended,
    Silent,
    Refused(u32),
    Garbled,
}

impl fmt::Display for NoReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            NoReply::Unreachable => f.write_str("the target took no TCP connection"),
            NoReply::Ended => f.write_str("the target ended the TCP connection"),
            NoReply::Silent => f.write_str("no reply came within `reply_time`"),
            NoReply::Refused(status) => {
                write!(f, "the target gave the encapsulation status {status:#06X}")
            }
            NoReply::Garbled => f.write_str("the reply is not one to that request"),
        }
    }
}

pub struct Answer {
    pub reply: Reply,
    pub o_t_socket: Option<SocketAddrV4>,
    pub stamp: Stamp,
}

fn reply_time(link: &Link) -> Duration {
    link.state.borrow().bench.reply_time
}

/// Opens a TCP connection, and names it by its local address.
pub async fn open_stream(link: &Link, patience: Duration) -> Result<SocketAddrV4, NoReply> {
    let deadline = link.now() + patience;
    loop {
        let client = {
            let harness = &mut *link.state.borrow_mut();
            let client = SocketAddrV4::new(harness.bench.harness.ip, harness.random.u16(49152..));
            harness.streams.insert(client, Stream::default());
            harness.write(client, Content::Connect, Duration::ZERO, None);
            client
        };
        let state = |harness: &Harness| {
            harness.streams.get(&client).map(|stream| (stream.is_open, stream.has_ended))
        };
        link.wait(deadline.since(link.now()), |harness| state(harness) != Some((false, false)))
            .await;
        if state(&link.state.borrow()) == Some((true, false)) {
            return Ok(client);
        }
        link.state.borrow_mut().end_stream(client, Content::Reset);
        if link.now() + RETRY >= deadline {
            return Err(NoReply::Unreachable);
        }
        link.wait(RETRY, |_| false).await;
    }
}

pub async fn next_message(
    link: &Link,
    client: SocketAddrV4,
    patience: Duration,
) -> Result<(Stamp, Header, Vec<u8>), NoReply> {
    let has_news = |stream: &Stream| stream.has_ended || !stream.messages.is_empty();
    let came =
        link.wait(patience, |harness| harness.streams.get(&client).is_none_or(has_news)).await;
    let message = link
        .state
        .borrow_mut()
        .streams
        .get_mut(&client)
        .and_then(|stream| stream.messages.pop_front());
    message.ok_or(if came { NoReply::Ended } else { NoReply::Silent })
}

/// The header of a new message in the stream's session.
pub fn header(link: &Link, client: SocketAddrV4, command: u16) -> Header {
    let harness = &mut *link.state.borrow_mut();
    let session = harness.streams.get(&client).map_or(0, |stream| stream.handle);
    Header { command, session, context: harness.random.u64(..).to_le_bytes(), ..Header::default() }
}

async fn exchange(
    link: &Link,
    client: SocketAddrV4,
    command: u16,
    body: &[u8],
) -> Result<(Stamp, Header, Vec<u8>), NoReply> {
    let message = header(link, client, command).with_body(body);
    link.state.borrow_mut().write_in_pieces(client, &message, None, None);
    match next_message(link, client, reply_time(link)).await? {
        (_, header, _) if header.status != 0 => Err(NoReply::Refused(header.status)),
        (_, header, _) if header.command != command => Err(NoReply::Garbled),
        reply => Ok(reply),
    }
}

/// Opens a TCP connection with a session. A target that is starting may drop the first ones.
pub async fn register(link: &Link, patience: Duration) -> Result<SocketAddrV4, NoReply> {
    let deadline = link.now() + patience;
    loop {
        let client = open_stream(link, deadline.since(link.now())).await?;
        let registered = exchange(link, client, enip::REGISTER_SESSION, &enip::VERSION_1).await;
        match (registered, &mut *link.state.borrow_mut()) {
            (Ok((_, header, _)), harness) => {
                harness.streams.entry(client).or_default().handle = header.session;
                return Ok(client);
            }
            (Err(why), harness) => {
                harness.end_stream(client, Content::Reset);
                if harness.now + 2 * RETRY >= deadline {
                    return Err(why);
                }
            }
        }
        link.wait(RETRY, |_| false).await;
    }
}

/// Makes sure that there is a session for explicit requests.
pub async fn reach(link: &Link, patience: Duration) -> Result<SocketAddrV4, NoReply> {
    let alive = |harness: &Harness| {
        harness.session.filter(|client| harness.streams.get(client).is_some_and(|it| !it.has_ended))
    };
    if let Some(client) = alive(&link.state.borrow()) {
        return Ok(client);
    }
    let client = register(link, patience).await;
    let harness = &mut *link.state.borrow_mut();
    (harness.session, harness.lost_contact) = (client.ok(), client.is_err());
    client
}

pub async fn ask(link: &Link, request: Request<'_>) -> Result<Answer, NoReply> {
    let bench = link.state.borrow().bench.clone();
    let client = reach(link, bench.reply_time).await?;
    let to_manager = request.address.class == class::CONNECTION_MANAGER;
    let is_direct = to_manager || bench.target.route.is_empty();
    let message =
        if is_direct { request.encode() } else { request.encode_routed(&bench.target.route) };
    let t_o_socket = bench
        .harness
        .io_socket_item()
        .filter(|_| to_manager && request.service == service::FORWARD_OPEN);
    let body = Items { t_o_socket, ..Items::of(&message) }.encode();
    let answer =
        exchange(link, client, enip::SEND_RR_DATA, &body).await.and_then(|(stamp, _, body)| {
            let items = Items::parse(&body).ok_or(NoReply::Garbled)?;
            let reply = Reply::parse(items.message)
                .filter(|reply| reply.service == request.service || !reply.status.is_success());
            Ok(Answer {
                reply: reply.ok_or(NoReply::Garbled)?,
                o_t_socket: items.o_t_socket,
                stamp,
            })
        });
    let harness = &mut *link.state.borrow_mut();
    harness.lost_contact = matches!(answer, Err(NoReply::Ended | NoReply::Silent));
    if answer.is_err() {
        harness.end_stream(client, Content::Reset);
    }
    answer
}

/// An attribute of a class's first instance, unless the target lacks it.
pub async fn get(link: &Link, class: u32, attribute: u32) -> Result<Option<Vec<u8>>, NoReply> {
    let reply = ask(link, Request::get(class, 1, attribute)).await?.reply;
    Ok(reply.status.is_success().then_some(reply.data))
}

/// What a target says about itself.
pub struct Target {
    pub identity: Option<Identity>,
    pub state: Option<u8>,
    pub scid: Option<Scid>,
    pub tunid: Option<Unid>,
}

pub async fn read_target(link: &Link) -> Result<Target, NoReply> {
    let mut identity = Vec::new();
    for attribute in 1..=7 {
        identity.extend(get(link, class::IDENTITY, attribute).await?.unwrap_or_default());
    }
    let mut values = [None, None, None];
    if link.state.borrow().bench.has_safety() {
        for (value, attribute) in
            values.iter_mut().zip([supervisor::STATE, supervisor::SCID, supervisor::TUNID])
        {
            *value = get(link, class::SUPERVISOR, attribute).await?;
        }
    }
    let [state, scid, tunid] =
        values.each_ref().map(|value| Cursor(value.as_deref().unwrap_or_default()));
    let identity = Identity::read(&mut Cursor(&identity));
    Ok(Target {
        identity,
        state: { state }.u8(),
        scid: Scid::read(&mut { scid }),
        tunid: Unid::read(&mut { tunid }),
    })
}

/// The bench's request for a connection, with new serial and id, and without its CPCRC.
pub fn new_opening(link: &Link, id: u16, plan: &Plan) -> ForwardOpen {
    let Harness { bench, random, .. } = &mut *link.state.borrow_mut();
    bench.forward_open(
        bench.connection(id),
        random.u16(1..0xFFFF),
        random.u32(1..),
        plan.initial(random),
    )
}

/// Sends a Forward_Open, again while the target says that it is busy, unless that is `expected`.
/// What is granted becomes a channel.
pub async fn forward_open(
    link: &Link,
    id: u16,
    open: &ForwardOpen,
    plan: Plan,
    expected: &[u16],
) -> Result<(Answer, Option<usize>), NoReply> {
    let deadline = link.now()
        + link.state.borrow().bench.connection(id).timeout().min(reply_time(link))
        + 10 * RETRY;
    let is_busy =
        |status: Status| BUSY.contains(&status.code()) && !expected.contains(&status.code());
    // It is noted first, so that it is closed even if the run is interrupted meanwhile.
    link.state.borrow_mut().unclosed.push(open.closing());
    let answer = loop {
        let answer = ask(
            link,
            Request::to(class::CONNECTION_MANAGER, service::FORWARD_OPEN, &open.encode()),
        )
        .await?;
        if !is_busy(answer.reply.status) || link.now() >= deadline {
            break answer;
        }
        link.wait(RETRY, |_| false).await;
    };
    let harness = &mut *link.state.borrow_mut();
    if !answer.reply.status.is_success() {
        harness.unclosed.pop();
        return Ok((answer, None));
    }
    let remote =
        SocketAddrV4::new(harness.known.address, answer.o_t_socket.map_or(IO_PORT, |at| at.port()));
    let granted = OpenReply::parse(&answer.reply.data);
    let channel = granted
        .map(|reply| harness.add_channel(id, (open.clone(), reply), remote, answer.stamp, plan));
    Ok((answer, channel))
}

pub async fn forward_close(link: &Link, close: &ForwardClose) -> Result<Answer, NoReply> {
    let answer =
        ask(link, Request::to(class::CONNECTION_MANAGER, service::FORWARD_CLOSE, &close.encode()))
            .await?;
    let harness = &mut *link.state.borrow_mut();
    harness.unclosed.retain(|other| other.triad != close.triad);
    let named = harness.channels.iter_mut().filter(|channel| channel.open.triad == close.triad);
    named.for_each(|channel| channel.closed = channel.closed.or(Some(answer.stamp)));
    Ok(answer)
}

/// Closes what the target has granted. One that does not answer is left to time them out.
pub async fn close_all(link: &Link) {
    let unclosed = std::mem::take(&mut link.state.borrow_mut().unclosed);
    for close in unclosed {
        if link.state.borrow().lost_contact || forward_close(link, &close).await.is_err() {
            break;
        }
    }
    let harness = &mut *link.state.borrow_mut();
    let last = harness.seen.anything;
    harness.channels.iter_mut().for_each(|channel| channel.closed = channel.closed.or(Some(last)));
}

/// Closes the connections and the session in good order.
pub async fn leave(link: &Link) {
    close_all(link).await;
    let session = link.state.borrow().session;
    if let Some(client) = session {
        let message = header(link, client, enip::UNREGISTER_SESSION).with_body(&[]);
        link.state.borrow_mut().write_in_pieces(client, &message, None, None);
        link.state.borrow_mut().end_stream(client, Content::Close);
    }
    link.wait(Duration::from_millis(1), |_| false).await;
}
