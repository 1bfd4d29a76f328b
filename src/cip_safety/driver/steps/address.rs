//! Address conflict detection: `find_on_link` and `claim_address`.

use std::time::Duration;

use super::common::Run;
use crate::cip_safety::bench::Change;
use crate::engine::runner::{Outcome, Stamp, Stop};

const ARP_WAIT: Duration = Duration::from_millis(500);

impl Run<'_> {
    /// The device's reply to one of two ARP requests.
    async fn ask_for_address(&self) -> Option<Stamp> {
        let began = self.harness().evidence.last_packet();
        for _ in 0..2 {
            let own = self.bench().harness.ip;
            self.harness_mut().send_arp(own, None);
            if self.session.wait(ARP_WAIT, |harness| harness.seen.arp_reply.packet > began).await {
                return Some(self.harness().seen.arp_reply);
            }
        }
        None
    }

    pub async fn find_on_link(&mut self) -> Outcome {
        if let Some(why) = self.session.transport.borrow().lacks_arp() {
            return Err(Stop::Skipped(why));
        }
        self.harness_mut().seen.arp_probes = 0;
        let unheard = || Stop::Absent("the device answers no ARP request".into());
        self.ask_for_address().await.map(drop).ok_or_else(unheard)
    }

    /// RFC 5227 lets a host defend its address, or stop using it.
    pub async fn claim_address(&mut self) -> Outcome {
        self.require_consent(Change::AddressConflict)?;
        self.find_on_link().await?;
        let (before, address) = (self.harness().evidence.last_packet(), self.bench().device.ip);
        let claim = Stamp { time: self.now(), packet: before + 1 };
        self.harness_mut().send_arp(address, Some("a false claim to the device's address".into()));
        if self.session.wait(2 * ARP_WAIT, |harness| harness.seen.defence.packet > before).await {
            self.note("the device defended its address".into());
            return Ok(());
        }
        let Some(reply) = self.ask_for_address().await else {
            self.note("the device gave its address up".into());
            self.cleanup.reconfigured = Some("an address conflict");
            return Ok(());
        };
        let expected = "the device to defend its address, or to stop using it";
        let mut suspicion =
            self.suspect(expected, "it went on using it without a word", &[claim, reply]);
        suspicion.margin = ARP_WAIT;
        Err(suspicion.into())
    }
}
