//! From an expression's tree to its value.

use std::cmp::Ordering;

use super::parse::{Node, is_comparison};
use super::value::Val;

const MAX_DATA: i64 = 65_535;
const OUT_OF_RANGE: &str = "the result is out of range, or a division by zero";

/// Gives a name's value. Names arrive in lower case.
pub type Lookup<'a> = &'a dyn Fn(&str) -> Option<Val>;

pub fn eval(node: &Node, lookup: Lookup<'_>) -> Result<Val, String> {
    let all =
        |nodes: &[Node]| nodes.iter().map(|node| eval(node, lookup)).collect::<Result<Vec<_>, _>>();
    match node {
        Node::Literal(value) => Ok(value.clone()),
        Node::Name(name) => lookup(name).ok_or_else(|| format!("`{name}` has no value here")),
        Node::Not(inner) => Ok(Val::Bool(!eval(inner, lookup)?.bool()?)),
        Node::List(items) => all(items).map(Val::List),
        Node::Call("if", arguments) => {
            eval(&arguments[if eval(&arguments[0], lookup)?.bool()? { 1 } else { 2 }], lookup)
        }
        Node::Call(name, arguments) => call(name, &all(arguments)?),
        Node::Binary(operator @ ("and" | "or"), left, right) => {
            let left = eval(left, lookup)?.bool()?;
            let decided = left == (*operator == "or");
            Ok(Val::Bool(if decided { left } else { eval(right, lookup)?.bool()? }))
        }
        Node::Binary(operator, left, right) => {
            let (left, right) = (eval(left, lookup)?, eval(right, lookup)?);
            if is_comparison(operator) {
                compare(operator, &left, &right).map(Val::Bool)
            } else {
                arithmetic(operator, &left, &right)
            }
        }
    }
}

fn compare(operator: &str, left: &Val, right: &Val) -> Result<bool, String> {
    let holds = match operator {
        "in" => {
            let mut items = right.items().iter();
            return items.try_fold(false, |found, item| Ok(left.compare(item)?.is_eq() || found));
        }
        "==" => Ordering::is_eq,
        "!=" => Ordering::is_ne,
        "<" => Ordering::is_lt,
        "<=" => Ordering::is_le,
        ">" => Ordering::is_gt,
        _ => Ordering::is_ge,
    };
    left.compare(right).map(holds)
}

fn arithmetic(operator: &str, left: &Val, right: &Val) -> Result<Val, String> {
    if let ("+", Val::Bytes(front), Val::Bytes(back)) = (operator, left, right) {
        let fits = front.len() + back.len() <= MAX_DATA as usize;
        return fits.then(|| Val::Bytes([&**front, back].concat())).ok_or(OUT_OF_RANGE.into());
    }
    let (a, b, wrap): (i64, i64, fn(i64) -> Val) = match (operator, left, right) {
        ("+" | "-" | "%", Val::Time(a), Val::Time(b)) => (*a, *b, Val::Time),
        ("/", Val::Time(a), Val::Time(b)) => (*a, *b, Val::Int),
        ("*" | "/", Val::Time(a), factor) | ("*", factor, Val::Time(a)) => {
            (*a, factor.int()?, Val::Time)
        }
        ("+" | "-", Val::Time(_), other) | ("+" | "-", other, Val::Time(_)) => {
            other.duration()?;
            return Err(format!("cannot compute {left} {operator} {right}"));
        }
        _ => (left.int()?, right.int()?, Val::Int),
    };
    let shift = u32::try_from(b).ok();
    let result = match operator {
        "+" => a.checked_add(b),
        "-" => a.checked_sub(b),
        "*" => a.checked_mul(b),
        "/" => a.checked_div_euclid(b),
        "%" => a.checked_rem_euclid(b),
        "<<" => shift.and_then(|bits| a.checked_shl(bits)),
        ">>" => shift.and_then(|bits| a.checked_shr(bits)),
        "&" => Some(a & b),
        "|" => Some(a | b),
        _ => Some(a ^ b),
    };
    result.map(wrap).ok_or_else(|| OUT_OF_RANGE.to_owned())
}

fn call(name: &str, arguments: &[Val]) -> Result<Val, String> {
    let (first, last) = (&arguments[0], &arguments[arguments.len() - 1]);
    let length = || match first.int()? {
        length @ 0..=MAX_DATA => Ok(length as usize),
        _ => Err(format!("data has 0 to {MAX_DATA} bytes")),
    };
    match name {
        "min" => Ok(if first.compare(last)?.is_le() { first } else { last }.clone()),
        "max" => Ok(if first.compare(last)?.is_ge() { first } else { last }.clone()),
        "floor" => arithmetic("-", first, &arithmetic("%", first, last)?),
        "hex" => hex::decode(first.text()?.replace(' ', ""))
            .map(Val::Bytes)
            .map_err(|cause| format!("`{first}` is not hex: {cause}")),
        "fill" => Ok(Val::Bytes(vec![last.int()? as u8; length()?])),
        "bytes" => first.items().iter().map(Val::whole).collect::<Result<_, _>>().map(Val::Bytes),
        "len" => Ok(first.bytes()?.len().into()),
        "with_byte" if first.int().is_ok() => {
            let mut bytes = first.int()?.to_le_bytes();
            let place = bytes.get_mut(arguments[1].whole::<usize>()?).ok_or(OUT_OF_RANGE)?;
            *place = last.int()? as u8;
            Ok(Val::Int(i64::from_le_bytes(bytes)))
        }
        "swap_bytes" => match last.int()? {
            count @ 1..=7 => Ok(((first.int()? as u64).swap_bytes() >> (64 - 8 * count)).into()),
            _ => Err("a number has 1 to 7 bytes".into()),
        },
        "byte" | "slice" | "with_byte" => part_of_data(name, first.bytes()?, &arguments[1], last),
        _ => {
            // Never zero, and unlike its 254 neighbours, so that any swap or shift shows.
            let start = last.int()?.rem_euclid(255) as usize * 101;
            Ok(Val::Bytes((0..length()?).map(|i| ((start + i * 37) % 255 + 1) as u8).collect()))
        }
    }
}

/// A negative place counts from the end. A device may send less than it should, so a place beyond
/// the data is no mistake in the suite: its byte is -1, and its slice is empty.
fn part_of_data(name: &str, mut data: Vec<u8>, place: &Val, last: &Val) -> Result<Val, String> {
    let place = place.int()?;
    let place = if place < 0 { place + data.len() as i64 } else { place };
    let place = usize::try_from(place).unwrap_or(usize::MAX);
    match (name, data.get_mut(place)) {
        ("byte", byte) => return Ok(Val::Int(byte.map_or(-1, |byte| (*byte).into()))),
        ("with_byte", Some(byte)) => *byte = last.int()? as u8,
        ("with_byte", None) => {}
        _ => data = data.into_iter().skip(place).take(last.int()?.max(0) as usize).collect(),
    }
    Ok(Val::Bytes(data))
}
