//! Runs the passive checker under the profile, as `isotest check` would.
//!
//! The recorded pair is taken to work, so a finding means that the profile misdescribes it.

use std::sync::Arc;

use super::report::{Fit, Miss, PUBLISHED_RULES};
use crate::engine::capture::Seen;
use crate::engine::net::Datagram;
use crate::isofast::bench::Bench;
use crate::isofast::checker::{Checker, Sides, assumptions_of};
use crate::isofast::infer::recording::{Message, Recording};
use crate::isofast::wire::Profile;

pub fn check(
    fit: &mut Fit,
    recording: &Recording<'_>,
    profile: &Arc<Profile>,
    by_flow: &[Vec<&Message>],
) {
    // Under a layout that is wrong, findings only repeat that, in misleading words.
    if fit.layers.iter().any(|layer| !layer.may_be_traffic() && layer.assumption().is_none()) {
        return fit
            .skip("the assumptions and the published rules, until the layers above fit".into());
    }
    let bench =
        Arc::new(Bench { profile: profile.clone(), opaque: false, ..recording.bench.clone() });
    let flows = recording.flows.iter().zip(by_flow);
    let mut messages: Vec<_> =
        flows.flat_map(|(flow, messages)| messages.iter().map(move |it| (flow, *it))).collect();
    messages.sort_by_key(|(_, message)| message.order);
    let mut checker = Checker::new(bench.clone(), Sides::Both);
    for (flow, message) in &messages {
        let [source, destination] = [flow.sender, flow.sender.other()]
            .map(|side| flow.isote.address_of(side, bench.device.role));
        let datagram = Datagram {
            source,
            destination,
            payload: &message.bytes,
            ip_options: message.ip_options,
            fragmented: message.fragmented,
        };
        let seen = Seen { frame: message.packet, time: message.time, datagram, cut: false };
        checker.feed_identified(&seen, message.ip_identification);
    }
    let findings = checker.finish().findings;
    for finding in &findings {
        let why =
            format!("{}: {}; expected {}", finding.requirement, finding.message, finding.expected);
        match assumptions_of(finding).next() {
            Some(assumption) => {
                let miss = Miss::contradicting(finding.frame, why, assumption);
                fit.note(&format!("assumption {assumption}"), Some(miss));
            }
            None => {
                let fix = "no key relaxes this rule of the manual: check the bench's times and rates, or the device breaks it";
                fit.note(PUBLISHED_RULES, Some(Miss::with_fix(finding.frame, why, fix.into())));
            }
        }
    }
    if findings.is_empty() {
        fit.note("assumptions and published rules", None);
    }
}
