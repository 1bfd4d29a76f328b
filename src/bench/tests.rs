use super::*;
#[test]
fn sample() {
    let b = Bench::sample(crate::wire::Role::Master);
    println!("{}", b.to_yaml());
}
