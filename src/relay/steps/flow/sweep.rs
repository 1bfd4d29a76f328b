//! `expect_bytes_checked`: which bytes of a flow's datagrams the receiver really checks.

use crate::engine::runner::{Outcome, Stop, Suspicion};
use crate::engine::suite::Val;
use crate::engine::text::{count, list};
use crate::relay::flow::irregular_bytes;
use crate::relay::requirements::CHECKSUM_IS_IRREGULAR;
use crate::relay::sides::Role;
use crate::relay::steps::script::{NEEDS_OUTPUTS, Script};
use crate::relay::suite::injection::one_side;
use crate::relay::suite::step::ByteSweep;
use crate::relay::traffic::FaultKind;

/// How many periods show which bytes change irregularly.
const PERIODS_SAMPLED: u32 = 24;
/// More irregular bytes than this are process data or ciphertext, and take too long to try.
const LONGEST_CHECKSUM: usize = 48;

/// At most `most` of the places, evenly spread, with the first and the last among them.
fn spread(places: &[usize], most: usize) -> Vec<usize> {
    let taken = most.min(places.len());
    (0..taken).map(|n| places[n * (places.len() - 1) / (taken - 1).max(1)]).collect()
}

impl Script<'_> {
    /// A datagram may have bytes outside its safety frame. So unless the bench says which are
    /// protected, the receiver fails only if it checks none of those that look like a checksum.
    pub async fn expect_bytes_checked(&mut self, sweep: &ByteSweep) -> Outcome {
        let (side, most) =
            (self.eval(&sweep.towards, one_side)?, self.eval(&sweep.bytes, Val::whole::<usize>)?);
        if !self.may_mislead(side) {
            return Err(Stop::Skipped(NEEDS_OUTPUTS.into()));
        }
        let (length, checksum) = self.survey(side.other()).await;
        let protected = self.relay().bench.flows[self.flow()].sides[side.other()].protected.clone();
        let places: Vec<usize> =
            (0..length).filter(|at| protected.as_ref().is_none_or(|it| it.contains(at))).collect();
        if places.is_empty() {
            return Err(Stop::Broken(format!(
                "the {}'s datagrams of {} have none to corrupt",
                side.other(),
                count(length, "byte")
            )));
        }
        let mut tried = Vec::new();
        if protected.is_none() && checksum.len() <= LONGEST_CHECKSUM {
            let mut accepted = Vec::new();
            for &at in checksum.iter().rev() {
                tried.push(at);
                let Some(suspicion) = self.corrupt_byte(side, at).await? else { break };
                accepted.push(suspicion);
            }
            if accepted.len() == checksum.len()
                && let Some(mut suspicion) = accepted.pop()
            {
                suspicion.failure.actual += &format!(
                    ", and so with every byte that could be a checksum ({})",
                    list(&checksum)
                );
                return Err(suspicion.assuming([CHECKSUM_IS_IRREGULAR]).into());
            }
            tried.drain(..accepted.len());
        }
        let (mut unchecked, mut last) = (Vec::new(), None);
        let others: Vec<usize> = places.iter().copied().filter(|at| !tried.contains(at)).collect();
        for at in spread(&others, most.saturating_sub(tried.len())) {
            tried.push(at);
            if let Some(suspicion) = self.corrupt_byte(side, at).await? {
                unchecked.push(at);
                last = Some(suspicion);
            }
            if last.is_some() && protected.is_some() {
                break;
            }
        }
        self.log.measurements.clear();
        self.log.notes.clear();
        match last {
            Some(suspicion) if protected.is_some() || unchecked.len() == length => {
                Err(suspicion.into())
            }
            Some(_) => Err(Stop::Unsure(format!(
                "the {side} stays open when one of the bytes {} is corrupted: say with `protected` \
                 which bytes are the safety frame",
                list(&unchecked)
            ))),
            None => {
                self.note(format!(
                    "the {side} closed on a flipped bit in each of {} of {}",
                    tried.len(),
                    count(places.len(), "byte")
                ));
                Ok(())
            }
        }
    }

    /// The least length of the side's datagrams, and their bytes that could be a checksum.
    async fn survey(&self, sender: Role) -> (usize, Vec<usize>) {
        let since = self.now();
        self.sleep(PERIODS_SAMPLED * self.limits(sender).period).await;
        let monitor = self.monitor(sender);
        let payloads: Vec<&[u8]> = monitor.since(since).iter().map(|it| &it.payload[..]).collect();
        (
            payloads.iter().map(|payload| payload.len()).min().unwrap_or(0),
            irregular_bytes(&payloads),
        )
    }

    /// Flips a bit of this byte in every datagram. Returns a suspicion if the side stays open.
    async fn corrupt_byte(&mut self, side: Role, at: usize) -> Outcome<Option<Suspicion>> {
        self.ensure_flow_runs().await?;
        self.start_counting();
        // Every attempt flips the same bits, so that none can pass by missing what another found.
        let bit = 8 * at as i64 + (self.relay().seed.wrapping_add(at as u64) % 8) as i64;
        let fault = self.add_fault(FaultKind::Corrupt(vec![bit]), side);
        (self.own.targets, self.own.gave_false_frames) = (vec![side], true);
        let outcome = self.expect_flow_closed().await;
        let ended = self.end_faults(fault);
        match outcome {
            Err(Stop::Failed(mut suspicion)) => {
                suspicion.failure.actual += &format!(", with byte {at} corrupted");
                Ok(Some(*suspicion))
            }
            other => other.and(ended).map(|()| None),
        }
    }
}
