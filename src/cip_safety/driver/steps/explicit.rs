//! `request` and `encapsulate`.

use std::net::SocketAddrV4;
use std::time::Duration;

use super::common::{Run, Wanted};
use crate::cip_safety::bench::Change;
use crate::cip_safety::driver::client::{self, NoReply};
use crate::cip_safety::driver::harness::SEGMENT_GAP;
use crate::cip_safety::suite::step::{self, Encapsulate, Prelude};
use crate::cip_safety::wire::Unid;
use crate::cip_safety::wire::bytes::Cursor;
use crate::cip_safety::wire::cip::{Reply, Request, class, service};
use crate::cip_safety::wire::encapsulation::{self as enip, Header, Items};
use crate::cip_safety::wire::path::Address;
use crate::engine::runner::{Outcome, Proof, Stop};
use crate::engine::suite::Val;
use crate::link::tcp::Content;

/// How long a message that needs no reply is given to get one.
const BRIEF_WAIT: Duration = Duration::from_millis(300);

impl Run<'_> {
    /// Refuses a request that the bench has not allowed, and notes one that must be undone.
    fn guard(&mut self, request: &Request<'_>) -> Outcome {
        let change = match (request.address.class, request.service) {
            (_, service::GET | service::GET_ALL)
            | (class::CONNECTION_MANAGER, service::FORWARD_CLOSE) => return Ok(()),
            (class::IDENTITY, service::RESET) if matches!(request.data, [] | [0]) => return Ok(()),
            (class::ASSEMBLY, _) => {
                return self.require_outputs().and(self.require_consent(Change::Configuration));
            }
            (class::SUPERVISOR, service::PROPOSE_TUNID | service::APPLY_TUNID) => Change::Tunid,
            (class::SUPERVISOR, service::SAFETY_RESET)
            | (class::IDENTITY | class::TCP_IP | class::CONNECTION_MANAGER, _) => {
                return Err(self.mistake(format!("{request} could not be undone: use `open`, `safety_reset` or `set_spare_address`")));
            }
            _ => Change::Configuration,
        };
        self.require_consent(change)?;
        self.cleanup.reconfigured = Some("a change to the device");
        Ok(())
    }

    pub async fn request(&mut self, step: &step::Request) -> Outcome {
        let (class, attribute) =
            (self.eval(&step.class, Val::whole)?, self.maybe(&step.attribute, Val::whole)?);
        let address = Address {
            class,
            instance: self.maybe(&step.instance, Val::whole)?.unwrap_or(1),
            attribute,
        };
        let service = self.maybe(&step.service, Val::whole)?.unwrap_or(service::GET);
        let (data, wanted) =
            (&self.maybe(&step.data, Val::bytes)?.unwrap_or_default(), self.wanted(&step.refused)?);
        let request = Request { service, address, data };
        self.guard(&request)?;
        let answer = client::ask(self.session, request)
            .await
            .map_err(|why| self.unanswered(&request.to_string(), why))?;
        let status = answer.reply.status;
        if let Some(tunid) = Unid::read(&mut Cursor(data))
            .filter(|_| service == service::APPLY_TUNID && status.is_success())
        {
            self.harness_mut().known.tunid = tunid;
        }
        let number = answer
            .reply
            .data
            .iter()
            .take(7)
            .rev()
            .fold(0, |number, &byte| number << 8 | i64::from(byte));
        let otherwise = self.maybe(&step.otherwise, Val::int)?.filter(|_| !status.is_success());
        step.name.iter().for_each(|name| self.define(name, Val::Int(otherwise.unwrap_or(number))));
        if step.optional && !status.is_success() {
            return Err(Stop::Skipped(format!(
                "the target need not offer {request}, and answers {status}"
            )));
        }
        let wanted = if otherwise.is_some() { Wanted::Refusal(Vec::new()) } else { wanted };
        self.judge_status(&request.to_string(), &answer, &wanted)
    }

    async fn own_stream(&mut self, prelude: Prelude) -> Outcome<SocketAddrV4> {
        let (link, patience) = (self.session, self.bench().reply_time);
        let opened = match prelude {
            Prelude::Nothing => client::open_stream(link, patience).await,
            _ => client::register(link, patience).await,
        };
        self.harness_mut().lost_contact = opened.is_err();
        let stream = opened
            .map_err(|why| self.unanswered("RegisterSession on a new TCP connection", why))?;
        let header = client::header(link, stream, enip::UNREGISTER_SESSION);
        self.own.handle = header.session;
        if prelude == Prelude::Unregister {
            self.harness_mut().write_in_pieces(stream, &header.with_body(&[]), None, None);
            self.sleep(SEGMENT_GAP + self.bench().cycle_time).await;
        }
        Ok(stream)
    }

    pub async fn encapsulate(&mut self, step: &Encapsulate) -> Outcome {
        let harmless = || Items::of(&Request::get(class::IDENTITY, 1, 1).encode()).encode();
        let body = self.maybe(&step.body, Val::bytes)?.unwrap_or_else(harmless);
        if let Some(request) = Items::parse(&body).and_then(|items| Request::parse(items.message)) {
            self.guard(&request)?;
        }
        let stream = self.own_stream(step.after).await?;
        let mut header = client::header(
            self.session,
            stream,
            self.maybe(&step.command, Val::whole)?.unwrap_or(enip::SEND_RR_DATA),
        );
        header.session = self.maybe(&step.session, Val::whole)?.unwrap_or(header.session);
        let mut bytes = header.with_body(&body);
        if let Some(length) = self.maybe(&step.length, Val::whole::<u16>)? {
            bytes[2..4].copy_from_slice(&length.to_le_bytes());
        }
        let (copies, cut) = (
            self.maybe(&step.copies, Val::whole::<u8>)?.unwrap_or(1),
            self.maybe(&step.cut, Val::whole)?,
        );
        let mut bytes = bytes.repeat(copies.into());
        bytes.truncate(cut.unwrap_or(usize::MAX));
        let (pieces, comment) =
            (self.maybe(&step.pieces, Val::whole)?, "this message is the test's".to_owned());
        let takes = self.harness_mut().write_in_pieces(stream, &bytes, pieces, Some(comment));
        self.sleep(takes + SEGMENT_GAP).await;
        let outcome = if cut.is_some() {
            Ok(())
        } else {
            self.judge_service(stream, header, copies, step.served).await
        };
        let aborts = self.maybe(&step.abort, Val::bool)? == Some(true);
        self.harness_mut().end_stream(stream, if aborts { Content::Reset } else { Content::Close });
        self.sleep(SEGMENT_GAP).await;
        outcome
    }

    async fn judge_service(
        &mut self,
        stream: SocketAddrV4,
        sent: Header,
        copies: u8,
        wanted: Option<bool>,
    ) -> Outcome {
        let brief = (BRIEF_WAIT + 4 * self.bench().cycle_time).min(self.bench().reply_time);
        for _ in 0..copies {
            let patience = if wanted.is_some() { self.bench().reply_time } else { brief };
            let outcome = client::next_message(self.session, stream, patience).await.and_then(
                |(stamp, header, body)| {
                    self.own.same_context = header.context == sent.context;
                    let reply = Items::parse(&body).and_then(|items| Reply::parse(items.message));
                    match header.status {
                        0 if sent.command != enip::SEND_RR_DATA
                            || reply.is_some_and(|it| it.status.is_success()) =>
                        {
                            Ok(stamp)
                        }
                        0 => Err(NoReply::Garbled),
                        status => Err(NoReply::Refused(status)),
                    }
                },
            );
            let last = self.harness().seen.anything;
            let mut suspicion = match (wanted, outcome) {
                (Some(true), Err(why)) => {
                    self.suspect("the request to be served", why.to_string(), &[last])
                }
                (Some(false), Ok(stamp)) => {
                    self.suspect("the request not to be served", "it was", &[stamp])
                }
                _ => continue,
            };
            (suspicion.proof, suspicion.margin) =
                if outcome.is_ok() { (Proof::Given, brief) } else { (Proof::Repetition, patience) };
            return Err(suspicion.into());
        }
        Ok(())
    }
}
