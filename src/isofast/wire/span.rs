//! Linear algebra over GF(2), for solving a CRC for its unknown inputs.

/// The vectors that XOR can make from some given ones, and how to make each.
#[derive(Clone, Debug, Default)]
pub struct LinearSpan {
    rows: Vec<Row>,
}

#[derive(Clone, Copy, Debug)]
struct Row {
    /// A bit that is set in `vector` and in no other row.
    pivot: u32,
    vector: u64,
    label: u64,
}

impl LinearSpan {
    /// Adds a vector. False if the others make it already.
    pub fn add(&mut self, vector: u64, label: u64) -> bool {
        let (vector, made_from) = self.reduce(vector);
        if vector == 0 {
            return false;
        }
        let new = Row { pivot: vector.trailing_zeros(), vector, label: label ^ made_from };
        for row in self.rows.iter_mut().filter(|row| row.vector >> new.pivot & 1 == 1) {
            row.vector ^= new.vector;
            row.label ^= new.label;
        }
        self.rows.push(new);
        true
    }

    pub fn rank(&self) -> u32 {
        self.rows.len() as u32
    }

    /// The XOR of the labels of vectors whose XOR is `target`.
    pub fn solve(&self, target: u64) -> Option<u64> {
        let (rest, label) = self.reduce(target);
        (rest == 0).then_some(label)
    }

    fn reduce(&self, target: u64) -> (u64, u64) {
        self.rows.iter().fold((target, 0), |(rest, label), row| {
            let used = (target >> row.pivot & 1).wrapping_neg();
            (rest ^ (row.vector & used), label ^ (row.label & used))
        })
    }
}
