//! Seeded random profiles and benches, written with none of the inference's code.

use std::path::Path;

use fastrand::Rng;

use crate::engine::yaml::Source;
use crate::isofast::bench::Bench;
use crate::isofast::wire::{Format, FrameType, Profile, low_bits};

fn field(name: &str, bits: u32, keys: &str) -> String {
    format!("{{ field: {name}, bits: {bits}{keys} }}")
}

struct Designer {
    random: Rng,
    is_little: bool,
}

impl Designer {
    fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.random.usize(..options.len())]
    }

    /// Mostly the design's own byte order.
    fn order(&mut self) -> &'static str {
        if self.is_little == (self.random.u8(..10) > 0) { "little" } else { "big" }
    }

    fn list(&mut self, mut entries: Vec<String>) -> String {
        self.random.shuffle(&mut entries);
        format!("[{}]", entries.join(", "))
    }

    fn word(&mut self, entries: Vec<String>) -> String {
        format!("{{ byte_order: {}, word: {} }}", self.order(), self.list(entries))
    }

    fn number(&mut self, name: &str, bits: u32, keys: &str) -> String {
        self.word(vec![field(name, bits, keys)])
    }

    fn constant(&mut self, bits: u32) -> String {
        let value = if self.random.bool() { 0 } else { self.random.u64(..) & low_bits(bits) };
        field("constant", bits, &format!(", value: {value}"))
    }

    fn message(&mut self) -> String {
        let number_bits = self.pick(&[16, 16, 8]);
        let header = vec![
            self.number("id", 16, ""),
            self.number("number", number_bits, ""),
            self.constant(24 - number_bits),
        ];
        let holds = self.pick(&["constant", "position", "index", "length"]);
        let (isofast, spc) = (self.random.u8(..4), self.random.u8(..));
        let header = self.list(header);
        format!(
            "{{ header: {header}, fragment: {{ holds: {holds}, isofast: {isofast}, spc: {spc} }} }}"
        )
    }

    fn frame(&mut self, format: Format) -> String {
        let mut control = vec![field("type", 4, ""), field("ok", 1, "")];
        let mut entries = vec!["{ field: data }".to_owned()];
        let (room, (width, sent)) = if format == Format::Tsp1 {
            control.push(field("connection_id", 11, ""));
            (
                32,
                self.pick(&[
                    (32, 0),
                    (32, 0),
                    (32, 0),
                    (24, 8),
                    (16, 16),
                    (24, 0),
                    (16, 8),
                    (16, 0),
                    (8, 16),
                    (20, 12),
                ]),
            )
        } else {
            control.push(self.constant(3));
            entries.push(self.number("connection_id", 16, ""));
            (
                72,
                self.pick(&[
                    (32, 32),
                    (32, 32),
                    (40, 32),
                    (16, 32),
                    (24, 32),
                    (32, 16),
                    (48, 16),
                    (64, 8),
                    (64, 0),
                    (56, 0),
                ]),
            )
        };
        entries.push(self.word(control));
        if width % 8 != 0 {
            entries.push(self.word(vec![field("crc", width, ""), field("sequence", sent, "")]));
        } else {
            entries.push(self.number("crc", width, ""));
            entries.extend((sent > 0).then(|| self.number("sequence", sent, "")));
        }
        entries.extend((room > width + sent).then(|| self.constant(room - width - sent)));

        let mut covers =
            vec![format!("{{ part: frame, zeroed_crc: {} }}", self.random.u8(..5) == 0)];
        if sent < 32 {
            let from_bit = if sent % 8 == 0 && self.random.bool() { sent } else { 0 };
            let (bits, order) = (32 - from_bit, self.order());
            covers.push(format!(
                "{{ part: sequence, bits: {bits}, from_bit: {from_bit}, byte_order: {order} }}"
            ));
        }
        let mut any = || self.random.u64(..) & low_bits(width);
        let (polynomial, init, xor_out) = (any() | 1, any(), any());
        let (init, xor_out) =
            (self.pick(&[0, low_bits(width), init]), self.pick(&[0, low_bits(width), xor_out]));
        let reflect_in = self.random.bool();
        let reflect_out = reflect_in == (self.random.u8(..10) > 0);
        format!(
            "{{ layout: {}, crc_covers: {}, crc: {{ polynomial: {polynomial}, init: {init}, \
             reflect_in: {reflect_in}, reflect_out: {reflect_out}, xor_out: {xor_out} }} }}",
            self.list(entries),
            self.list(covers),
        )
    }

    fn indication(&mut self) -> String {
        let version = format!(", value: {}", self.random.u8(1..10));
        let open_tmo = self.pick(&[
            (16, ", unit: 1s"),
            (16, ", unit: 100ms"),
            (32, ", unit: 1ms"),
            (8, ", unit: 1s, table: [{ code: 0, value: 512s }]"),
        ]);
        let active_wdt = self.pick(&[
            (32, ", unit: 1ms"),
            (24, ", unit: 1ms"),
            (24, ", unit: 100us"),
            (32, ", unit: 1us"),
        ]);
        let fields = vec![
            self.number("protocol_version", 8, &version),
            self.number("open_tmo", open_tmo.0, open_tmo.1),
            self.number("active_wdt", active_wdt.0, active_wdt.1),
            self.number("slave_config_signature", 32, ""),
            self.number("config_parameter_signature", 32, ""),
            self.number("first_sequence_no", 32, ""),
            self.number("config_length", 16, ""),
        ];
        self.list(fields)
    }

    fn profile(&mut self) -> String {
        let mut codes: Vec<u8> = (0..16).collect();
        self.random.shuffle(&mut codes);
        let types = FrameType::ALL.iter().zip(codes).map(|(kind, code)| format!("{kind}: {code}"));
        let response = [("result", 8), ("echo", 32), ("first_sequence_no", 32)];
        let response = response.map(|(name, bits)| self.number(name, bits, "")).to_vec();
        format!(
            "version: 1\nname: random\nmessage: {}\ntypes: {{ {} }}\ntsp1: {}\ntsp2: {}\nindication: {}\n\
             response: {}\nconfig_signature: {{ polynomial: 0x04C11DB7, init: 0xFFFFFFFF, \
             reflect_in: true, reflect_out: true, xor_out: 0xFFFFFFFF }}\n",
            self.message(),
            types.collect::<Vec<_>>().join(", "),
            self.frame(Format::Tsp1),
            self.frame(Format::Tsp2),
            self.indication(),
            self.list(response),
        )
    }

    /// One to three ISOfast connections, on one or two IsoTE connections.
    fn bench(&mut self) -> String {
        let mut text = String::from(
            "version: 1\nname: random\nharness: { address: 10.0.0.1:739 }\n\
             device: { role: slave, address: 10.0.0.2:740, cycle_time: 10ms, allow_outputs: true }\nisote:\n",
        );
        for index in 0..self.random.u16(1..=3) {
            let random = &mut self.random;
            if index == 0 || random.u8(..3) == 0 {
                text += &format!(
                    "  - id: {}\n    production_rate: 10ms\n    resends: {}\n    rate: 6ms\n    modules:\n      \
                     - {{ type: spc, index: 9, id: {}, input_bytes: 2, output_bytes: 4 }}\n",
                    random.u16(1..20_000) * 3 + index,
                    random.u8(..2),
                    index + 1,
                );
            }
            let (format, most) = if random.bool() { ("TSP1", 6) } else { ("TSP2", 40) };
            text += &format!(
                "      - {{ type: isofast, index: {index}, id: {}, format: {format}, input_bytes: {}, output_bytes: {}, \
                 active_wdt: {}ms, open_tmo: {}s, slave_config_signature: {} }}\n",
                random.u16(1..680) * 3 + index,
                random.u8(1..=most),
                random.u8(1..=most),
                random.u16(15..90) * 10,
                random.u8(2..=32),
                random.u32(..),
            );
        }
        text
    }
}

/// A random bench on a random profile.
pub fn design(seed: u64) -> Bench {
    let mut random = Rng::with_seed(seed);
    let mut designer = Designer { is_little: random.bool(), random };
    let source = Source::from_bytes("random", designer.profile().as_bytes()).unwrap();
    let mut bench = Bench::from_yaml("random", &designer.bench(), Path::new(".")).unwrap();
    bench.profile = Profile::from_source(&source).unwrap();
    bench
}
