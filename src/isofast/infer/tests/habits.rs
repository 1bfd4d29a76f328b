//! The habits of real safety protocols, each as a change to the reference profile's text.

use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::wire::{Profile, Role};

pub struct Habit {
    pub name: &'static str,
    /// Each text is replaced wherever it occurs.
    changes: &'static [(&'static str, &'static str)],
    /// Two habits that both need one of these letters cannot be combined.
    needs: &'static str,
}

const TYPES: &str = "  OPEN_ACK: 0x9\n  OPEN_RESP: 0xB\n  DATA_IN: 0xC\n  CLOSE_ACK: 0xD\n";
const SAME_TYPES: &str = "  OPEN_ACK: 0x1\n  OPEN_RESP: 0x3\n  DATA_IN: 0x4\n  CLOSE_ACK: 0x5\n";
const TYPE_FIELD: &str = "{ field: type, bits: 4 }";
const HEADER_CONSTANT: &str = "{ field: constant, bits: 8, value: 1 }";
const FIRST_INPUT: &str = "  crc_covers:\n";
const SEQUENCE_INPUT: &str = "    - { part: sequence, bits: 32 }\n";
const CRC: &str = "  crc: #";
const TOP: &str = "\nmessage:";
const SEQUENCE: &str = "\nsequence:";

pub const HABITS: [Habit; 24] = [
    Habit { name: "shared-codes", changes: &[(TYPES, SAME_TYPES)], needs: "t" },
    Habit {
        name: "short-type",
        changes: &[
            (TYPES, SAME_TYPES),
            (TYPE_FIELD, "{ field: constant, bits: 1, value: 1 }\n    - { field: type, bits: 3 }"),
        ],
        needs: "t",
    },
    Habit {
        name: "toggle",
        changes: &[
            (TYPES, SAME_TYPES),
            (TYPE_FIELD, "{ field: toggle, bits: 1, value: 1 }\n    - { field: type, bits: 3 }"),
        ],
        needs: "t",
    },
    Habit {
        name: "toggle-only",
        changes: &[
            (TYPES, SAME_TYPES),
            (TYPE_FIELD, "{ field: type, bits: 3 }\n    - { field: toggle, bits: 1 }"),
            (SEQUENCE_INPUT, ""),
            ("{ field: sequence, bits: 32 }", "{ field: constant, bits: 32, value: 0 }"),
        ],
        needs: "tgsn",
    },
    Habit {
        name: "linear-generator",
        changes: &[(SEQUENCE, "\nsequence:\n  generator: { multiply: 1664525, add: 1013904223 }")],
        needs: "g",
    },
    Habit {
        name: "shift-register",
        changes: &[(SEQUENCE, "\nsequence:\n  generator: { lfsr: 0x80200003 }")],
        needs: "g",
    },
    Habit {
        name: "opening-starts-at-1",
        changes: &[(SEQUENCE, "\nsequence:\n  opening_starts_at: 1")],
        needs: "n",
    },
    Habit {
        name: "continued-numbers",
        changes: &[(
            SEQUENCE,
            "\nsequence:\n  outputs_start_at: continued\n  inputs_start_at: continued",
        )],
        needs: "s",
    },
    Habit {
        name: "no-echo-or-first-number",
        changes: &[
            (SEQUENCE, "\nsequence:\n  outputs_start_at: 1\n  inputs_start_at: 1"),
            ("  - { field: echo, bits: 32 }\n", ""),
            ("  - { field: first_sequence_no, bits: 32 }\n", ""),
        ],
        needs: "se",
    },
    Habit { name: "no-echo", changes: &[("  - { field: echo, bits: 32 }\n", "")], needs: "e" },
    Habit {
        name: "seed-from-id",
        changes: &[(CRC, "  crc_seed: [{ part: connection_id, reflected: true }]\n  crc: #")],
        needs: "i",
    },
    Habit {
        name: "seed-from-signature",
        changes: &[(
            CRC,
            "  crc_seed: [{ part: slave_config_signature, while_opening: zero }]\n  crc: #",
        )],
        needs: "i",
    },
    Habit {
        name: "direction-in-crc",
        changes: &[(
            FIRST_INPUT,
            "  crc_covers:\n    - { part: direction, bits: 8, master: 0x4D, slave: 0x53 }\n",
        )],
        needs: "",
    },
    Habit {
        name: "chained-to-own-crc",
        changes: &[(FIRST_INPUT, "  crc_covers:\n    - { part: previous_crc, bits: 32 }\n")],
        needs: "c",
    },
    Habit {
        name: "chained-to-answered-crc",
        changes: &[(
            "    - { part: frame }\n",
            "    - { part: frame }\n    - { part: answered_crc, bits: 32, byte_order: little }\n",
        )],
        needs: "c",
    },
    Habit {
        name: "two-crcs",
        changes: &[
            (
                "{ field: crc, bits: 32 }",
                "{ field: crc, bits: 16 }\n    - { field: crc2, bits: 16 }",
            ),
            (
                "0xF4ACFB13\n    init: 0xFFFFFFFF\n    reflect_in: true\n    reflect_out: true\n    xor_out: 0xFFFFFFFF",
                SIXTEEN_BITS,
            ),
            (
                "0x1EDC6F41\n    init: 0xFFFFFFFF\n    reflect_in: true\n    reflect_out: true\n    xor_out: 0xFFFFFFFF",
                SIXTEEN_BITS,
            ),
        ],
        needs: "c",
    },
    Habit {
        name: "echoing-acknowledgement",
        changes: &[(TOP, "\nopening: { acknowledgement: echo, poll: echo }\nmessage:")],
        needs: "o",
    },
    Habit {
        name: "reset-frame",
        changes: &[("\ntypes:\n", "\ntypes:\n  IDLE: 0x7\n")],
        needs: "r",
    },
    Habit {
        name: "idle-of-ones",
        changes: &[(TOP, "\nidle: { fill: 0xFF }\nmessage:")],
        needs: "r",
    },
    Habit {
        name: "unanswered-close",
        changes: &[(TOP, "\nassumptions: { close-answered: false }\nmessage:")],
        needs: "a",
    },
    Habit {
        name: "fragment-count",
        changes: &[(HEADER_CONSTANT, "{ field: fragments, bits: 8 }")],
        needs: "h",
    },
    Habit {
        name: "resend-count",
        changes: &[(
            HEADER_CONSTANT,
            "{ field: constant, bits: 4, value: 1 }\n    - { field: resend, bits: 4 }",
        )],
        needs: "h",
    },
    Habit {
        name: "count-below-number",
        changes: &[
            ("    - { field: constant, bits: 8, value: 1 }\n", ""),
            (
                "{ field: number, bits: 16 }",
                "{ field: number, bits: 16 }\n    - { field: resend, bits: 8 }",
            ),
        ],
        needs: "h",
    },
    Habit {
        name: "response-with-last-piece",
        changes: &[
            (TOP, "\nopening: { response_starts: with_last_piece }\nmessage:"),
            ("\ntypes:\n", "\ntypes:\n  OPEN_LAST: 0x6\n"),
        ],
        needs: "o",
    },
];

const SIXTEEN_BITS: &str = "0x1021\n    init: 0xFFFF\n    reflect_in: false\n    reflect_out: false\n    xor_out: 0\n  \
    crc2: { polynomial: 0x8005, init: 0, reflect_in: true, reflect_out: true, xor_out: 0 }";

impl Habit {
    pub fn named(name: &str) -> &'static Habit {
        HABITS.iter().find(|habit| habit.name == name).unwrap()
    }

    pub fn combines_with(&self, other: &Habit) -> bool {
        self.name != other.name && !self.needs.chars().any(|need| other.needs.contains(need))
    }
}

/// The reference profile with these habits.
pub fn profile_with(habits: &[&Habit]) -> Source {
    let reference = String::from_utf8_lossy(Profile::reference().source_bytes()).into_owned();
    // Every key that a habit adds to is there, in both formats.
    let text = reference
        .replace("\nindication:", "  crc_covers:\n    - { part: frame }\n\nindication:")
        .replace(TOP, "\nsequence:\n  wraps_to: 0\nmessage:");
    let changes = habits.iter().flat_map(|habit| habit.changes);
    let text = changes.fold(text, |text, (old, new)| text.replace(old, new));
    Source::from_bytes("habits.yaml", text.as_bytes()).unwrap()
}

/// The sample bench, for devices with these habits.
pub fn bench_with(habits: &[&Habit]) -> Bench {
    let profile =
        Profile::from_source(&profile_with(habits)).unwrap_or_else(|error| panic!("{error}"));
    Bench { profile, ..Bench::sample(Role::Slave) }
}
