//! The identifiers of Chk_Cfg and Get_Cfg.

/// The bytes of process data, of one module or of a whole slave.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lengths {
    pub inputs: usize,
    pub outputs: usize,
}

/// Each identifier's bytes with its lengths, or `None` if the last one is cut short.
pub fn identifiers(mut bytes: &[u8]) -> Option<Vec<(&[u8], Lengths)>> {
    let size = |byte: u8, mask: u8| (usize::from(byte & mask) + 1) << (byte >> 6 & 1);
    let mut found = Vec::new();
    while let Some(&first) = bytes.first() {
        let (mut lengths, mut used) = (Lengths::default(), 1);
        let Lengths { inputs, outputs } = &mut lengths;
        if first & 0x30 != 0 {
            *inputs = size(first, 0x0F) * usize::from(first >> 4 & 1);
            *outputs = size(first, 0x0F) * usize::from(first >> 5 & 1);
        } else {
            for (announced, length) in [(0x80, outputs), (0x40, inputs)] {
                if first & announced != 0 {
                    *length = size(*bytes.get(used)?, 0x3F);
                    used += 1;
                }
            }
            // A count of 15 vendor bytes means that none follow.
            used += usize::from(first & 0x0F) % 15;
        }
        let (identifier, rest) = bytes.split_at_checked(used)?;
        found.push((identifier, lengths));
        bytes = rest;
    }
    Some(found)
}

pub fn lengths(bytes: &[u8]) -> Option<Lengths> {
    let add = |sum: Lengths, (_, module): &(_, Lengths)| Lengths {
        inputs: sum.inputs + module.inputs,
        outputs: sum.outputs + module.outputs,
    };
    Some(identifiers(bytes)?.iter().fold(Lengths::default(), add))
}
