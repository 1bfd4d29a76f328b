//! Sequence numbers that come from a generator: a linear congruential one, or a shift register.

use crate::isofast::wire::low_bits;

/// This many numbers in a row determine a generator, and leave enough to confirm it.
pub const WINDOW: usize = 12;
/// If all differences share a greater factor with the modulus, the multiplier is not determined.
const MAX_MULTIPLIERS: i128 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recurrence {
    Linear { multiply: u32, add: u32, modulus: u64 },
    Lfsr { taps: u32 },
}

impl Recurrence {
    /// The generators of about `width` bits that produce `numbers`. A plain counter is not one,
    /// and nor is a short cycle or a narrower number beside constant bits.
    pub fn fitting(numbers: &[u32], width: u32) -> Vec<Recurrence> {
        let repeats = (1..numbers.len()).any(|index| numbers[..index].contains(&numbers[index]));
        if repeats || numbers.iter().all(|number| (number ^ numbers[0]) & 0xFF == 0) {
            return Vec::new();
        }
        let after_odd = numbers.windows(2).find(|pair| pair[0] & 1 == 1);
        let lfsr = after_odd.map(|pair| Recurrence::Lfsr { taps: pair[1] ^ (pair[0] >> 1) });
        let values: Vec<i128> = numbers.iter().map(|number| i128::from(*number)).collect();
        let differences: Vec<i128> = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
        // Each of these determinants is a multiple of the modulus.
        let modulus = differences.windows(3).map(|it| it[0] * it[2] - it[1] * it[1]).fold(0, gcd);
        let moduli = [1 << width].into_iter().chain((modulus < 1 << width).then_some(modulus));
        let linear = moduli.filter(|modulus| *modulus > 1).flat_map(|it| linear(&values, it));
        let top_byte = low_bits(width - 8);
        let fits = |recurrence: &Recurrence| {
            let is_wide = match *recurrence {
                Recurrence::Lfsr { taps } => u64::from(taps) > top_byte,
                Recurrence::Linear { multiply: 1, add, .. } if add == 1 || add % 2 == 0 => false,
                Recurrence::Linear { modulus, .. } => modulus - 1 > top_byte,
            };
            is_wide && numbers.windows(2).all(|pair| recurrence.next(pair[0]) == pair[1])
        };
        lfsr.into_iter().chain(linear).filter(fits).collect()
    }

    pub fn next(self, number: u32) -> u32 {
        match self {
            Recurrence::Linear { multiply, add, modulus } => {
                ((u64::from(number) * u64::from(multiply) + u64::from(add)) % modulus) as u32
            }
            Recurrence::Lfsr { taps } => (number >> 1) ^ ((number & 1) * taps),
        }
    }

    /// Whether `later` can follow `earlier`. An opening may count by ones all the same.
    pub fn links(self, earlier: u32, later: u32) -> bool {
        later != earlier && (later == self.next(earlier) || later == earlier.wrapping_add(1))
    }
}

/// The linear generators that fit the first three values, one without an addend first.
fn linear(values: &[i128], modulus: i128) -> Vec<Recurrence> {
    let mut multipliers = quotients(values[1], values[0], modulus);
    multipliers.extend(quotients(values[2] - values[1], values[1] - values[0], modulus));
    let with_addend = |multiply: i128| Recurrence::Linear {
        multiply: multiply as u32,
        add: (values[1] - values[0] * multiply).rem_euclid(modulus) as u32,
        modulus: modulus as u64,
    };
    multipliers.into_iter().filter(|multiply| *multiply > 0).map(with_addend).collect()
}

/// The solutions of `divisor` × q = `product` modulo `modulus`, if they are few.
fn quotients(product: i128, divisor: i128, modulus: i128) -> Vec<i128> {
    // The extended Euclidean algorithm keeps each remainder with its factor of `divisor`.
    let (mut old, mut new) = ((modulus, 0), (divisor.rem_euclid(modulus), 1));
    while new.0 != 0 {
        let quotient = old.0 / new.0;
        (old, new) = (new, (old.0 - quotient * new.0, old.1 - quotient * new.1));
    }
    let (common, inverse) = old;
    if common > MAX_MULTIPLIERS || product % common != 0 {
        return Vec::new();
    }
    let first = (product / common * inverse).rem_euclid(modulus / common);
    (0..common).map(|index| first + index * (modulus / common)).collect()
}

fn gcd(a: i128, b: i128) -> i128 {
    if b == 0 { a.abs() } else { gcd(b, a % b) }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    fn numbers(recurrence: Recurrence) -> Vec<u32> {
        std::iter::successors(Some(0x1234_5679), |it| Some(recurrence.next(*it)))
            .take(WINDOW)
            .collect()
    }

    #[rstest]
    #[case(Recurrence::Linear { multiply: 1_664_525, add: 1_013_904_223, modulus: 1 << 32 })]
    #[case(Recurrence::Linear { multiply: 69_069, add: 0, modulus: 1 << 32 })]
    #[case(Recurrence::Linear { multiply: 48_271, add: 0, modulus: (1 << 31) - 1 })]
    #[case(Recurrence::Lfsr { taps: 0x8020_0003 })]
    fn a_generator_is_found_from_its_numbers(#[case] recurrence: Recurrence) {
        assert_eq!(Recurrence::fitting(&numbers(recurrence), 32).first(), Some(&recurrence));
    }

    #[test]
    fn a_counter_is_no_generator() {
        let counter = Recurrence::Linear { multiply: 1, add: 1, modulus: 1 << 32 };
        assert_eq!(Recurrence::fitting(&numbers(counter), 32), []);
    }
}
