//! What a recording says about the bench that it came from.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use super::modules::{self, Found};
use super::survey::{Ends, Flow, Flows, Heard};
use crate::engine::net::Mac;
use crate::isofast::bench::{Rates, default_port};
use crate::isofast::wire::{Format, HEADER_LEN, Indication, Profile, Role};

/// Fewer datagrams than this are no cyclic flow.
const LEAST_DATAGRAMS: usize = 5;
const MOST_FLOWS_OF_A_HOST: usize = 1024;
/// A copy that follows sooner than this comes from a mirror port, and is no resend.
const MIRROR_GAP: Duration = Duration::from_micros(300);
/// A rate is judged over this many messages.
const RUN_OF_MESSAGES: usize = 16;
const TIMESTAMP_JITTER: Duration = Duration::from_micros(300);

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Example,
    /// A recording that fits the built-in profile.
    Decoded,
    /// A recording that does not.
    Opaque,
}

pub struct Draft {
    pub origin: Origin,
    pub vlan: Option<u16>,
    /// At least one.
    pub isote: Vec<IsoteDraft>,
}

#[derive(Clone, Copy)]
pub struct End {
    pub address: SocketAddrV4,
    pub mac: Option<Mac>,
}

pub struct IsoteDraft {
    pub id: u16,
    pub master: End,
    pub slave: End,
    /// By role.
    pub rates: [Rates; 2],
    pub modules: Vec<ModuleDraft>,
}

pub struct ModuleDraft {
    pub input_bytes: usize,
    pub output_bytes: usize,
    /// None for an SPC.
    pub isofast: Option<IsofastDraft>,
}

pub struct IsofastDraft {
    pub id: u16,
    pub format: Format,
    pub opening: Option<Indication>,
}

impl IsoteDraft {
    pub fn end(&self, role: Role) -> End {
        if role == Role::Master { self.master } else { self.slave }
    }
}

impl Draft {
    pub fn example() -> Draft {
        let end = |host, role| End {
            address: SocketAddrV4::new(Ipv4Addr::new(192, 168, 0, host), default_port(role)),
            mac: None,
        };
        let production_rate = Duration::from_millis(10);
        let isote = IsoteDraft {
            id: 1,
            master: end(10, Role::Master),
            slave: end(20, Role::Slave),
            rates: [Rates { production_rate, resends: 0, rate: production_rate }; 2],
            modules: vec![one_connection(Format::Tsp1, 4, 2)],
        };
        Draft { origin: Origin::Example, vlan: None, isote: vec![isote] }
    }

    /// Where the recording holds several devices in `role`, the busiest is drafted.
    pub fn from_traffic(flows: Flows, role: Role) -> anyhow::Result<Draft> {
        let profile = Profile::reference();
        let mut pairs: Vec<[Side<'_>; 2]> = flows
            .iter()
            .filter_map(|(&(from, to), there)| {
                let (&way_back, back) = way_back(&flows, (from, to))?;
                ((from, to) < way_back).then(|| [Side::of(way_back.1, there), Side::of(to, back)])
            })
            .filter(|pair| pair.iter().all(|side| side.datagrams.len() >= LEAST_DATAGRAMS))
            .collect();
        let on_default_port =
            |side: &Side<'_>| Role::ALL.map(default_port).contains(&side.end.address.port());
        pairs.sort_by_key(|pair| {
            let busy = pair[0].datagrams.len() + pair[1].datagrams.len();
            std::cmp::Reverse((pair.iter().any(on_default_port), busy))
        });
        let Some(likeliest) = pairs.first() else {
            anyhow::bail!("it holds no cyclic UDP traffic in both directions between two partners");
        };
        let mut decoded: Vec<_> = pairs.iter().flat_map(|pair| decode(&profile, pair)).collect();
        let Some((first, vlan)) = decoded.first() else {
            let isote = vec![by_size(likeliest)];
            return Ok(Draft { origin: Origin::Opaque, vlan: likeliest[0].vlan, isote });
        };
        let (device, vlan) = (*first.end(role).address.ip(), *vlan);
        decoded.retain(|(isote, _)| *isote.end(role).address.ip() == device);
        let mut isote: Vec<_> = decoded.into_iter().map(|(isote, _)| isote).collect();
        isote.sort_by_key(|isote| isote.id);
        isote.dedup_by_key(|isote| isote.id);
        Ok(Draft { origin: Origin::Decoded, vlan, isote })
    }
}

/// The flow that answers this one. One of the two ends may send from another port than it listens on.
fn way_back(flows: &Flows, (from, to): Ends) -> Option<(&Ends, &Flow)> {
    flows.get_key_value(&(to, from)).or_else(|| {
        let first = (SocketAddrV4::new(*to.ip(), 0), SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0));
        let onwards = flows.range(first..).take_while(|((source, _), _)| source.ip() == to.ip());
        let mut of_partner = onwards.take(MOST_FLOWS_OF_A_HOST);
        of_partner.find(|((source, destination), _)| {
            destination.ip() == from.ip()
                && (*source == to) != (*destination == from)
                && !flows.contains_key(&(*destination, *source))
        })
    })
}

/// What one end sends.
struct Side<'a> {
    end: End,
    vlan: Option<u16>,
    datagrams: Vec<&'a Heard>,
}

impl<'a> Side<'a> {
    fn of(address: SocketAddrV4, flow: &'a Flow) -> Side<'a> {
        let end = End { address, mac: flow.source_mac };
        Side { end, vlan: flow.vlan, datagrams: flow.datagrams.iter().collect() }
    }

    /// Splits it by IsoTE id, and drops the datagrams of an unusual length.
    fn by_id(&self, profile: &Profile) -> BTreeMap<u16, Side<'a>> {
        let mut sides = BTreeMap::new();
        for &heard in &self.datagrams {
            if let Some(id) = profile.peek_isote_id(&heard.payload) {
                let empty = || Side { datagrams: Vec::new(), ..*self };
                sides.entry(id).or_insert_with(empty).datagrams.push(heard);
            }
        }
        for side in sides.values_mut() {
            let usual = side.usual_length();
            side.datagrams.retain(|heard| heard.payload.len() == usual);
        }
        sides
    }

    fn usual_length(&self) -> usize {
        median(self.datagrams.iter().map(|heard| heard.payload.len()).collect())
    }

    fn payloads(&self) -> Vec<&'a [u8]> {
        self.datagrams.iter().map(|heard| heard.payload.as_slice()).collect()
    }

    /// Each value is a bound that the side keeps, whatever the recording lacks.
    fn rates(&self) -> Rates {
        let messages: Vec<_> = self.datagrams.chunk_by(|a, b| a.payload == b.payload).collect();
        let resend_gaps = |copies: &[&Heard]| -> Vec<Duration> {
            let gaps = copies.windows(2).map(|pair| pair[1].time.since(pair[0].time));
            gaps.filter(|gap| *gap > MIRROR_GAP).collect()
        };
        let mut resends: Vec<_> = messages.iter().map(|copies| resend_gaps(copies).len()).collect();
        resends.sort_unstable();
        let gaps = messages.windows(2).map(|pair| pair[1][0].time.since(pair[0][0].time));
        Rates {
            production_rate: configured_gap(&gaps.collect::<Vec<_>>()),
            // A resend is left out when the next message is due first, so the most is what counts.
            resends: resends.last().map_or(0, |most| *most as u32),
            rate: configured_gap(
                &messages.iter().flat_map(|it| resend_gaps(it)).collect::<Vec<_>>(),
            ),
        }
    }
}

/// A rate is a least distance in whole milliseconds, and real gaps scatter mostly above it. A side
/// that hurries at times, as when it opens, is held to its fastest run of messages.
fn configured_gap(gaps: &[Duration]) -> Duration {
    let mut sorted = gaps.to_vec();
    sorted.sort_unstable();
    let usual = sorted.get(sorted.len() / 4).copied().unwrap_or_default();
    let runs = gaps.windows(RUN_OF_MESSAGES).map(|run| median(run.to_vec()));
    let least = runs.filter(|run| *run < usual * 3 / 4).min().unwrap_or(usual);
    Duration::from_millis((least + TIMESTAMP_JITTER).as_millis() as u64)
}

fn median<T: Ord + Copy + Default>(mut values: Vec<T>) -> T {
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or_default()
}

/// The IsoTE connections between two ends that fit the profile, each with its VLAN.
fn decode(profile: &Profile, [one, other]: &[Side<'_>; 2]) -> Vec<(IsoteDraft, Option<u16>)> {
    let others = other.by_id(profile);
    let connection = |(id, one): (u16, Side<'_>)| {
        let other = others.get(&id)?;
        let isote =
            match_up(profile, id, &one, other).or_else(|| match_up(profile, id, other, &one));
        Some((isote?, one.vlan))
    };
    one.by_id(profile).into_iter().filter_map(connection).collect()
}

/// None unless both sides carry the same modules, in these roles.
fn match_up(profile: &Profile, id: u16, master: &Side<'_>, slave: &Side<'_>) -> Option<IsoteDraft> {
    let sent = master.payloads();
    let (outputs, inputs) =
        (modules::find(profile, &sent)?, modules::find(profile, &slave.payloads())?);
    let module = |pair: (&Found, &Found)| match pair {
        (Found::Spc { length: output }, Found::Spc { length: input }) => {
            Some(ModuleDraft { input_bytes: *input, output_bytes: *output, isofast: None })
        }
        (Found::Isofast(output), Found::Isofast(input))
            if output.sender == Role::Master
                && (output.id, output.format) == (input.id, input.format) =>
        {
            let opening = output.indication(profile, &sent);
            Some(ModuleDraft {
                input_bytes: input.codec.data_len(),
                output_bytes: output.codec.data_len(),
                isofast: Some(IsofastDraft { id: output.id, format: output.format, opening }),
            })
        }
        _ => None,
    };
    let modules = outputs.iter().zip(&inputs).map(module).collect::<Option<_>>()?;
    let (rates, master, slave) = ([master.rates(), slave.rates()], master.end, slave.end);
    (outputs.len() == inputs.len()).then_some(IsoteDraft { id, master, slave, rates, modules })
}

/// With no layout, one connection that fills the messages stands in for the real modules.
fn by_size([one, other]: &[Side<'_>; 2]) -> IsoteDraft {
    let likelihood = |side: &Side<'_>| {
        let port = side.end.address.port();
        let spoke_first = std::cmp::Reverse(side.datagrams[0].time);
        (port == default_port(Role::Master), port != default_port(Role::Slave), spoke_first)
    };
    let (master, slave) =
        if likelihood(one) > likelihood(other) { (one, other) } else { (other, one) };
    let [input, output] =
        [slave, master].map(|side| side.usual_length().saturating_sub(HEADER_LEN + 1));
    let format =
        if input.min(output) > Format::Tsp2.overhead() { Format::Tsp2 } else { Format::Tsp1 };
    let data = |frame: usize| frame.saturating_sub(format.overhead()).max(1);
    IsoteDraft {
        id: 1,
        master: master.end,
        slave: slave.end,
        rates: [master.rates(), slave.rates()],
        modules: vec![one_connection(format, data(input), data(output))],
    }
}

fn one_connection(format: Format, input_bytes: usize, output_bytes: usize) -> ModuleDraft {
    let isofast = Some(IsofastDraft { id: 1, format, opening: None });
    ModuleDraft { input_bytes, output_bytes, isofast }
}
