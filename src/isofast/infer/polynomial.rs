//! Polynomials over GF(2), of any degree. They also serve as long bit vectors.

/// Word 0 holds the terms from x^0. The last word is never zero.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Polynomial(Vec<u64>);

impl Polynomial {
    pub fn from_words(words: impl IntoIterator<Item = u64>) -> Polynomial {
        let mut polynomial = Polynomial(words.into_iter().collect());
        polynomial.trim();
        polynomial
    }

    /// The first byte holds the highest terms.
    pub fn from_bytes(bytes: &[u8]) -> Polynomial {
        let word = |chunk: &[u8]| chunk.iter().fold(0, |word, byte| word << 8 | u64::from(*byte));
        Polynomial::from_words(bytes.rchunks(8).map(word))
    }

    /// `None` for zero.
    pub fn degree(&self) -> Option<usize> {
        self.0.last().map(|top| (self.0.len() - 1) * 64 + top.ilog2() as usize)
    }

    pub fn word(&self, index: usize) -> u64 {
        self.0.get(index).copied().unwrap_or(0)
    }

    /// Adds `other` times x^`shift`.
    pub fn add_shifted(&mut self, other: &Polynomial, shift: usize) {
        let (words, bits) = (shift / 64, shift % 64);
        let end = words + other.0.len();
        if self.0.len() < end {
            self.0.resize(end, 0);
        }
        let mut carry = 0;
        for (word, added) in self.0[words..end].iter_mut().zip(&other.0) {
            *word ^= added << bits | carry;
            carry = added >> 1 >> (63 - bits);
        }
        match self.0.get_mut(end) {
            Some(word) => *word ^= carry,
            None => self.0.push(carry),
        }
        self.trim();
    }

    pub fn remainder(mut self, divisor: &Polynomial) -> Polynomial {
        let Some(degree) = divisor.degree() else { return self };
        while let Some(shift) = self.degree().and_then(|own| own.checked_sub(degree)) {
            self.add_shifted(divisor, shift);
        }
        self
    }

    /// The greatest common divisor, unless its degree is below `least`.
    pub fn gcd_of_degree(mut self, mut other: Polynomial, least: usize) -> Option<Polynomial> {
        while other.degree() >= Some(least) {
            let rest = self.remainder(&other);
            self = std::mem::replace(&mut other, rest);
        }
        (other.degree().is_none() && self.degree() >= Some(least)).then_some(self)
    }

    /// Divided by x as often as possible. No CRC polynomial has that factor.
    pub fn made_odd(&self) -> Polynomial {
        let Some(first) = self.0.iter().position(|word| *word != 0) else { return self.clone() };
        let bits = self.0[first].trailing_zeros();
        let shifted = |index| self.word(index) >> bits | self.word(index + 1) << 1 << (63 - bits);
        Polynomial::from_words((first..self.0.len()).map(shifted))
    }

    fn trim(&mut self) {
        while self.0.last() == Some(&0) {
            self.0.pop();
        }
    }
}

/// Gaussian elimination: which of the added vectors XOR to a target?
#[derive(Clone, Debug, Default)]
pub struct LinearSystem {
    /// Vectors of distinct degrees, each with the XOR of the labels of those that made it.
    rows: Vec<(Polynomial, u128)>,
}

impl LinearSystem {
    pub fn add(&mut self, vector: Polynomial, label: u128) {
        let (rest, made_from) = self.reduce(vector);
        if rest.degree().is_some() {
            self.rows.push((rest, label ^ made_from));
        }
    }

    pub fn rank(&self) -> usize {
        self.rows.len()
    }

    pub fn solve(&self, target: Polynomial) -> Option<u128> {
        let (rest, label) = self.reduce(target);
        rest.degree().is_none().then_some(label)
    }

    fn reduce(&self, mut vector: Polynomial) -> (Polynomial, u128) {
        let mut label = 0;
        while let Some(row) = self.rows.iter().find(|row| row.0.degree() == vector.degree()) {
            vector.add_shifted(&row.0, 0);
            label ^= row.1;
        }
        (vector, label)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gcd_of_two_multiples_is_their_common_factor() {
        let factor = Polynomial::from_words([0x42F0_E1EB_A9EA_3693, 1]);
        let multiple = |shifts: &[usize]| {
            let mut sum = Polynomial::default();
            shifts.iter().for_each(|shift| sum.add_shifted(&factor, *shift));
            sum
        };
        // x^127 + x + 1 is irreducible, so the two have no other odd factor in common.
        let common = multiple(&[197, 71, 70]).gcd_of_degree(multiple(&[130, 128, 64]), 64).unwrap();
        assert_eq!(common.made_odd(), factor);
    }
}
